"""What a controller returns each sample."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array
from dmpc._results import Report


@dataclass(frozen=True, eq=False)
class Plan:
    """Inputs over the horizon, and the states that the coupled model predicts for them.

    Attributes
    ----------
    x : ndarray, N + 1 rows
    u : ndarray, N rows
    """

    x: Array
    u: Array

    def __repr__(self) -> str:
        return f"Plan({len(self.u)} stages of {self.x.shape[1]} states and {self.u.shape[1]} inputs)"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Decision(Report):
    """The input to apply now, and the truth about the plan behind it.

    Attributes
    ----------
    u : ndarray
        The input, finite and within its bounds whatever the status.
    plan : Plan
    cost, violation : float
        Of `plan`: its cost, and its largest violation of any hard constraint.
    stage_cost : float
        The part of `cost` that is paid at this sample.
    gap : float
        A certified bound on how far `cost` is above the optimum. Infinite where there is no certificate.
    slack : dict
        For each soft constraint, the plan's violation of it, with a row for each stage.
    applied : {"solver", "blend", "incumbent", "fallback"}
        Which plan this is: the solver's, the previous one shifted, one between the two, or a stand-in after failure.
    status : Status
    message : str
    iterations, rounds, reductions, bytes : int
    rollout_rounds : int
        With ``guard=False``, the rounds that only served to report `plan` and `gap`. The other counts leave them out.
    seconds : float
    residuals : ndarray
        The solver's residual after each iteration.
    traffic : mapping
        `rounds` and `bytes` for each (sender, receiver).
    """

    u: Array
    plan: Plan
    cost: float
    stage_cost: float
    violation: float
    gap: float
    slack: Mapping[str, Array]
    applied: str
    rollout_rounds: int = 0

    def __repr__(self) -> str:
        u = np.array2string(self.u, precision=4, threshold=8)
        return f"Decision(u={u}, cost {self.cost:.6g}, violation {self.violation:.2g}; {self._effort()})"
