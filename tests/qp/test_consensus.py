import daqp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dmpc._comms import Exchange, Graph
from dmpc._qp import Budget, ConsensusMatrices, ConsensusQP, ConsensusVectors, Neighbours, QPSolver, Termination
from dmpc.solvers import Central, ConsensusADMM, DualConsensus, TreeFusion

NAMES = ["a", "b", "c", "d"]
PATH = [("a", "b"), ("b", "c"), ("c", "d")]


def consensus_qp():
    return ConsensusQP(Exchange(NAMES), Graph(PATH, NAMES), 1e-3, has_limits=True, strongly_convex=True)


def random_data(size):
    """With limits that cut off the unconstrained optimum."""
    rng = np.random.default_rng(size)
    roots = rng.standard_normal((4, size, size))
    hessians = roots.mT @ roots + np.eye(size)
    gradients = rng.standard_normal((4, size))
    rows = rng.standard_normal((2, size))
    upper = rows @ np.linalg.solve(hessians.sum(axis=0), -gradients.sum(axis=0)) + [-0.3, 1]
    return ConsensusMatrices(hessians, rows), ConsensusVectors(gradients, upper - 5, upper, ["first", "second"])


@pytest.mark.parametrize("method", [ConsensusADMM(), DualConsensus(), TreeFusion(), Central()], ids=lambda m: m.name)
def test_every_agent_finds_the_optimum_as_the_number_of_variables_changes(method):
    qp = consensus_qp()
    solver = QPSolver(method, qp)
    for size in (2, 4):
        matrices, vectors = random_data(size)
        solver.update(matrices, vectors)
        solver.warm_start(*qp.cold_start())
        result = solver.solve(Budget(20_000), 1e-8)
        cost = matrices.hessians.sum(axis=0), vectors.gradients.sum(axis=0)
        expected = daqp.solve(*cost, matrices.rows, vectors.upper, vectors.lower)[0]
        assert result.termination is Termination.SMALL_RESIDUAL
        assert_allclose(result.variables, np.tile(expected, (4, 1)), atol=1e-5)


def test_the_size_is_the_root_mean_square_in_the_hessians_norm():
    qp = consensus_qp()
    qp.set_matrices(ConsensusMatrices(np.array([1.0, 3, 5, 7])[:, None, None], np.zeros((0, 1))))
    assert qp.size_of(np.full((4, 1), 3.0), 0).reference == pytest.approx(6)
    assert qp.size_of(np.zeros((4, 1)), 0).reference == 1e-3


def test_a_conflict_names_only_the_limits_in_it():
    qp = consensus_qp()
    qp.set_matrices(ConsensusMatrices(np.tile(np.eye(2), (4, 1, 1)), np.array([[1.0, 0], [0, 1], [1, 1]])))
    lower, upper = np.array([-np.inf, -np.inf, 5]), np.array([1, 1, np.inf])
    qp.set_vectors(ConsensusVectors(np.zeros((4, 2)), lower, upper, ["x", "y", "sum"]))
    assert qp.conflict() == "sum is missed by 3"


def test_the_tree_sums_and_the_neighbours_apply_the_laplacian():
    qp = consensus_qp()
    values = np.random.default_rng(0).standard_normal((4, 3))
    assert_allclose(qp.tree.total(values), values.sum(axis=0))
    neighbours = Neighbours(qp.exchange, qp.graph.adjacency)
    laplacian = np.diag([1, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    assert_allclose(neighbours.summing() @ neighbours.differences(values), laplacian @ values)
