import time

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from dmpc._kernels import BatchQP, KKTIndices, fallback_qp
from dmpc._kernels.fallback_qp import AgentQP


def linear_program(seed, size):
    """With a few equalities and ranges, which a point within the bounds meets."""
    rng = np.random.default_rng(seed)
    C = sp.csr_array(rng.standard_normal((size // 2, size)) * (rng.random((size // 2, size)) < 4 / size))
    values = C @ rng.uniform(-1, 1, size)
    room = rng.random(size // 2) * (rng.random(size // 2) < 0.5)
    lower, upper = np.append(-np.ones(size), values - room), np.append(np.ones(size), values + room)
    return AgentQP(sp.csr_array((size, size)), rng.standard_normal(size), C, lower, upper)


def least_cost(qp):
    size = len(qp.linear)
    rows, limits = sp.vstack([qp.C, -qp.C]), np.append(qp.upper[size:], -qp.lower[size:])
    return linprog(qp.linear, rows, limits, bounds=(-1, 1)).fun


def batch_of(qp):
    size = len(qp.linear)
    rows = qp.C.tocoo()
    diagonal = np.arange(size)
    entries = np.append(diagonal, size + rows.row), np.append(diagonal, rows.col), np.append(0 * diagonal, rows.data)
    batch = BatchQP(KKTIndices(np.zeros(len(qp.lower), dtype=np.int64), size), entries)
    batch.set_bounds(qp.lower, qp.upper)
    return batch


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([10, 60, 400]))
def test_a_linear_program_of_any_size_has_the_optimum_of_highs(seed, size):
    qp = linear_program(seed, size)
    z, multipliers = qp.solve()
    assert qp.linear @ z == pytest.approx(least_cost(qp), rel=1e-7)
    assert np.abs(qp.linear + multipliers[:size] + multipliers[size:] @ qp.C).max() < 1e-5


def test_a_wrong_answer_from_daqp_is_not_believed(monkeypatch):
    qp = linear_program(0, 10)
    monkeypatch.setattr(fallback_qp, "solve_dense_qp", lambda *_: (np.zeros(10), np.zeros(15)))
    assert qp.linear @ qp.solve()[0] == pytest.approx(least_cost(qp), rel=1e-7)


def test_no_size_is_too_large_for_the_fallback():
    qp = linear_program(1, 1200)
    batch = batch_of(qp)
    assert qp.linear @ batch.solve(qp.linear) == pytest.approx(least_cost(qp), rel=1e-7)
    assert (batch.failed, batch.is_cut_short) == ([], False)


def test_a_solve_past_its_deadline_is_cut_short_and_says_so():
    qp = linear_program(1, 200)
    batch = batch_of(qp)
    batch.deadline = time.perf_counter() - 1
    z = batch.solve(qp.linear)
    assert (batch.is_cut_short, batch.failed, batch.fallbacks) == (True, [], 0)
    assert np.abs(z).max() <= 1
