"""The errors of a plan, on which the verdict `CONVERGED` rests."""

from dataclasses import dataclass
from functools import cached_property

from controllers._mpc.suboptimal.evaluation import EvaluatedPlan, PlanEvaluator
from dmpc._qp import Errors, allowed_suboptimality, least_allowed_violation
from dmpc._shooting import OCPResult, OCPSolver, Optimality


@dataclass(frozen=True)
class VerificationSettings:
    # A roll-out that strays from the solver's trajectory by this many tolerances has been magnified by an unstable
    # plant, beyond what solving more accurately can be relied on to mend.
    strayed: float = 1e3


SETTINGS = VerificationSettings()


class PlanCheck:
    """Judges plans by the problem's own data, and by the multipliers of one result. Whatever it sends is counted."""

    def __init__(self, evaluator: PlanEvaluator, solver: OCPSolver, result: OCPResult) -> None:
        self._evaluator = evaluator
        self._solver = solver
        self._exchange = evaluator.shooting.exchange
        self.result = result

    @cached_property
    def lower_bound(self) -> float:
        """On the optimal cost. It is certified, and minus infinity where there is no certificate."""
        return self._solver.lower_bound(self.result)

    def errors(self, plan: EvaluatedPlan, tolerance: float) -> Errors:
        """Of a plan that obeys the dynamics."""
        return Errors(self._violation(plan, tolerance), self._suboptimality(plan, tolerance))

    def has_strayed(self, plan: EvaluatedPlan, tolerance: float) -> bool:
        """One reduction: whether a plan is far from the solver's trajectory, which it was rolled out from."""
        distance = self._evaluator.rollout_error(plan, self.result.trajectory)
        return distance > self.result.size.threshold(SETTINGS.strayed * tolerance)

    def solved_plan(self, tolerance: float) -> tuple[EvaluatedPlan, Errors]:
        """The solver's own trajectory as a plan, with the dynamics among the constraints that it is checked for."""
        plan, defect = self._evaluator.as_solved(self.result.trajectory, self.result.size, tolerance)
        errors = self.errors(plan, tolerance)
        return plan, errors._replace(violation=max(errors.violation, defect))

    @cached_property
    def _optimality(self) -> Optimality:
        with self._exchange.reliably():
            return self._solver.optimality(self.result)

    def _violation(self, plan: EvaluatedPlan, tolerance: float) -> float:
        size = self.result.size
        if plan.scaled_violation <= least_allowed_violation(size, tolerance) and plan.violation <= tolerance:
            return 0.0
        constraint_sizes = self._solver.constraint_sizes(self.result, self._optimality.check)
        return self._evaluator.relative_violation(plan, constraint_sizes, size, tolerance)

    def _suboptimality(self, plan: EvaluatedPlan, tolerance: float) -> float:
        """By the certified bound, which mostly suffices and is needed anyway; or else by the KKT conditions."""
        certified = abs(plan.cost - self.lower_bound) / allowed_suboptimality(plan.cost, tolerance)
        if certified <= 1:
            return certified
        _, gap, cost = self._optimality
        return gap.suboptimality(plan.cost, tolerance, plan.cost - cost)
