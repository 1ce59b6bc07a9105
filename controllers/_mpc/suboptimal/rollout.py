"""Inputs rolled through the true coupled model, a stage and a round of messages at a time."""

from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp

from controllers._mpc.suboptimal.prestabilisation import PrestabilisingFeedback
from dmpc import _kernels
from dmpc._arrays import Array
from dmpc._comms import Exchange, Halo
from dmpc._ocp import OCP, NonlinearTerm, Role, Trajectory

RATE_ROUNDING = 1e-12  # an input that misses its limit on change by this fraction of it has only been rounded


class Rollout:
    """Call its methods inside `exchange.reliably()`. Only this group's columns of a result mean anything."""

    def __init__(self, ocp: OCP, exchange: Exchange) -> None:
        self._slices = ocp.slices
        self._exchange = exchange
        dynamics = ocp.linear_dynamics()
        is_own = exchange.is_local[ocp.constraints.agent[dynamics.line]]
        self._map = _kernels.StageMap(ocp.dynamics_matrix(dynamics[is_own]))
        self._terms = [term.members(exchange.is_local[term.agent]) for term in ocp.nonlinear if ocp.is_dynamics(term)]
        self._uncompiled: list[NonlinearTerm] = []  # the terms that `_map` lacks
        self._schemes: list[Hashable] = []  # of the terms, when `_map` was given them
        row, read, _ = ocp.dynamics_pattern
        self._halo = Halo.of_reads(exchange, ocp.constraints.agent[row], ocp.variables.agent[read], read)
        self._feedback = PrestabilisingFeedback(ocp, exchange, self._halo)
        self.update(ocp)
        _kernels.saturate(np.zeros((0, 0)), 0, self._lower, self._upper, self._lower)  # loaded now, not in a sample

    def update(self, ocp: OCP) -> None:
        """Take the inputs' new bounds."""
        self._lower, self._upper, self._max_change = _input_limits(ocp)
        self._has_rate_limits = bool(np.isfinite(self._max_change).any())
        self._set_law()

    def stabilise(self, dynamics: sp.csr_array, scale: Array) -> None:
        """Choose the feedback toward the target, for these [A B] and these scales of the stage variables."""
        self._feedback.design(dynamics, scale)
        self._set_law()

    def __call__(self, *targets: Trajectory) -> list[Trajectory]:
        """For each target: its parameters, its inputs made admissible, and the states that follow from them.

        All the plans travel in the same messages.
        """
        self._follow_schemes()
        plans = [target.copy() for target in targets]
        for plan in plans:
            self.saturate(plan)
        horizon = len(plans[0].stages) - 1
        if self._exchange.is_shared_memory and not self._uncompiled:
            for plan, target in zip(plans, targets, strict=True):
                self._map.roll_out(plan.stages, target.stages, plan.u_prev, self._law)
            self._halo.count_updates(horizon, len(plans))
            self._feedback.count_messages(horizon - 1, len(plans))
            return plans

        x, u = self._slices.x, self._slices.u
        for k in range(horizon):
            stages = np.array([plan.stages[k] for plan in plans])
            errors = stages[:, x] - [target.stages[k, x] for target in targets]
            if k > 0:
                self._feedback.share_errors(errors.T)
            for plan, stage, error in zip(plans, stages, errors, strict=True):
                self._law.apply(stage, error * (k > 0), plan.stages[k - 1, u] if k else plan.u_prev)
            self._halo.update(stages.T)
            for plan, stage in zip(plans, stages, strict=True):
                plan.stages[k] = stage
                plan.stages[k + 1, x] = self._next_state(stage)
        return plans

    def defects(self, trajectory: Trajectory) -> Array:
        """By how much each state misses its equation, with a row for each stage from 1 on."""
        return np.array([self.next_state(stage) for stage in trajectory.stages[:-1]]) - trajectory.x[1:]

    def saturate(self, trajectory: Trajectory) -> None:
        """Put the inputs within their bounds."""
        _kernels.saturate(trajectory.stages[:-1], self._slices.u.start, self._lower, self._upper, trajectory.u_prev)

    def next_state(self, stage: Array) -> Array:
        """One round: from the stage variables of one stage."""
        self._halo.update(stage)
        self._follow_schemes()
        return self._next_state(stage)

    def out_of_reach(self, previous_input: Array) -> tuple[int, float] | None:
        """An input that cannot get from its previous value to its bounds in one sample, and by how much."""
        if not self._has_rate_limits:
            return None
        violation = np.maximum(self._lower - previous_input, previous_input - self._upper) - self._max_change
        worst = int(violation.argmax())
        return (worst, violation[worst]) if violation[worst] > RATE_ROUNDING * self._max_change[worst] else None

    def _next_state(self, stage: Array) -> Array:
        state = self._map(stage)
        for term in self._uncompiled:
            values = term.function.values(np.hstack([stage[term.arguments], term.constants]))
            state[term.row[:, None] + np.arange(term.function.size)] += values
        return state

    def _set_law(self) -> None:
        self._law = _kernels.InputLaw(self._lower, self._upper, self._max_change, self._feedback.gain)

    def _follow_schemes(self) -> None:
        schemes: list[Hashable] = [term.function.scheme for term in self._terms]
        if schemes == self._schemes:
            return
        self._schemes = schemes
        self._uncompiled = []
        compiled = []
        for term in self._terms:
            if (program := term.function.program) is None:
                self._uncompiled.append(term)
            else:
                compiled.append(
                    _kernels.StageTerm(*program, term.arguments, term.constants, term.row, term.function.size)
                )
        self._map.set_terms(compiled)


def _input_limits(ocp: OCP) -> tuple[Array, Array, Array]:
    """The hard bounds, and the hard limits on change."""
    inputs = ocp.variables[ocp.slices.u]
    constraints = ocp.constraints
    is_hard_rate = (constraints.role == Role.RATE) & constraints.is_hard
    changes = ocp.coefficients[(ocp.coefficients.shift < 0) & is_hard_rate[ocp.coefficients.line]]
    max_change = np.full(len(inputs), np.inf)
    max_change[changes.variable - ocp.slices.u.start] = constraints.upper[changes.line]
    return inputs.lower, inputs.upper, max_change
