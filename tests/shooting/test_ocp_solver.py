from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import Case, random_case
from numpy.testing import assert_allclose, assert_array_equal
from ocp.statements import A_UNCOUPLED, X0, A, B, Q, R, simulated, starting_at, tracking_ocp, two_agents
from scipy.optimize import lsq_linear
from shooting.solving import ocp_of, solve, solver_of

import dmpc
from dmpc._model import model_of
from dmpc._nlp import SolveOptions
from dmpc._ocp import (
    NONE,
    Coefficients,
    QuadraticCost,
    Role,
    StageConstraints,
    StructureChanged,
    split_cost,
    with_bounds,
)
from dmpc._qp import Budget, ProblemClass
from dmpc.solvers import ADMM, Central, DualQuasiNewton, Jacobi

AGENT = np.array([0, 0, 1, 0, 1])  # of the states, and then the inputs


def riccati_inputs(weights, P, A=A):
    """The optimal inputs from X0, for a pair (Q, R) of matrices at each stage."""
    gains = []
    for Q_k, R_k in reversed(weights):
        gains.insert(0, np.linalg.solve(R_k + B.T @ P @ B, B.T @ P @ A))
        P = Q_k + A.T @ P @ (A - B @ gains[0])
    x, inputs = X0, []
    for K in gains:
        inputs.append(-K @ x)
        x = (A - B @ K) @ x
    return np.array(inputs)


def dense_optimum(A=A, Q=Q, R=R, **limits):
    return Case(A, B, AGENT[:3], AGENT[3:], Q, R, X0, 4, **limits).optimum()[0]


@pytest.mark.parametrize("horizon", [1, 6])
@pytest.mark.parametrize(
    ("method", "A"),
    [(ADMM(), A), (DualQuasiNewton(), A), (Central(), A), (Jacobi(), A_UNCOUPLED)],
    ids=["admm", "dual", "central", "split"],
)
def test_with_the_riccati_cost_the_plan_is_the_lqrs(method, A, horizon):
    P = la.solve_discrete_are(A, B, np.diag(Q), np.diag(R))
    K = np.linalg.solve(np.diag(R) + B.T @ P @ B, B.T @ P @ A)
    ocp = tracking_ocp(two_agents(A), horizon, P=P)
    solver = solver_of(ocp, method)
    plan = solve(solver, starting_at(ocp))
    assert_allclose(plan.u, -plan.x[:-1] @ K.T, atol=1e-6)
    assert_allclose(plan.x, simulated(ocp, plan.u, A=A).x, atol=1e-6)
    assert solver.shooting.cost(plan)[0] == pytest.approx(X0 @ P @ X0, rel=1e-6)
    assert_allclose(solver.mean_dynamics().toarray(), np.hstack([A, B]))


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.booleans())
def test_a_constrained_plan_is_the_dense_qps(seed, formation):
    case = random_case(seed, bounds="xu", shared=True, formation=formation)
    ocp = ocp_of(case)
    assert_allclose(solve(solver_of(ocp), starting_at(ocp, case.x0)).u, case.optimum()[0], atol=1e-5)


@pytest.mark.parametrize("method", [ADMM(), Central()], ids=lambda m: m.name)
def test_a_free_first_state_gives_least_squares_estimation(method):
    ocp = tracking_ocp(two_agents())
    ocp = replace(ocp, variables=ocp.variables.with_values(ocp.slices.x, first=0))
    readings = np.random.default_rng(0).standard_normal((5, 3))
    parameters = starting_at(ocp, 100.0)
    parameters.stages[:, ocp.slices.reference][:, :3] = readings
    plan = solve(solver_of(ocp, method), parameters)

    states = np.array([simulated(ocp, unit[3:].reshape(4, 2), unit[:3]).x.ravel() for unit in np.eye(11)]).T
    roots = np.sqrt(np.append(np.tile(Q, 5), np.tile(R, 4)))
    design = np.vstack([states, np.eye(11)[3:]]) * roots[:, None]
    expected = np.linalg.lstsq(design, np.append(readings, np.zeros(8)) * roots)[0]
    assert_allclose(np.append(plan.x[0], plan.u), expected, atol=1e-6)


def test_weights_may_differ_by_stage():
    weights = [(np.diag(Q) * (1 + k) + 0.2 * k, np.diag(R) / (1 + k) ** 2) for k in range(4)]
    signals = Coefficients.selecting(np.arange(5))
    stages = [split_cost(AGENT, signals, sp.csr_array(la.block_diag(*pair)), k, k) for k, pair in enumerate(weights)]
    terminal = split_cost(AGENT[:3], signals[:3], sp.csr_array(7 * np.eye(3)), 4, 4)
    ocp = replace(tracking_ocp(two_agents()), cost=QuadraticCost.join(*stages, terminal))
    assert_allclose(solve(solver_of(ocp), starting_at(ocp)).u, riccati_inputs(weights, 7 * np.eye(3)), atol=1e-6)


def test_bounds_may_differ_by_stage():
    ocp = tracking_ocp(two_agents())
    limits = np.array([[0.1, 0.6], [2, 0.3], [0.05, 2], [0.2, 0.01]]).ravel()
    stage, variable = np.repeat(range(4), 2), np.tile([3, 4], 4)
    where = {"agent": AGENT[variable], "first": stage, "last": stage, "name": ocp.signal_name[variable]}
    bounds = StageConstraints.of(8, **where, lower=-limits, upper=limits, role=Role.PATH, defines=NONE, entry=NONE)
    ocp = ocp.with_constraints(bounds, Coefficients.selecting(variable))

    forced = np.array([simulated(ocp, unit.reshape(4, 2), 0.0).x.ravel() for unit in np.eye(8)]).T
    roots = np.sqrt(np.append(np.tile(Q, 5), np.tile(R, 4)))
    target = -np.append(simulated(ocp, 0.0).x, np.zeros(8)) * roots
    expected = lsq_linear(np.vstack([forced, np.eye(8)]) * roots[:, None], target, (-limits, limits), method="bvls")
    assert 2 <= np.count_nonzero(expected.active_mask) < 8
    assert_allclose(solve(solver_of(ocp), starting_at(ocp)).u.ravel(), expected.x, atol=1e-6)


@pytest.mark.parametrize(("method", "A"), [(ADMM(), A), (Jacobi(), A_UNCOUPLED)], ids=["admm", "split"])
def test_an_update_gives_the_new_optimum(method, A):
    net = two_agents(A)
    ocp = tracking_ocp(net)
    solver = solver_of(ocp, method)
    solve(solver, starting_at(ocp))
    new = with_bounds(tracking_ocp(net, Q=Q[::-1], R=2 * R), model_of(net), {"a.u": (-0.2, 0.2), "b.u": (-0.2, 0.2)})
    solver.update(solver.shooting.updated(new))
    assert_allclose(solve(solver, starting_at(new)).u, dense_optimum(A, Q[::-1], 2 * R, u_max=0.2), atol=1e-6)


def test_an_update_that_does_not_fit_the_reformulation_changes_nothing():
    net = two_agents(A_UNCOUPLED)
    ocp = tracking_ocp(net)
    solver = solver_of(ocp, Jacobi())
    assert solver.problem_class is ProblemClass.COUPLED_COST
    before = solver.shooting, solver.solved_ocp, solver.scales
    bounded = with_bounds(tracking_ocp(net, R=5), model_of(net), {"b.x": (-0.1, 0.1)})
    shooting = solver.shooting.updated(bounded)
    with pytest.raises(StructureChanged):
        solver.update(shooting)
    assert all(a is b for a, b in zip(before, (solver.shooting, solver.solved_ocp, solver.scales), strict=True))
    assert_allclose(solve(solver, starting_at(ocp)).u, dense_optimum(A_UNCOUPLED), atol=1e-6)


def test_a_backoff_tightens_state_bounds_until_the_next_restart():
    ocp = tracking_ocp(two_agents(x_max=0.1))
    solver = solver_of(ocp)
    solver.start(starting_at(ocp))
    inset = 0.02 * solver.scales.variables[2]
    for backoff, limit in [(0.02, 0.1 - inset), (100, 0.05), (0, 0.1)]:
        solver.restart(solver.backed_off(backoff) if backoff else None)
        expected = dense_optimum(x_max=np.array([np.inf, np.inf, limit]))
        assert np.abs(simulated(ocp, expected).x[1:, 2]).max() == pytest.approx(limit)
        assert_allclose(solve(solver).u, expected, atol=1e-6)


def test_a_shifted_warm_start_carries_over_to_another_solver():
    ocp = tracking_ocp(two_agents())
    solver, other = solver_of(ocp), solver_of(ocp)
    plan = solve(solver, starting_at(ocp))
    multipliers = solver.staged_iterate().multipliers
    assert multipliers.all(axis=1)[:4].all()
    multipliers[:, 0] = 0  # that equation is a local constraint, whose multiplier is no part of a warm start
    solver.shift()
    other.warm_start_staged(solver.staged_iterate())
    carried = other.staged_iterate()
    assert_allclose(carried.trajectory.u, plan.u[[1, 2, 3, 3]])
    assert_allclose(carried.trajectory.x[1:], plan.x[[2, 3, 4, 4]])
    assert_allclose(carried.multipliers[:4], multipliers[[1, 2, 3, 3]])
    other.reset()
    assert_array_equal(other.iterate.variables, 0)


@pytest.mark.parametrize("method", [ADMM(), Central()], ids=["sqp", "ipopt"])
def test_a_nonlinear_plan_is_that_of_casadis_own_transcription(method):
    def dynamics(x, u):
        return [x[0] + 0.4 * ca.sin(x[1]) + u[0], 0.9 * x[1] + 0.2 * x[0] ** 2 + u[1]]

    net = dmpc.Network()
    parts = net.subsystem("a"), net.subsystem("b")
    xs = [part.state("x") for part in parts]
    us = [part.input("u", lower=-0.6, upper=0.6) for part in parts]
    for part, x, x_next in zip(parts, xs, dynamics(xs, us), strict=True):
        part.next(x, x_next)
    ocp = tracking_ocp(net, Q=1, R=0.5)

    inputs = ca.SX.sym("u", 2, 4)
    x = ca.DM([1.5, -1])
    total = 0.5 * ca.sumsqr(inputs)
    for k in range(4):
        x = ca.vertcat(*dynamics(x, inputs[:, k]))
        total += ca.sumsqr(x)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    expected = ca.nlpsol("single_shooting", "ipopt", {"x": ca.vec(inputs), "f": total}, quiet)(lbx=-0.6, ubx=0.6)["x"]

    solver = solver_of(ocp, method, certify=True)
    assert_allclose(solve(solver, starting_at(ocp, [1.5, -1])).u.ravel(), expected.full().ravel(), atol=1e-5)
    assert solver.lower_bound(solver.solve(Budget(1), SolveOptions(1e-6))) == -np.inf
