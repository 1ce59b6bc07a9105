"""What the user is told when offset-free tracking does not meet the reference."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers._mpc.problem import MPCProblem
from controllers._mpc.target_goals import Goals
from controllers._mpc.target_solver import Target
from dmpc._arrays import Array, Mask
from dmpc._ocp import states_followed_by
from dmpc._qp import Termination

LISTED_SIGNALS = 3


@dataclass(frozen=True)
class MonitorSettings:
    """When an error counts as a lasting offset."""

    tolerances: float = 10.0  # how many times it exceeds what counts as met, since the plan has an error of its own
    change: float = 1e-3  # the fraction by which it may still change. Only a plant too slow to control changes less.
    horizons: int = 2  # for how long: more than any dead time that the controller can handle
    least_samples: int = 20


SETTINGS = MonitorSettings()


class TargetReport(NamedTuple):
    topic: str | None  # on which to warn once; None for what the user has asked for
    message: str
    is_found: bool  # whether the plan aims at the steady state that it should


class TargetMonitor:
    def __init__(self, problem: MPCProblem) -> None:
        model = problem.model
        self._signals = states_followed_by(model, model.inputs, model.outputs)
        self._patience = max(SETTINGS.least_samples, SETTINGS.horizons * problem.ocp.horizon)
        self.reset()

    def reset(self) -> None:
        self._lasting_error = np.zeros(self._signals.size)
        self._samples = np.zeros(self._signals.size, dtype=np.int64)  # for which each has lasted

    def report(
        self, goals: Goals, target: Target, references: Array, error: Array, tolerance: Array
    ) -> TargetReport | None:
        """`error` is that of the plant now."""
        has_lasted = np.abs(error - self._lasting_error) <= SETTINGS.change * np.abs(error)
        self._lasting_error = np.where(has_lasted, self._lasting_error, error)
        self._samples = (self._samples + 1) * has_lasted
        if target.stage is None or target.termination is not Termination.SMALL_RESIDUAL:
            return _not_found(target)

        steady = goals.tracking.signals(target.stage)
        is_missed = goals.is_promised & ~(np.abs(steady - references) <= tolerance)
        if is_missed.any():
            message = (
                "offset_free found no steady state that meets the reference, and aims at the nearest, with "
                f"{self._listing(is_missed, steady, references)}. Name no more signals than the inputs can hold, or "
                "widen the bounds and constraints."
            )
            if not goals.tracking.ocp.is_linear:
                message += " The search is local, so another first state may lead to one."
            return TargetReport("target out of reach", message, is_found=True)

        is_offset = (self._samples >= self._patience) & (np.abs(error) > SETTINGS.tolerances * tolerance)
        if (is_offset & goals.is_promised).any():
            message = (
                f"offset_free has a steady state that meets the reference, but for {self._patience} samples the plant "
                f"has stayed with {self._listing(is_offset & goals.is_promised, references + error, references)}. "
                "Weigh that in Q if it does not settle by itself, and have no stage_cost that draws it elsewhere."
            )
            return TargetReport("lasting offset", message, is_found=True)
        return None

    def _listing(self, signals: Mask, values: Array, references: Array) -> str:
        which = np.flatnonzero(signals)
        labels = self._signals.labels
        parts = [f"{labels[k]} at {values[k]:.6g} for {references[k]:.6g}" for k in which[:LISTED_SIGNALS]]
        return ", ".join(parts) + (f" and {len(which) - len(parts)} more" if len(which) > len(parts) else "")


def _not_found(target: Target) -> TargetReport:
    budget = target.budget
    if budget.is_late and target.stage is not None:
        message = "offset_free ran out of time before it found its steady state, and goes on in the next sample."
        return TargetReport(None, message, is_found=False)
    if target.termination is Termination.NOT_FINITE:
        reason = "the model is not finite on the way to it; bound the signals to where it is"
    elif target.stage is None:
        reason = "the search met bounds and constraints that allow none; widen them, or make them soft"
    else:
        reason = (
            f"the search ended unfinished after {budget.used} iterations. If that lasts, the bounds and constraints "
            "may allow none; widen them, or make them soft"
        )
    stand_in = "its last one, if any" if target.stage is None else "the point that it has reached"
    message = f"offset_free did not find a steady state, and aims at {stand_in}: {reason}."
    return TargetReport("target not found", message, is_found=False)
