"""A method kept ready for a sequence of related QPs: `update`, `warm_start` and `solve`."""

from __future__ import annotations

import math
from typing import Any, Generic, NamedTuple

import numpy as np

from dmpc._arrays import Array
from dmpc._qp.distributed import DistributedQP
from dmpc._qp.driver import Callback, Driver, Monitor
from dmpc._qp.messages import gather_reports
from dmpc._qp.method import Iteration, QPType, Solver
from dmpc._qp.reserve import Reserve
from dmpc._qp.successors import Successors
from dmpc._qp.termination import Budget, IterateSize, Termination


class QPResult(NamedTuple):
    """Where a solve stands. The arrays are this group's part, and everything else is the same in all groups."""

    termination: Termination
    variables: Array  # in the user's units
    multipliers: Array  # the Lagrange multipliers of the rows, in the user's units
    z: Array  # the scaled iterate
    residual: float  # in scaled units
    failure: str  # which agents' own QPs have no answer, if any
    dual_point: tuple[Array, Array] | None  # the method's `answered`, if it gives that


class QPSolver(Generic[QPType]):
    """It takes and gives the user's units, and keeps its iterate as the warm start of the next solve.

    `solve` resumes the last solve if neither the data nor the iterate has been changed since, and otherwise begins
    a new one. `monitor` sees every scaled iterate. A `reserve` method takes over from one that is stuck or slow, until
    the next `shift` or `reset`.
    """

    def __init__(
        self, method: Solver, qp: QPType, monitor: Monitor | None = None, reserve: Solver | None = None
    ) -> None:
        self._qp = qp
        self._monitor = monitor
        self._first_driver = self._driver = Driver(method.build(qp), monitor)
        self._reserve = Reserve(reserve, qp)
        self._reserve_driver: Driver | None = None  # built when it is first needed
        self._is_started = False
        self._residual = math.inf
        self._unscaled: tuple[Array, Array] | None = None
        if qp.has_matrices:
            self._refresh()
        self._iteration.z, self._iteration.prices = qp.cold_start()

    def update(self, matrices: Any = None, vectors: Any = None) -> None:
        """Change the QP's values. New matrices need new vectors, now or later. The warm start follows the scaling."""
        qp = self._qp
        iteration = self._iteration
        if matrices is not None:
            old_variable_unit, old_row_unit = qp.units
            qp.set_matrices(matrices)
            variable_unit, row_unit = qp.units
            # The old scaling may be that of a solve that overflowed.
            if variable_unit is not old_variable_unit:
                iteration.z = _finite(iteration.z * old_variable_unit) / variable_unit
            iteration.prices = _finite(iteration.prices / old_row_unit) * row_unit
        if vectors is not None:
            qp.set_vectors(vectors)
        if matrices is not None:
            self._refresh()
        self._restart()

    def warm_start(self, variables: Array | None = None, multipliers: Array | None = None) -> None:
        """Replace the primal iterate, the dual one, or both."""
        if variables is not None:
            self._iteration.z = self._qp.scaled_variables(variables)
        if multipliers is not None:
            self._iteration.prices = self._qp.scaled_multipliers(multipliers)
        self._restart()

    def shift(self: QPSolver[DistributedQP], successors: Successors) -> None:
        """Move the warm start along by a stage: the variables, the multipliers and the active sets."""
        self._hand_over(self._first_driver)
        iteration = self._iteration
        variable_unit, row_unit = self._qp.units
        iteration.z = (iteration.z * variable_unit).take(successors.variables) / variable_unit
        iteration.prices = (iteration.prices / row_unit).take(successors.coupling_rows) * row_unit
        iteration.shift(successors)
        self._qp.shift_active_sets(successors)
        self._restart()

    def reset(self) -> None:
        """Drop the warm start, and whatever the method has learnt."""
        self._driver = self._first_driver
        iteration = self._iteration
        iteration.z, iteration.prices = map(np.zeros_like, self._qp.cold_start())
        iteration.reset()
        self._qp.reset()
        self._driver.reset()
        self._restart()

    def solve(
        self, budget: Budget, tolerance: float, callback: Callback | None = None, *, stop_on_stall: bool = False
    ) -> QPResult:
        """Iterate at least once, and until the tolerance is met, the budget is spent or the callback returns True."""
        if self._driver is not self._first_driver or not tolerance:
            return self._run(budget, tolerance, callback, stop_on_stall)

        while True:
            first = self._run(budget, tolerance, callback, stop_on_stall, self._reserve.patience(budget))
            is_paused = first.termination is Termination.IN_PROGRESS
            is_slow = is_paused or first.termination is Termination.STALLED
            if not (is_slow or first.termination.is_failure):
                return first
            if is_slow and self._reserve.is_premature(budget, is_stalled=not is_paused):
                continue
            if self.escalate(budget):
                break
            if not is_paused:
                return first

        result = self._run(budget, tolerance, callback, stop_on_stall)
        if result.termination is Termination.BUDGET and first.residual < result.residual:
            self._driver = self._first_driver  # the reserve had too little time to catch up
            self._restart()
            return first._replace(termination=Termination.BUDGET, dual_point=None)
        return result

    def escalate(self, budget: Budget) -> bool:
        """Have the reserve method take over, if there is one and the budget has room. Returns whether it has."""
        if self._driver is not self._first_driver or not self._reserve.is_available(budget):
            return False
        self.prepare_reserve()
        self._hand_over(self._reserve_driver or self._first_driver)
        return True

    def prepare_reserve(self) -> None:
        """Build the reserve method now, if there is one, so that no later solve pays for it."""
        if self._reserve_driver is None and (method := self._reserve.method) is not None:
            self._reserve_driver = Driver(method.build(self._qp), self._monitor)
            with self._qp.exchange.reliably():
                self._reserve_driver.iteration.refresh()

    def result(self, termination: Termination = Termination.IN_PROGRESS, residual: float | None = None) -> QPResult:
        """The present iterate. A callback may ask for it too, and gives the `residual` that it was called with."""
        qp = self._qp
        iteration = self._iteration
        self._unscaled = None
        has_failed = termination is Termination.LOCAL_QP_FAILED
        return QPResult(
            termination,
            *self.iterate,
            iteration.z,
            self._residual if residual is None else residual,
            gather_reports(qp.exchange, qp.local_failure) if has_failed else "",
            iteration.answered if self._is_started else None,
        )

    @property
    def iterate(self) -> tuple[Array, Array]:
        """The variables and the multipliers, as `warm_start` takes them. Right after a result they cost nothing.

        The multipliers of local constraints are no part of a warm start, and are zero until the next solve.
        """
        if self._unscaled is None:
            qp = self._qp
            self._unscaled = qp.unscaled_variables(self._iteration.z), qp.unscaled_multipliers(self._iteration.prices)
        return self._unscaled

    @property
    def z(self) -> Array:
        """The present iterate in scaled units."""
        return self._iteration.z

    def size(self) -> IterateSize:
        """What a tolerance is relative to at the present iterate. It takes a reduction, unless it is known."""
        return self._driver.measure()

    @property
    def last_size(self) -> IterateSize:
        """The size of the iterate that was last measured, at no cost in messages."""
        return self._driver.size

    @property
    def _iteration(self) -> Iteration[Any]:
        return self._driver.iteration

    def _run(
        self,
        budget: Budget,
        tolerance: float,
        callback: Callback | None,
        stop_on_stall: bool,
        pause_at: float = math.inf,
    ) -> QPResult:
        """With the method whose turn it is."""
        if not self._is_started:
            self._driver.start()
            self._is_started = True
        self._unscaled = None
        termination = self._driver.run(budget, tolerance, callback, stop_on_stall, pause_at)
        self._residual = budget.residuals[-1]
        if termination is Termination.SMALL_RESIDUAL:
            self._qp.complete_multipliers(self._iteration.z, self._iteration.prices)
        return self.result(termination)

    def _hand_over(self, driver: Driver) -> None:
        """Go on with this driver's method, from the present iterate."""
        if driver is not self._driver:
            driver.iteration.z, driver.iteration.prices = _finite(self._iteration.z), _finite(self._iteration.prices)
            driver.size = self._driver.size
            self._driver = driver
            self._restart()

    def _restart(self) -> None:
        self._is_started = False
        self._residual = math.inf
        self._unscaled = None
        self._qp.discard_local_solution()
        self._driver.invalidate()

    def _refresh(self) -> None:
        with self._qp.exchange.reliably():
            for driver in filter(None, (self._first_driver, self._reserve_driver)):
                driver.iteration.refresh()
        self._qp.prepare()


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
