"""The agents' QPs against the optimality conditions, linear programming and dense algebra."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from dmpc._kernels import active_set, threads
from dmpc._kernels.batch_qp import BatchQP
from dmpc._kernels.layout import KKTIndices


def random_programs(rng, agents, size, rows, rank):
    """QPs on two sparsity patterns, feasible at a known point, with some equalities and degenerate bounds."""
    patterns = [rng.random((rows, size)) < 0.6 for _ in range(2)]
    programs = []
    for agent in range(agents):
        root = rng.standard_normal((rank, size))
        C = rng.standard_normal((rows, size)) * patterns[agent % 2]
        point = rng.standard_normal(size)
        value = np.r_[point, C @ point]
        room = rng.choice([0, 0.3, 1, np.inf], (2, size + rows), p=[0.15, 0.35, 0.3, 0.2])
        room[:, :size] = np.minimum(room[:, :size], 5)
        programs.append((root.T @ root, C, value - room[0], value + room[1]))
    return programs


def pack(programs, cores=1):
    H, C = (sp.block_diag([sp.coo_array(program[k]) for program in programs]) for k in (0, 1))
    size = H.shape[0]
    rows, columns = programs[0][1].shape
    triangle = sp.coo_array(sp.vstack([sp.tril(H), C]))
    agent = np.r_[np.repeat(range(len(programs)), columns), np.repeat(range(len(programs)), rows)].astype(int)
    entries = triangle.row.astype(int), triangle.col.astype(int), triangle.data
    batch = BatchQP(KKTIndices(agent, size), entries, cores)
    bounds = [np.r_[*(p[k][:columns] for p in programs), *(p[k][columns:] for p in programs)] for k in (2, 3)]
    batch.set_bounds(*bounds)
    return batch


def assert_optimal(program, linear, z):
    """A convex QP's minimiser is feasible and minimises its own linearisation."""
    H, C, lower, upper = program
    rows = np.vstack([np.eye(len(z)), C])
    assert (rows @ z >= lower - 1e-6).all()
    assert (rows @ z <= upper + 1e-6).all()
    gradient = H @ z + linear
    limits = np.r_[upper, -lower]
    finite = np.isfinite(limits)
    best = linprog(gradient, np.vstack([rows, -rows])[finite], limits[finite], bounds=(None, None))
    assert gradient @ z <= best.fun + 1e-5


@given(st.integers(0, 10**6), st.integers(1, 11), st.integers(1, 9), st.integers(0, 8), st.integers(0, 12))
def test_answers_are_optimal_from_cold_and_warm(seed, agents, size, rows, rank):
    rng = np.random.default_rng(seed)
    programs = random_programs(rng, agents, size, rows, rank)
    batch = pack(programs)
    for _ in range(2):
        linear = 3 * rng.standard_normal((agents, size))
        z = batch.solve(linear.ravel()).reshape(agents, size)
        assert not batch.failed
        for case in zip(programs, linear, z, strict=True):
            assert_optimal(*case)


def test_the_kernel_seldom_needs_the_fallback():
    rng = np.random.default_rng(0)
    batch = pack(random_programs(rng, 200, 12, 10, 14))
    for _ in range(5):
        batch.solve(3 * rng.standard_normal(200 * 12))
    assert batch.fallbacks <= 5


def test_what_the_kernel_leaves_uncertified_goes_to_daqp(monkeypatch):
    def give_up(begin, end, scratch, state, inputs, outputs):
        state[-1][:] = active_set.UNFINISHED
        outputs[0][:] = np.nan
        return 1

    rng = np.random.default_rng(1)
    programs = random_programs(rng, 3, 6, 3, 4)
    linear = rng.standard_normal((3, 6))
    batch = pack(programs)
    monkeypatch.setattr("dmpc._kernels.batch_qp.without_dispatch", lambda kernel: give_up)
    for case in zip(programs, linear, batch.solve(linear.ravel()).reshape(3, 6), strict=True):
        assert_optimal(*case)
    assert batch.fallbacks == 3
    batch.set_coupling(sp.csr_array(np.eye(2, 18)), np.zeros(2, dtype=int))
    z, Gz = batch.respond(linear.ravel(), np.array([5.0, -5.0]))
    assert_optimal(programs[0], linear[0] + [5, -5, 0, 0, 0, 0], z[:6])
    assert_array_equal(Gz, z[:2])


def test_an_infeasible_or_unbounded_agent_is_named_and_spoils_no_other():
    C = np.ones((1, 2))
    free = np.full(3, np.inf)
    fine = np.eye(2), C, np.array([-1.0, -1, 1]), np.array([1.0, 1, 1])
    infeasible = np.eye(2), C, np.array([-1.0, -1, 3]), np.array([1.0, 1, 3])
    batch = pack([fine, infeasible, (np.diag([1.0, 0]), C, -free, free)])
    z = batch.solve(np.array([0, 0, 0, 0, 0, 1.0]))
    assert batch.failed == [1, 2]
    assert_allclose(z[:2], 0.5)
    assert np.isfinite(z).all()


def test_an_answer_depends_on_neither_other_lanes_nor_threads(monkeypatch):
    monkeypatch.setattr(threads, "WORK_PER_THREAD", 1)
    rng = np.random.default_rng(2)
    programs = random_programs(rng, 20, 7, 5, 9)
    linear = rng.standard_normal((20, 7))
    together = pack(programs, cores=3).solve(linear.ravel()).reshape(20, 7)
    for k in range(20):
        others_changed = np.where(np.arange(20)[:, None] == k, linear, rng.standard_normal((20, 7)))
        assert_array_equal(pack(programs).solve(others_changed.ravel()).reshape(20, 7)[k], together[k])
    # Agents that share lanes share an order of elimination, so only the rounding depends on who the others are.
    assert_allclose(
        together, [pack([program]).solve(q) for program, q in zip(programs, linear, strict=True)], atol=1e-14
    )


def test_the_kkt_systems_match_the_dense_inverse():
    (program,) = random_programs(np.random.default_rng(3), 1, 9, 4, 12)
    H, C = program[:2]
    inverse = np.linalg.inv(np.block([[H, C[:2].T], [C[:2], np.zeros((2, 2))]]))
    with pack([program]).with_active_set(np.array([9, 10])) as systems:
        assert_allclose(systems.inverse_diagonal(), np.diag(inverse)[:9], atol=1e-8)
        assert_allclose(systems.solve(np.ones(9)), inverse[:9, :9].sum(axis=1), atol=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 11), st.integers(0, 30))
def test_responding_to_prices_is_the_same_as_adding_their_cost(seed, agents, count):
    rng = np.random.default_rng(seed)
    programs = random_programs(rng, agents, 4, 2, 6)
    agent = rng.integers(agents, size=count)
    own = rng.standard_normal((count, 4)) * (
        (rng.random((count, 4)) < 0.5) | (rng.integers(4, size=(count, 1)) == range(4))
    )
    G = np.zeros((count, agents, 4))
    G[np.arange(count), agent] = own
    varied = G.reshape(count, 4 * agents)
    batch = pack(programs)
    alike = 1.0 * (varied != 0)
    batch.set_coupling(sp.csr_array(alike), agent)
    for G in (alike, -2 * alike, varied, alike):  # equal entries share their storage until they differ
        batch.coupling.fill(sp.csr_array(G))
        linear = rng.standard_normal(4 * agents)
        prices = rng.standard_normal(count)
        z, Gz = batch.respond(linear, prices)
        assert_allclose(z, pack(programs).solve(linear + G.T @ prices), atol=1e-6)
        assert_allclose(Gz, G @ z, atol=1e-12)


def test_a_soft_bound_that_is_ridden_keeps_its_warm_start():
    """Rooms that are heated just enough: adding every violated bound at once makes the active set contradictory."""
    rng, stages, programs = np.random.default_rng(0), 30, []
    one, none = np.eye(stages), np.zeros((stages, stages))
    for _ in range(16):
        dynamics = np.hstack([one - rng.uniform(0.9, 0.97) * np.eye(stages, k=-1), -one, none])
        loss = rng.uniform(-0.5, 0, stages)
        lower = np.r_[np.full(stages, -np.inf), np.zeros(2 * stages), loss, np.zeros(stages)]
        upper = np.r_[np.repeat([np.inf, 0.6, np.inf], stages), loss, np.full(stages, np.inf)]
        H = np.diag(np.repeat([0, 0.02, 0], stages))
        programs.append((H, np.vstack([dynamics, np.hstack([one, none, one])]), lower, upper))
    batch = pack(programs)
    for phase in np.arange(6) / 3:
        linear = np.r_[np.zeros(stages), 0.3 + 0.2 * np.sin(np.arange(stages) / 3 + phase), np.full(stages, 10)]
        z = batch.solve(np.tile(linear, len(programs))).reshape(len(programs), -1)
        assert_optimal(programs[0], linear, z[0])
    assert not batch.fallbacks
