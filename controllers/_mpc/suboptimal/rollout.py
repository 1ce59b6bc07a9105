"""Inputs rolled through the true coupled model, a stage and a round of messages at a time."""

import numpy as np
import scipy.sparse as sp

from controllers._mpc.suboptimal.prestabilisation import PrestabilisingFeedback
from dmpc import _kernels
from dmpc._arrays import Array
from dmpc._comms import Exchange, Halo
from dmpc._ocp import OCP, Role, Trajectory

RATE_ROUNDING = 1e-12  # an input that misses its limit on change by this fraction of it has only been rounded


class Rollout:
    """Call its methods inside `exchange.reliably()`. Only this group's columns of a result mean anything."""

    def __init__(self, ocp: OCP, exchange: Exchange) -> None:
        self._slices = ocp.slices
        dynamics = ocp.linear_dynamics()
        is_own = exchange.is_local[ocp.constraints.agent[dynamics.line]]
        self._linear_part = _kernels.BlockedCSR(ocp.dynamics_matrix(dynamics[is_own]))
        self._terms = [term.members(exchange.is_local[term.agent]) for term in ocp.nonlinear if ocp.is_dynamics(term)]
        row, read, _ = ocp.dynamics_pattern
        self._halo = Halo.of_reads(exchange, ocp.constraints.agent[row], ocp.variables.agent[read], read)
        self._feedback = PrestabilisingFeedback(ocp, exchange, self._halo)
        self._lower, self._upper, self._max_change = _input_limits(ocp)
        _kernels.saturate(np.zeros((0, 0)), 0, self._lower, self._upper, self._lower)  # loaded now, not in a sample

    def update(self, ocp: OCP) -> None:
        """Take the inputs' new bounds."""
        self._lower, self._upper, self._max_change = _input_limits(ocp)

    def stabilise(self, dynamics: sp.csr_array, scale: Array) -> None:
        """Choose the feedback toward the target, for these [A B] and these scales of the stage variables."""
        self._feedback.design(dynamics, scale)

    def __call__(self, target: Trajectory) -> Trajectory:
        """The target's parameters, its inputs made admissible, and the states that follow from them."""
        x, u = self._slices.x, self._slices.u
        plan = target.copy()
        stages = plan.stages
        previous_input = plan.u_prev
        self.saturate(plan)

        has_feedback = self._feedback.is_active
        if self._halo.exchange.is_shared_memory and not (self._terms or has_feedback) and self._max_change is None:
            self._linear_part.roll_out(stages)
            self._halo.count_updates(len(stages) - 1)
            return plan

        for k, stage in enumerate(stages[:-1]):
            if has_feedback and k > 0:
                correction = self._feedback.correction(stage[x] - target.stages[k, x])
                stage[u] = np.clip(stage[u] + np.nan_to_num(correction, posinf=0, neginf=0), self._lower, self._upper)
            if self._max_change is not None:  # the bounds prevail where both cannot be kept
                reachable = np.clip(stage[u], previous_input - self._max_change, previous_input + self._max_change)
                stage[u] = np.clip(reachable, self._lower, self._upper)
                previous_input = stage[u]
            stages[k + 1, x] = self.next_state(stage)
        return plan

    def defects(self, trajectory: Trajectory) -> Array:
        """By how much each state misses its equation, with a row for each stage from 1 on."""
        return np.array([self.next_state(stage) for stage in trajectory.stages[:-1]]) - trajectory.x[1:]

    def saturate(self, trajectory: Trajectory) -> None:
        """Put the inputs within their bounds."""
        _kernels.saturate(trajectory.stages[:-1], self._slices.u.start, self._lower, self._upper, trajectory.u_prev)

    def next_state(self, stage: Array) -> Array:
        """One round: from the stage variables of one stage."""
        self._halo.update(stage)
        state = self._linear_part.times(stage)
        for term in self._terms:
            values = term.function.values(np.hstack([stage[term.arguments], term.constants]))
            state[term.row[:, None] + np.arange(term.function.size)] += values
        return state

    def out_of_reach(self, previous_input: Array) -> tuple[int, float] | None:
        """An input that cannot get from its previous value to its bounds in one sample, and by how much."""
        if self._max_change is None:
            return None
        violation = np.maximum(self._lower - previous_input, previous_input - self._upper) - self._max_change
        worst = int(violation.argmax())
        return (worst, violation[worst]) if violation[worst] > RATE_ROUNDING * self._max_change[worst] else None


def _input_limits(ocp: OCP) -> tuple[Array, Array, Array | None]:
    """The hard bounds, and the hard limits on change if there are any."""
    inputs = ocp.variables[ocp.slices.u]
    constraints = ocp.constraints
    is_hard_rate = (constraints.role == Role.RATE) & constraints.is_hard
    changes = ocp.coefficients[(ocp.coefficients.shift < 0) & is_hard_rate[ocp.coefficients.line]]
    if not len(changes):
        return inputs.lower, inputs.upper, None
    max_change = np.full(len(inputs), np.inf)
    max_change[changes.variable - ocp.slices.u.start] = constraints.upper[changes.line]
    return inputs.lower, inputs.upper, max_change
