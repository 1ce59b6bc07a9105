"""One agent's QP by a library, where the compiled active-set method could not certify its own answer."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array, largest, sum_at
from dmpc._kernels.daqp_qp import solve_dense_qp


@dataclass(frozen=True)
class FallbackSettings:
    # Variables and rows. DAQP's time grows as the cube of their number, and up to here it is the faster library.
    max_dense_size: int = 200
    # On the KKT conditions of DAQP's answer, relative to each one's own terms. Its proximal iterations can end early.
    dense_tolerance: float = 1e-8
    # Those terms count as at least this fraction of the largest, since some conditions have nothing but zeros.
    least_relative_size: float = 1e-4
    # Clarabel aims at the kernel's tolerance, and settles for the second where rounding stops it.
    sparse_tolerance: float = 1e-11
    reduced_sparse_tolerance: float = 1e-7


SETTINGS = FallbackSettings()


class OutOfTime(Exception):
    """The deadline has passed. `guess` is the solver's last iterate, if it had begun."""

    def __init__(self, guess: Array | None = None) -> None:
        super().__init__()
        self.guess = guess


class AgentQP(NamedTuple):
    """Minimise z'Hz / 2 + linear'z subject to lower <= [z; C z] <= upper, for a positive semidefinite H."""

    H: sp.csr_array
    linear: Array
    C: sp.csr_array
    lower: Array
    upper: Array

    def solve(self, deadline: float = math.inf) -> tuple[Array, Array] | None:
        """The minimiser and the Lagrange multipliers of [z; C z], or None if there is no solution.

        A small QP goes to DAQP, which is dense. A large one, or one whose answer fails the KKT conditions, goes to
        Clarabel, a sparse interior-point solver. `deadline` is on `time.perf_counter`.
        """
        if not len(self.linear) or not all(np.isfinite(data).all() for data in (self.H.data, self.linear, self.C.data)):
            return None
        if time.perf_counter() >= deadline:
            raise OutOfTime
        if len(self.lower) <= SETTINGS.max_dense_size:
            solution = solve_dense_qp(self.H.toarray(), self.linear, self.C.toarray(), self.lower, self.upper)
            if solution is not None and self._is_optimal(*solution):
                return solution
        return self._solve_sparse(deadline)

    def _is_optimal(self, z: Array, multipliers: Array) -> bool:
        def is_small(error: Array, terms: Array) -> bool:
            size = terms + SETTINGS.least_relative_size * largest(terms)
            return bool((np.abs(error) <= SETTINGS.dense_tolerance * size).all())

        of_bounds, of_rows = np.split(multipliers, [len(z)])
        gradient = self.H @ z + self.linear + of_bounds + of_rows @ self.C
        gradient_terms = abs(self.H) @ np.abs(z) + np.abs(self.linear) + np.abs(of_rows) @ abs(self.C)
        values = np.append(z, self.C @ z)
        allowed = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, values))
        error = values - np.clip(allowed, self.lower, self.upper)
        return is_small(gradient, gradient_terms) and is_small(error, np.append(np.abs(z), abs(self.C) @ np.abs(z)))

    def _solve_sparse(self, deadline: float) -> tuple[Array, Array] | None:
        import clarabel  # seldom needed

        # Clarabel takes A z + s = b, with s = 0 in the first rows and s >= 0 in the others.
        is_equality = self.lower == self.upper
        sides = is_equality, np.isfinite(self.upper) & ~is_equality, np.isfinite(self.lower) & ~is_equality
        counts = [int(side.sum()) for side in sides]
        index = np.concatenate([np.flatnonzero(side) for side in sides])
        sign = np.repeat([1.0, 1.0, -1.0], counts)
        rows = sp.vstack([sp.eye_array(len(self.linear)), self.C], format="csr")
        A = sp.csc_matrix(sp.diags_array(sign, shape=(len(sign), len(sign))) @ rows[index])
        b = np.where(sign > 0, self.upper[index], -self.lower[index])
        cones = [clarabel.ZeroConeT(counts[0]), clarabel.NonnegativeConeT(counts[1] + counts[2])]

        # Its tolerances are absolute below one, so a small problem is scaled up to that size.
        size = min(1.0, max(largest(self.linear), largest(np.clip(0.0, self.lower, self.upper))) or 1.0)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.time_limit = max(deadline - time.perf_counter(), 0.0)
        for name in ("tol_feas", "tol_gap_abs", "tol_gap_rel"):
            setattr(settings, name, SETTINGS.sparse_tolerance)
            setattr(settings, f"reduced_{name}", SETTINGS.reduced_sparse_tolerance)
        found = clarabel.DefaultSolver(sp.csc_matrix(sp.triu(self.H)), self.linear / size, A, b / size, cones, settings)
        solution = found.solve()

        z = np.clip(size * np.array(solution.x), self.lower[: len(self.linear)], self.upper[: len(self.linear)])
        if solution.status == clarabel.SolverStatus.MaxTime:
            raise OutOfTime(z)
        if solution.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return None
        duals = np.array(solution.z)
        is_active = is_equality[index] | (duals > np.array(solution.s))
        return z, sum_at(index, size * sign * duals * is_active, len(self.lower))
