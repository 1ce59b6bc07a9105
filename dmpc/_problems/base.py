"""What `solve` needs of a structured problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from dmpc._arrays import Array
from dmpc._comms import Comms
from dmpc._methods import Formulations
from dmpc._qp import Errors, IterateSize, QPResult


class Answer(NamedTuple):
    """As the fields of a `Solution`."""

    x: Array
    cost: float
    violation: float


class StructuredProblem(Protocol):
    """The checked data behind a public problem class. Each `qp` is one that its `formulations` built.

    The whole answer is read in every group, by messages that are not counted.
    """

    @property
    def parts(self) -> Mapping[str, int | slice]:
        """Where each agent's part of `x` lies."""

    def formulations(self, comms: Comms | None) -> Formulations: ...

    def answer(self, qp: Any, z: Array) -> Answer:
        """What a scaled iterate stands for."""

    def prices(self, qp: Any, result: QPResult) -> Array:
        """The Lagrange multipliers of the user's coupling constraints."""

    def errors(self, qp: Any, result: QPResult, size: IterateSize, tolerance: float) -> Errors:
        """Check a result's iterate. These messages are counted."""

    def conflict(self, qp: Any, result: QPResult, tolerance: float) -> str:
        """Which constraints cannot be met, and by how much. Empty if all can, or if that cannot be told."""


def largest_violation(values: Array, lower: Array, upper: Array) -> float:
    return float(np.maximum(lower - values, values - upper).max(initial=0.0))
