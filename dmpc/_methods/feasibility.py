"""Whether a QP's rows can be met, found by the agents themselves; and when such a finding is believed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from dmpc._arrays import largest, or_infinite
from dmpc._comms import Exchange
from dmpc._methods.selection import Accurate
from dmpc._qp import (
    NAMED_CONSTRAINTS,
    Budget,
    DistributedQP,
    Entries,
    ProblemClass,
    QPMatrices,
    QPResult,
    QPSolver,
    QPStructure,
    allowed_violation,
    throttled,
)

SLACK_IDS = 1 << 39  # added to a row's id, to name its slack


@dataclass(frozen=True)
class FeasibilitySettings:
    """For the least-squares problem in the rows' violations."""

    iterations: int = 3000  # a sample that is infeasible must still end, and more seldom settles a hard case
    tolerance: float = 1e-13  # the tightest, so that the solve ends by a decision and not by meeting it
    # Of what the tolerance allows a constraint. One that is missed by no more counts as met, which leaves the rest
    # for the error of the solve that follows.
    met: float = 0.5
    clearly_met: float = 1e-3  # likewise; no further iterations are needed then
    # The duality gap, as a fraction of the squared violations, that proves them. Anything below one would, but the gap
    # looks only as far as the size of the answer.
    proved: float = 0.25
    clearly_proved: float = 1e-7  # and the one at which the violations are known to the digits that a message gives
    significant: float = 1e-2  # a violation below this fraction of the worst is not worth naming
    # Fewer iterations than this without a feasible answer are no reason to ask whether there is one. It is the first
    # count at which the driver can see a stall.
    iterations_before_check: int = 64


FEASIBILITY = FeasibilitySettings()


class Violation(NamedTuple):
    size: float  # in scaled units, or relative to the worst
    row: int
    amount: float  # in the user's units
    stage: int = 0


class PhaseOne(NamedTuple):
    """Where the least-squares problem in the violations stands."""

    violation: float  # the largest, as a multiple of what the tolerance allows it
    residual: float  # of the solve, likewise
    cost: float
    gap: float  # if it is less than the cost, the multipliers are a Farkas certificate that the cost cannot be zero

    @property
    def is_met(self) -> bool:
        return self.violation <= FEASIBILITY.met

    @property
    def is_proved(self) -> bool:
        """Whether the constraints cannot be met exactly, by however little."""
        return self.gap < FEASIBILITY.proved * self.cost

    @property
    def is_infeasible(self) -> bool | None:
        """None if that is undecided."""
        if self.is_proved and not self.is_met:
            return True
        return False if max(self.violation, self.residual) < 1 else None

    @property
    def is_settled(self) -> bool:
        """Whether further iterations would tell nothing more."""
        is_clearly_met = max(self.violation, self.residual) <= FEASIBILITY.clearly_met
        return is_clearly_met or self.gap < FEASIBILITY.clearly_proved * self.cost


def worst_violations(exchange: Exchange, own: Iterable[Violation]) -> list[Violation]:
    """The few of all groups' violations that a message names, the worst first. The messages are not counted."""

    def worst_of(violations: Iterable[Violation]) -> list[Violation]:
        return sorted(violations, key=lambda violation: (-violation.size, violation.row))[:NAMED_CONSTRAINTS]

    worst = worst_of(chain(*exchange.gather(worst_of(own))))
    return [violation for violation in worst if violation.size > FEASIBILITY.significant * worst[0].size]


def least_violations(qp: DistributedQP, tolerance: float) -> list[Violation]:
    """The worst of the rows that cannot be met to this tolerance, by their ids; none unless that is proved.

    Every row gets a slack, and the agents minimise their scaled squares within the variables' bounds.
    """
    original = qp.original
    count = len(original.row_ids)
    slacks = original.size + np.arange(count)
    row_scale = qp.scaling.rows[:count]
    elastic = DistributedQP(_with_slacks(original), qp.exchange, ProblemClass.COUPLED_CONSTRAINTS)
    jacobian = np.append(qp.given_matrices.jacobian, -np.ones(count))
    scale = np.append(qp.scaling.variables[: original.size], row_scale)
    elastic.set_matrices(QPMatrices(1 / row_scale**2, jacobian, scale))
    solver = QPSolver(Accurate(), elastic)
    vectors = qp.given_vectors
    unbounded = np.full(count, np.inf)
    lower, upper = np.append(vectors.lower, -unbounded), np.append(vectors.upper, unbounded)
    solver.update(vectors=vectors._replace(linear=np.zeros(len(original.ids) + count), lower=lower, upper=upper))

    def judged(result: QPResult) -> PhaseOne:
        size = solver.size()
        with qp.exchange.reliably():
            check = elastic.optimality_check(result.variables)
            gap = check.gap(result.multipliers, scale, size, is_proof=True)
        allowed = allowed_violation(check.row_sizes(), row_scale, size, tolerance)
        violation = qp.exchange.max(or_infinite(largest(result.variables[slacks] / allowed)))[0]
        cost = qp.exchange.sum(result.z[slacks] @ result.z[slacks] / 2)[0]
        return PhaseOne(violation, result.residual / (size.threshold(tolerance) or 1.0), cost, gap.value)

    callback = throttled(lambda residual: judged(solver.result(residual=residual)).is_settled)
    result = solver.solve(Budget(FEASIBILITY.iterations), FEASIBILITY.tolerance, callback)
    if result.termination.is_failure or not judged(result).is_infeasible:
        return []
    sizes = np.abs(result.z[slacks])
    return worst_violations(qp.exchange, map(Violation, sizes, original.row_ids.tolist(), sizes * row_scale))


def _with_slacks(structure: QPStructure) -> QPStructure:
    """The slacks follow the variables, and the cost reads nothing else."""
    size = structure.size
    count = len(structure.row_ids)
    slacks = size + np.arange(count)
    row, column = structure.jacobian
    return replace(
        structure,
        size=size + count,
        ids=np.insert(structure.ids, size, structure.row_ids + SLACK_IDS),
        agent=np.insert(structure.agent, size, structure.row_agent),
        owner=np.insert(structure.owner, size, structure.row_agent),
        is_priority=np.append(structure.is_priority, np.zeros(count, dtype=bool)),
        hessian=Entries(slacks, slacks),
        jacobian=Entries(np.append(row, np.arange(count)), np.append(column + count * (column >= size), slacks)),
    )
