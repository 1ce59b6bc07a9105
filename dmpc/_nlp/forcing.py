"""How accurately SQP solves each QP: the forcing terms of an inexact Newton method.

A QP far from the answer is not worth solving well (Dembo, Eisenstat and Steihaug, Inexact Newton methods, 1982).
How short a step must be to count as none depends on that accuracy, so the test for convergence is here too.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from dmpc._arrays import Array
from dmpc._nlp.base import QPApproximation, Step, scaled_distance
from dmpc._qp import Budget, Callback, DistributedQP, QPResult, QPSolver, Termination


class Forcing(Protocol):
    def restart(self, tolerance: float) -> None:
        """Begin a solve of the NLP to this tolerance."""

    def solve(self, approximation: QPApproximation, budget: Budget, *, in_full: bool, stop_on_stall: bool) -> QPResult:
        """Solve the loaded QP as accurately as it deserves, or `in_full` if no other will follow."""

    def is_exact(self, solution: QPResult) -> bool:
        """Whether solving the QP further would gain nothing."""

    def is_negligible(self, step_residual: float, solution: QPResult) -> bool:
        """Whether the error after this step is within the tolerance, allowing for the error of the solve."""

    def tighten(self) -> None:
        """The QP's solution gave no descent, so solve it more accurately."""

    def adapt(self, step: Step) -> None:
        """Take note of a step that has been taken."""


@dataclass(frozen=True)
class ResidualForcingSettings:
    # The residual at which a QP is left, as a fraction of the step that it proposes. An error of 2% in the step costs
    # less than a linearisation gains, and saves most of the iterations of a full solve.
    fraction: float = 0.02
    tightening: float = 10.0  # one more digit each time that a step gives no descent
    tightest_tolerance: float = 1e-11  # about what the agents' own QPs are solved to
    # With no tolerance, steps below this are still taken on trust, as the merit function cannot resolve them.
    unresolved_step: float = 1e-9
    # The step's length costs a reduction and changes slowly, so it is measured this often, and before it is relied on.
    measure_every: int = 4
    # A QP that stalls with a residual this small beside its answer is more often slow than infeasible. It gets this
    # many more tries in all, before the stall is reported.
    nearly_solved: float = 1e-2
    max_qp_retries: int = 16
    # A step that is theta times the one before leaves an error of about theta times itself (Hairer and Wanner, Solving
    # Ordinary Differential Equations II, section IV.8). The rate varies, so the error is taken to be this many times
    # that; and at least this fraction of the step, which may hide a part that converges slowly.
    rate_margin: float = 4.0
    least_error: float = 0.1


class ResidualForcing:
    """Iterates until the QP's residual is a fraction of the step that its present iterate proposes::

        residual <= fraction * max(|w_qp - w|, threshold(tolerance))

    This suits a problem in which the step's length costs only one reduction.
    """

    def __init__(self, qp: DistributedQP, qp_solver: QPSolver[DistributedQP]) -> None:
        self._qp = qp
        self._qp_solver = qp_solver
        self._settings = ResidualForcingSettings()
        self._tolerance = 0.0
        self._fraction = self._settings.fraction
        self._retries_left = self._settings.max_qp_retries
        self._last_length = 0.0

    def restart(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._fraction = self._settings.fraction
        self._retries_left = self._settings.max_qp_retries
        self._last_length = 0.0

    def solve(self, approximation: QPApproximation, budget: Budget, *, in_full: bool, stop_on_stall: bool) -> QPResult:
        settings = self._settings
        tightest = max(settings.fraction * self._tolerance, settings.tightest_tolerance)
        tolerance = (self._tolerance or tightest) if in_full else tightest
        while True:
            callback = None if in_full else self._is_accurate_for(approximation.start)
            solution = self._qp_solver.solve(budget, tolerance, callback, stop_on_stall=stop_on_stall)
            if solution.termination not in (Termination.STALLED, Termination.EXHAUSTED):
                return solution
            is_nearly_solved = solution.residual < self._qp_solver.size().threshold(settings.nearly_solved)
            if is_nearly_solved and solution.termination is Termination.EXHAUSTED:
                return solution
            if not (is_nearly_solved and self._retries_left):
                return solution._replace(termination=Termination.STALLED)
            self._retries_left -= 1

    def is_exact(self, solution: QPResult) -> bool:
        return solution.termination.is_finished

    def is_negligible(self, step_residual: float, solution: QPResult) -> bool:
        settings = self._settings
        error = step_residual
        if self._last_length:
            error *= min(max(settings.rate_margin * step_residual / self._last_length, settings.least_error), 1.0)
        return error <= self._qp_solver.size().threshold(self._tolerance or settings.unresolved_step)

    def tighten(self) -> None:
        self._fraction /= self._settings.tightening

    def adapt(self, step: Step) -> None:
        self._last_length = step.length

    def _is_accurate_for(self, start: Array) -> Callback:
        qp = self._qp
        length = math.inf
        count = 0

        def is_accurate(residual: float) -> bool:
            nonlocal length, count
            if residual <= self._fraction * length or count % self._settings.measure_every == 0:
                distance = scaled_distance(qp.exchange, self._qp_solver.z, start, qp.scaling.variables)
                length = max(distance, self._qp_solver.last_size.threshold(self._tolerance))
            count += 1
            return residual <= self._fraction * length

        return is_accurate


@dataclass(frozen=True)
class ToleranceForcingSettings:
    loosest_tolerance: float = 1e-3  # a thousandth of the answer is enough to point the way from far off
    # Of the last step. The next step is shorter, so this is tighter than `ResidualForcingSettings.fraction`.
    fraction: float = 0.01
    tightest_tolerance: float = 1e-12  # rounding allows no more
    # A step within this many thresholds is the error of the solves themselves, whose residual understates it.
    negligible_steps: float = 20.0


class ToleranceForcing:
    """Solves each QP to a tolerance that is set by the step before it::

        tolerance_qp = max(tolerance, min(loosest_tolerance, fraction * |previous step| / size))

    This suits a problem in which the step's length costs many rounds. A method that `is_direct` is exact at once.
    """

    def __init__(self, qp_solver: QPSolver[Any], *, is_direct: bool) -> None:
        self._qp_solver = qp_solver
        self._is_direct = is_direct
        self._settings = ToleranceForcingSettings()
        self._tolerance = 0.0
        self._qp_tolerance = self._settings.loosest_tolerance

    def restart(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._qp_tolerance = max(self._settings.loosest_tolerance, tolerance)

    def solve(self, approximation: QPApproximation, budget: Budget, *, in_full: bool, stop_on_stall: bool) -> QPResult:
        if in_full:
            self.tighten()
        return self._qp_solver.solve(budget, self._qp_tolerance, stop_on_stall=stop_on_stall)

    def is_exact(self, solution: QPResult) -> bool:
        is_tight = self._is_direct or self._qp_tolerance <= max(self._tolerance, self._settings.tightest_tolerance)
        return solution.termination is Termination.SMALL_RESIDUAL and is_tight

    def is_negligible(self, step_residual: float, solution: QPResult) -> bool:
        tolerance = self._tolerance and max(self._tolerance, self._settings.tightest_tolerance)
        threshold = self._qp_solver.size().threshold(self._settings.negligible_steps * tolerance)
        return self.is_exact(solution) and step_residual <= threshold

    def tighten(self) -> None:
        self._qp_tolerance = max(self._tolerance, self._settings.tightest_tolerance)

    def adapt(self, step: Step) -> None:
        settings = self._settings
        wanted = min(settings.loosest_tolerance, settings.fraction * step.length / self._qp_solver.size().reference)
        self._qp_tolerance = max(self._tolerance, settings.tightest_tolerance, wanted)
