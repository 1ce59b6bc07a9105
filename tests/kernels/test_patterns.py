"""Agents of different sizes and patterns in the same lanes, and the order of elimination."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dmpc._kernels import BatchQP, KKTIndices
from dmpc._kernels.elimination_graph import FIRST
from dmpc._kernels.ordering import analyse
from dmpc._kernels.simd import LANES


def control_problem(rng, states, stages=6):
    """The KKT matrix of an agent with one input and a random pattern, and the stage of each variable."""
    A = rng.standard_normal((states, states)) * (rng.random((states, states)) < 0.7) / states
    own = np.hstack([np.eye(states), rng.standard_normal((states, 1))])
    earlier = np.hstack([A, np.zeros((states, 1))])
    C = np.kron(np.eye(stages), own) + np.kron(np.eye(stages, k=-1), earlier)
    return np.diag(rng.uniform(0.5, 2, C.shape[1])), C, np.repeat(np.arange(stages), states + 1)


@given(st.integers(0, 10**6))
def test_unlike_agents_share_lanes_and_each_gets_its_own_answer(seed):
    rng = np.random.default_rng(seed)
    problems = [control_problem(rng, states) for states in rng.integers(2, 6, 2 * LANES)]
    H, C = (sp.block_diag([sp.coo_array(problem[k]) for problem in problems]) for k in (0, 1))
    rows, size = C.shape
    counts = np.array([problem[1].shape for problem in problems])
    agent = np.concatenate([np.repeat(np.arange(len(problems)), counts[:, k]) for k in (1, 0)])
    stage = np.concatenate([problem[2] for problem in problems])
    triangle = sp.coo_array(sp.vstack([H, C]))
    batch = BatchQP(KKTIndices(agent, size, stage), (triangle.row.astype(int), triangle.col.astype(int), triangle.data))
    linear, right = rng.standard_normal(size), rng.standard_normal(rows)
    batch.set_bounds(np.append(np.full(size, -np.inf), right), np.append(np.full(size, np.inf), right))

    exact = sp.linalg.spsolve(sp.block_array([[H, C.T], [C, None]], format="csc"), np.append(-linear, right))
    assert_allclose(batch.solve(linear), exact[:size], atol=1e-7)
    assert not batch.fallbacks
    assert len(batch._statuses) <= 4  # batches, where each agent alone would need 16


def ordered(graph):
    size = len(graph)
    rows, columns = np.array(graph.edges, dtype=np.int64).reshape(-1, 2).T
    return analyse(np.zeros(size, dtype=bool), np.zeros(size, dtype=np.int64), np.full(size, FIRST), rows, columns)


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_a_tree_is_eliminated_without_fill(seed, size):
    assert ordered(nx.random_labeled_tree(size, seed=seed)).factor_size == size - 1


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_the_pattern_is_that_of_the_dense_cholesky_factor(seed, size):
    graph = nx.gnp_random_graph(size, 0.15, seed=seed)
    symbolic = ordered(graph)
    order = np.argsort(symbolic.position)
    matrix = nx.laplacian_matrix(graph).toarray() + np.eye(size)  # in whose factor nothing cancels
    columns, rows = np.nonzero(np.triu(np.linalg.cholesky(matrix[np.ix_(order, order)]).T, 1))
    column_starts, factor_rows = symbolic.tables[3:5]
    assert_array_equal(factor_rows, rows)
    assert_array_equal(np.diff(column_starts), np.bincount(columns, minlength=size))
