"""A network's QP given by dense matrices, with its solution by DAQP and its KKT conditions."""

from dataclasses import dataclass

import daqp
import numpy as np
from numpy.testing import assert_allclose

from dmpc._comms import Exchange
from dmpc._qp import DistributedQP, Entries, ProblemClass, QPMatrices, QPSolver, QPStructure, QPVectors


@dataclass
class DenseQP:
    """Minimise z'(sum of hessians)z / 2 + linear'z, with lower <= z <= upper and row_lower <= Az <= row_upper."""

    agent: np.ndarray  # of each variable
    hessians: np.ndarray  # each agent's, over all variables
    linear: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    row_agent: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray

    def structure(self):
        size = len(self.agent)
        ghosts = {}

        def columns(readers, variables):
            return np.array(
                [
                    k if self.agent[k] == reader else size + ghosts.setdefault((reader, k), len(ghosts))
                    for reader, k in zip(readers, variables, strict=True)
                ],
                dtype=np.int64,
            )

        holder, first, second = np.nonzero(self.hessians)
        hessian = Entries(columns(holder, first), columns(holder, second))
        row, variable = np.nonzero(self.A)
        jacobian = Entries(row, columns(self.row_agent[row], variable))
        readers, read = np.array(list(ghosts), dtype=np.int64).reshape(-1, 2).T
        ids = np.append(np.arange(size), read)
        return QPStructure(
            size=size,
            ids=ids,
            agent=np.append(self.agent, readers),
            owner=self.agent[ids],
            stage=np.zeros_like(ids),
            is_priority=np.ones(size, dtype=bool),
            hessian=hessian,
            jacobian=jacobian,
            row_ids=np.arange(len(self.A)),
            row_agent=self.row_agent,
            equality=self.row_lower == self.row_upper,
            state_of_row=np.full(len(self.A), -1),
        )

    def matrices(self, scale=None):
        if scale is None:
            scale = np.diag(self.hessians.sum(axis=0)) ** -0.5
        return QPMatrices(self.hessians[self.hessians != 0], self.A[self.A != 0], scale)

    def vectors(self):
        linear = np.zeros(len(self.structure().ids))
        linear[: len(self.linear)] = self.linear
        return QPVectors(linear, self.lower, self.upper, self.row_lower, self.row_upper)

    def group(self, problem_class=ProblemClass.COUPLED_CONSTRAINTS):
        qp = DistributedQP(self.structure(), Exchange([f"a{i}" for i in range(len(self.hessians))]), problem_class)
        qp.set_matrices(self.matrices())
        return qp

    def solver(self, method, problem_class=ProblemClass.COUPLED_CONSTRAINTS):
        solver = QPSolver(method, self.group(problem_class))
        solver.update(vectors=self.vectors())
        return solver

    def optimum(self):
        """The variables, and the Lagrange multipliers of the rows."""
        lower = np.append(self.lower, self.row_lower).clip(min=-1e30)
        upper = np.append(self.upper, self.row_upper).clip(max=1e30)
        z, _, flag, info = daqp.solve(self.hessians.sum(axis=0), self.linear, self.A, upper, lower, primal_tol=1e-11)
        assert flag == 1
        return z, info["lam"][len(z) :]

    def assert_kkt(self, z, multipliers, atol=1e-5):
        """Stationarity, feasibility and complementarity at once: a step along either gradient is projected back."""
        gradient = self.hessians.sum(axis=0) @ z + self.linear + self.A.T @ multipliers
        assert_allclose(np.clip(z - gradient, self.lower, self.upper), z, atol=atol)
        rows = self.A @ z
        assert_allclose(np.clip(rows + multipliers, self.row_lower, self.row_upper), rows, atol=atol)


def shared_resource():
    """Minimise (z0 - 3)^2 + 2 (z1 - 3)^2 with z0 + z1 <= 3. The optimum is (1, 2), and the multiplier is 4."""
    free = np.full(2, np.inf)
    hessians = np.array([np.diag([2.0, 0]), np.diag([0, 4.0])])
    row = np.ones((1, 2)), np.array([0]), np.array([-np.inf]), np.array([3.0])
    return DenseQP(np.arange(2), hessians, np.array([-6.0, -12]), -free, free, *row)


def random_qp(seed, *, coupled_rows=True, coupled_cost=False):
    """Three agents of three variables, each with a local row, and with an equality and an inequality between them."""
    rng = np.random.default_rng(seed)
    agent = np.repeat(np.arange(3), 3)
    hessians = np.zeros((3, 9, 9))
    for i in range(3):
        reads = (agent == i) | (np.arange(9) == (3 * i + 3) % 9) & coupled_cost
        root = rng.standard_normal((4, 9)) * reads
        hessians[i] = root.T @ root + np.diag(reads * 1.0)
    row_agent = np.array([0, 0, 1, 2, 2])
    is_shared = np.array([False, True, False, False, True])
    A = rng.standard_normal((5, 9)) * ((row_agent[:, None] == agent) | is_shared[:, None])
    values = A @ rng.uniform(-0.5, 0.5, 9)
    row_lower = values - [0.2, 0, 0.2, np.inf, np.inf]
    row_upper = values + np.array([0.2, 0, np.inf, 0.2, 0.1])
    kept = ~is_shared | coupled_rows
    rows = A[kept], row_agent[kept], row_lower[kept], row_upper[kept]
    return DenseQP(agent, hessians, 4 * rng.standard_normal(9), -np.ones(9), np.ones(9), *rows)
