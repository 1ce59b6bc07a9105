"""Where the integration schemes are checked: at the plant's state, and at a few stages of the plan ahead of it."""

from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Indices
from dmpc._ocp import Trajectory
from dmpc._shooting.multiple_shooting import MultipleShooting
from dmpc._shooting.scaling import Scales
from dmpc._shooting.sparsity import TermInstances


@dataclass(frozen=True)
class CalibrationSettings:
    stages: int = 4  # spread evenly from the first to the last; each costs about six evaluations
    # Feedback mends the later stages' errors in time, so they may be this many times larger. Unchecked, they would let
    # the plan run into a stiff region, and the plant be on its way there before the scheme was refined.
    later_leeway: float = 100.0


SETTINGS = CalibrationSettings()


class Calibration:
    def __init__(self, shooting: MultipleShooting) -> None:
        self._exchange = shooting.exchange
        horizon = shooting.ocp.horizon
        stages = np.unique(np.linspace(0, horizon - 1, SETTINGS.stages).astype(np.int64))
        dynamics = [term for term in shooting.terms if term.is_dynamics]
        self._terms = [_CheckedLines(shooting, term, np.flatnonzero(np.isin(term.stage, stages))) for term in dynamics]

    def __call__(self, trajectory: Trajectory, scales: Scales, *, is_plan: bool, real_time: bool) -> None:
        """Unless the trajectory `is_plan`, its later stages are only a guess, and stage 0 stands in for them."""
        for lines in self._terms:
            arguments = trajectory.values.take(lines.ids if is_plan else lines.first_ids)
            points = np.concatenate([arguments, lines.constants], axis=1)
            scale = scales.variables.take(lines.states)
            lines.function.calibrate(points, scale, self._exchange.max, real_time=real_time, leeway=lines.leeway)


class _CheckedLines:
    """Of one term, whose members each have a line for every stage."""

    def __init__(self, shooting: MultipleShooting, term: TermInstances, lines: Indices) -> None:
        self.function = term.function
        self.ids = term.ids[lines]
        self.first_ids = term.ids[lines - term.stage[lines]]
        self.constants = term.constants[lines]
        self.states = shooting.constraint[term.rows[lines]]
        self.leeway = np.where(term.stage[lines, None] > 0, SETTINGS.later_leeway, 1.0)
