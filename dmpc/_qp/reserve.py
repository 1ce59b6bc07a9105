"""When a second method takes over from one that is stuck or slow."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dmpc._qp.method import Solver
from dmpc._qp.termination import Budget


@dataclass(frozen=True)
class ReserveSettings:
    # The iterations that the reserve usually needs, and twice as many must be left of a budget for it to take over.
    iterations: int = 20
    # The first method always gets this many. On a small problem the reserve's fixed costs come to about as much.
    least_patience: int = 400
    # A stalled method has not halved its residual in half its iterations, so it needs about this many times as many.
    stalled_outlook: float = 10.0


SETTINGS = ReserveSettings()


class Reserve:
    """The first method goes on until it has spent what the reserve would need, so at most half of the work is wasted.

    Work is counted and not timed, so the choice is the same on every machine and in every group. Nothing is worked out
    until the first method has had `least_patience` iterations, or is stuck.
    """

    def __init__(self, method: Solver | None, qp: Any) -> None:
        self._method = method
        self._qp = qp
        self._patience: float = math.inf if method is None else SETTINGS.least_patience

    @cached_property
    def method(self) -> Solver | None:
        """The reserve, unless it refuses the problem."""
        if self._method is None or self._method.refusal(self._qp) is not None:
            self._patience = math.inf
            return None
        self._patience = max(self._patience, SETTINGS.iterations * self._method.iteration_cost(self._qp))
        return self._method

    def patience(self, budget: Budget) -> float:
        """The count of a budget's iterations at which to ask `is_premature`."""
        return self._patience if self._has_room(budget, max(self._patience, budget.used + 1)) else math.inf

    def is_premature(self, budget: Budget, *, is_stalled: bool) -> bool:
        """Whether the reserve could take over, but the first method is still expected to be cheaper."""
        outlook = SETTINGS.stalled_outlook if is_stalled else 1.0
        return self.is_available(budget) and outlook * budget.used < self._patience

    def is_available(self, budget: Budget) -> bool:
        return self._has_room(budget, budget.used) and self.method is not None

    def _has_room(self, budget: Budget, used: float) -> bool:
        return not budget.is_late and used + 2 * SETTINGS.iterations <= budget.limit
