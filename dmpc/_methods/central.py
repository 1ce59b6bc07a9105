"""The reference: the whole problem in one place, solved by the IPOPT that comes with CasADi."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array, largest
from dmpc._interrupts import interruptible
from dmpc._methods.common_variable import central_iteration
from dmpc._qp import DistributedQP, Entries, FixedPatternCSR, Iteration, ProblemClass, Solver

IPOPT_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "error_on_fail": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-11,  # far tighter than the methods that are compared with it
    "ipopt.acceptable_tol": 1e-8,
    "ipopt.bound_relax_factor": 1e-11,  # the default, 1e-8, would show in the answer
    "ipopt.honor_original_bounds": "yes",
    "ipopt.max_iter": 500,
}


@dataclass(frozen=True)
class CentralSettings:
    """How a QP is put to IPOPT, whose tolerances are absolute."""

    # The vectors are scaled into this range. Below it the tolerance is loose beside the answer, and above it the
    # tolerance is lost in rounding.
    size_range: tuple[float, float] = (1.0, 1e3)
    # IPOPT refuses more equalities than variables, even consistent ones, so such rows are widened by this much. It
    # must be enough for IPOPT to see an interval, and more would show in the answer.
    equality_relaxation: float = 1e-10


SETTINGS = CentralSettings()


@dataclass(frozen=True)
class Central(Solver):
    """Not distributed: one solver sees everything. It is the answer that the other methods are compared with.

    Control problems go to IPOPT, the interior-point method of Waechter and Biegler (2006). For a common variable,
    the agents' costs are summed and solved as one dense QP.
    """

    name = "central"
    problem_classes = tuple(ProblemClass)

    @property
    def tolerates_loss(self) -> bool:
        return True

    def build(self, group: Any) -> Iteration[Any]:
        return central_iteration(group) if group.problem_class is ProblemClass.COMMON_VARIABLE else _Iteration(group)


class _Iteration(Iteration[DistributedQP]):
    """The group must hold every agent: callers open a plain exchange for this method."""

    matrix_values: Array  # of the Hessian and then the Jacobian, by column
    multipliers: Array  # of the local constraints
    is_solved: bool

    def __init__(self, group: DistributedQP) -> None:
        super().__init__(group)
        self.hessian = _whole_hessian(group)
        self.jacobian = _whole_jacobian(group)
        self.ipopt = _ipopt(_sparsity(self.hessian.matrix), _sparsity(self.jacobian.matrix))

    def refresh(self) -> None:
        group = self.group
        hessian = self.hessian.fill(np.append(group.H.data, group.H_neighbours.data))
        jacobian = self.jacobian.fill(np.append(group.C.data, group.G.data))
        self.matrix_values = np.append(hessian.tocsc().data, jacobian.tocsc().data)

    def start(self) -> None:
        self.is_solved = False

    def step(self) -> float:
        group = self.group
        if self.is_solved or not group.size:
            return 0.0
        lower, upper = np.empty((2, len(group.scaling.rows)))
        lower[group.local.rows] = group.local_lower
        upper[group.local.rows] = group.local_upper
        lower[group.coupling.rows] = group.row_lower
        upper[group.coupling.rows] = group.row_upper

        nearest_to_zero = np.clip(0.0, np.append(lower, group.lower), np.append(upper, group.upper))
        size = max(largest(group.linear), largest(nearest_to_zero)) or 1.0
        scale = size / np.clip(size, *SETTINGS.size_range)
        equalities = (lower == upper).sum() + (group.lower == group.upper).sum()
        relaxation = SETTINGS.equality_relaxation * scale if equalities > group.size else 0.0

        with interruptible():
            solution = self.ipopt(
                p=np.append(self.matrix_values, group.linear / scale),
                lbx=group.lower / scale,
                ubx=group.upper / scale,
                lbg=(lower - relaxation) / scale,
                ubg=(upper + relaxation) / scale,
            )
            is_optimal = self.ipopt.stats()["success"]
            z, multipliers = solution["x"].full().ravel(), solution["lam_g"].full().ravel()
        if not is_optimal:
            group.local_failure = "IPOPT found no optimum"
            return 0.0
        self.is_solved = True
        self.z = np.clip(z * scale, group.lower, group.upper)
        self.prices = multipliers[group.coupling.rows] * scale
        self.multipliers = multipliers[group.local.rows] * scale
        group.last_solved = self
        return 0.0


def _whole_hessian(group: DistributedQP) -> FixedPatternCSR:
    """The pattern of the diagonal blocks, followed by the off-diagonal ones."""
    diagonal = group.hessian.pattern.entries
    off_diagonal = group.hessian.neighbour_pattern.entries
    rows = np.append(diagonal.row, off_diagonal.row)
    columns = np.append(diagonal.column, group.hessian.halo.source[off_diagonal.column])
    return FixedPatternCSR(Entries(rows, columns), (group.size, group.size))


def _whole_jacobian(group: DistributedQP) -> FixedPatternCSR:
    """The pattern of the local constraints, followed by the coupling terms, each in its row."""
    local = group.local.pattern.entries
    terms = group.coupling.pattern.entries
    rows = np.append(group.local.rows[local.row], group.coupling.rows[group.coupling.halo.source[terms.row]])
    columns = np.append(local.column, terms.column)
    return FixedPatternCSR(Entries(rows, columns), (len(group.scaling.rows), group.size))


def _ipopt(hessian: ca.Sparsity, jacobian: ca.Sparsity) -> ca.Function:
    """A QP whose parameters are its two matrices' entries, by column, and its linear cost.

    The derivatives are spelt out, since deriving them takes minutes where blocks are dense.
    """
    size = hessian.size1()
    offsets = np.cumsum([0, hessian.nnz(), jacobian.nnz(), size]).tolist()
    z = ca.MX.sym("z", size)
    data = ca.MX.sym("data", offsets[-1])
    cost_weight = ca.MX.sym("weight")
    multipliers = ca.MX.sym("multipliers", jacobian.size1())

    hessian_values, jacobian_values, linear = ca.vertsplit(data, offsets)
    H = ca.sparsity_cast(hessian_values, hessian)
    A = ca.sparsity_cast(jacobian_values, jacobian)
    cost = ca.dot(z, H @ z / 2 + linear)
    constraints = ca.densify(A @ z)
    derivatives = {
        "grad_f": ca.Function("grad_f", [z, data], [cost, H @ z + linear]),
        "jac_g": ca.Function("jac_g", [z, data], [constraints, A]),
        "hess_lag": ca.Function("hess_lag", [z, data, cost_weight, multipliers], [cost_weight * ca.triu(H)]),
    }
    problem = {"x": z, "p": data, "f": cost, "g": constraints}
    return ca.nlpsol("central", "ipopt", problem, IPOPT_OPTIONS | derivatives | {"no_nlp_grad": True})


def casadi_matrix(matrix: sp.sparray) -> ca.DM:
    columns = sp.csc_array(matrix).sorted_indices()
    return ca.DM(_sparsity(columns), columns.data)


def _sparsity(matrix: sp.sparray) -> ca.Sparsity:
    columns = sp.csc_array(matrix).sorted_indices()
    return ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
