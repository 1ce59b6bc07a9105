"""When an iteration ends: its budget, the size that its tolerance is relative to, and the reason that it gives."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, Mask
from dmpc._comms import Exchange
from dmpc._status import Stop


class Termination(enum.Enum):
    """Why a QP or NLP solver returned."""

    IN_PROGRESS = enum.auto()  # it has not: this is what a callback sees
    SMALL_RESIDUAL = enum.auto()  # the solver's own test is met; the `Verdict` says whether the answer bears it out
    EXHAUSTED = enum.auto()  # the method can get no closer, because of rounding or because there is no answer
    BUDGET = enum.auto()  # the iterations, linearisations or seconds that the caller allowed are spent
    CALLBACK = enum.auto()  # the caller's callback asked for the end
    STALLED = enum.auto()  # the residual has stopped falling, which is how infeasibility shows
    LOCAL_QP_FAILED = enum.auto()  # an agent's own QP is infeasible or unbounded
    NO_OPTIMUM = enum.auto()  # the method has gone as far as it can, and the verdict finds it nowhere near an answer
    NOT_FINITE = enum.auto()  # the iterates, or the model at them
    LINE_SEARCH_FAILED = enum.auto()  # no SQP step lowers the merit function
    SQP_LIMIT = enum.auto()  # SQP has reached its own limit on linearisations

    @property
    def is_failure(self) -> bool:
        """Whether the iterate is of no use."""
        return self in (Termination.LOCAL_QP_FAILED, Termination.NO_OPTIMUM, Termination.NOT_FINITE)

    @property
    def is_finished(self) -> bool:
        """Whether the solver offers its iterate as the answer."""
        return self is Termination.SMALL_RESIDUAL or self is Termination.EXHAUSTED


class Budget:
    """The iterations and time of one sample, shared by all the solves within it.

    Attributes
    ----------
    deadline : float
        On the exchange's clock.
    is_cap : bool
        Whether `limit` is the method's own cap, and not the user's choice.
    is_late : bool
        Whether the deadline has passed. All groups agree on it.
    is_cut_short : bool
        Whether it passed within an agent's own solve, so that the last iteration is unfinished.
    residuals : list of float
        The network's residual after each iteration so far.
    """

    def __init__(self, iterations: float, deadline: float = math.inf, *, is_cap: bool = False) -> None:
        self.limit = iterations
        self.is_cap = is_cap
        self.deadline = deadline
        self.is_late = False
        self.is_cut_short = False
        self.residuals: list[float] = []

    @classmethod
    def of(cls, stop: Stop, iteration_cap: int, began: float) -> Budget:
        """What `stop` allows from the time `began`. The method's cap holds where it sets no budget."""
        iterations = stop.iterations or (iteration_cap if stop.seconds is None else math.inf)
        return cls(iterations, began + (stop.seconds or math.inf), is_cap=stop.iterations is None)

    @property
    def used(self) -> int:
        return len(self.residuals)

    @property
    def is_spent(self) -> bool:
        return self.is_late or len(self.residuals) >= self.limit


@dataclass(frozen=True)
class ToleranceSettings:
    """The floors that keep a relative tolerance within reach."""

    # An answer counts as at least this fraction of the largest variable, and that as at least this fraction of what
    # it was when the solve began. Without it an answer of zero would have nothing to be small beside.
    least_relative_size: float = 1e-3
    # A few hundred roundings of the largest variable: no residual can be told from zero below it.
    rounding: float = 1e-13
    # Times the kernel's usual tolerance this is 1e-14, which is about all that double precision can give.
    least_local_tolerance_factor: float = 1e-4


TOLERANCE = ToleranceSettings()


class IterateSize(NamedTuple):
    """The size of an iterate over the whole network, in scaled units."""

    reference: float = 0.0  # what a tolerance is relative to
    magnitude: float = 0.0  # of the largest variable, which sets the level of rounding
    initial: float = 0.0  # the first magnitude other than zero that was seen in this solve

    def threshold(self, tolerance: float) -> float:
        """The residual that meets this relative tolerance."""
        return max(tolerance * self.reference, TOLERANCE.rounding * self.magnitude)

    def at_most(self, magnitude: float) -> IterateSize:
        return IterateSize(min(self.reference, magnitude), min(self.magnitude, magnitude), self.initial)

    @property
    def has_vanished(self) -> bool:
        """Whether the iterate has become too small, beside what it was when the solve began, to have a size."""
        return self.magnitude <= TOLERANCE.least_relative_size * self.initial

    @property
    def local_tolerance_factor(self) -> float:
        """Below one where signals lie far from zero for their ranges, so that the agents' QPs need more digits."""
        usual = TOLERANCE.least_relative_size * self.magnitude
        if self.reference < usual:
            return max(TOLERANCE.least_local_tolerance_factor, self.reference / usual)
        return 1.0


def measure_iterate(exchange: Exchange, z: Array, is_priority: Mask, narrowest: float, initial: float) -> IterateSize:
    """One reduction: the size of the priority variables, or the `narrowest` range between bounds if that is less."""
    priority, overall, negated_range = exchange.max(*_kernels.max_norms(z, is_priority), -narrowest)
    initial = initial or overall
    magnitude = max(overall, TOLERANCE.least_relative_size * initial)
    reference = min(max(priority, TOLERANCE.least_relative_size * magnitude), -negated_range)
    return IterateSize(reference, magnitude, initial)


def narrowest_range(lower: Array, upper: Array) -> float:
    """The least distance between two bounds that do not coincide."""
    width = upper - lower
    return float(np.where(width > 0, width, np.inf).min(initial=np.inf))
