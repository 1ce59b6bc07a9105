"""The fast gradient method on the inputs alone, with the states found by simulation."""

from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array, finite, largest, or_infinite
from dmpc._methods.coupled_constraints.reduced_gradient.simulation import Simulation
from dmpc._methods.work import WORK, relative_time
from dmpc._qp import DistributedQP, Iteration, ProblemClass, Solver, Successors


@dataclass(frozen=True)
class ReducedGradientSettings:
    # The penalty on a violated constraint, in scaled units. A larger one shortens every step once any is violated,
    # and a smaller one needs more updates of the multipliers.
    rho: float = 3.0
    # The multipliers are updated once the gradient is this fraction of the change that they would make, over rho.
    inner_tolerance: float = 0.5
    # L is raised to this multiple of any curvature that exceeds it. The first that is seen understates the largest.
    lipschitz_margin: float = 1.3
    lipschitz_decay: float = 0.9  # with each solve, since the steepest direction may have come to lie on a bound


SETTINGS = ReducedGradientSettings()


@dataclass(frozen=True)
class ReducedGradient(Solver):
    """Single shooting: Nesterov's fast gradient method on the inputs, with the gradient from an adjoint simulation::

        x = the states that follow from the inputs v                      a round for each stage, forward in time
        g = the gradient in v of  f(x, v) + rho dist(A z + y / rho)^2 / 2    and one for each stage, backward
        u_next = clip(v - g / L),     v = u_next + momentum (u_next - u)

    Every iterate obeys the dynamics, so tight coupling through them costs no iterations, and an iteration solves no
    QP. The other constraints, A z within bounds, are met by the method of multipliers: y is updated whenever g has
    become small. That is slow where many of them are active, and so is the whole method on an unstable plant.

    See Richter, Jones and Morari (2012), and O'Donoghue and Candes (2015) for the restart of the momentum.
    """

    name = "reduced_gradient"
    problem_classes = (ProblemClass.COUPLED_CONSTRAINTS,)

    @property
    def tolerates_loss(self) -> bool:
        return True

    def refusal(self, group: DistributedQP) -> str | None:
        is_dynamics = group.structure.state_of_row >= 0
        has_dynamics, has_others = group.exchange.max(
            is_dynamics.any(), (group.structure.equality & ~is_dynamics).any()
        )
        if has_others or not has_dynamics:
            return "it needs a control problem whose costs are not coupled, and whose only equalities are the dynamics"
        return None

    def iteration_cost(self, group: DistributedQP) -> float:
        return relative_time(group, WORK.reduced_gradient)

    def build(self, group: DistributedQP) -> Iteration[DistributedQP]:
        return _Iteration(group)


class _Iteration(Iteration[DistributedQP]):
    """The *free* variables are the inputs and any slacks. The *limits* are the bounds on the states, and all the rows
    but the dynamics. Vectors of limits have an entry for each variable, local constraint and coupling constraint."""

    u: Array  # the free variables
    v: Array  # and where the momentum takes them
    count: int  # of the iterations since the momentum was restarted
    _last: tuple[Array, Array] | None  # the last v and its gradient, unless the multipliers have changed since

    def __init__(self, group: DistributedQP) -> None:
        super().__init__(group)
        self._simulation = Simulation(group)
        self._free = np.setdiff1d(np.arange(group.size), self._simulation.states)
        self._row_order = np.append(group.local.rows, group.coupling.rows)
        self._is_dynamics = group.structure.state_of_row[self._row_order] >= 0
        self._has_rows = bool(group.exchange.max(not self._is_dynamics.all())[0])
        self._costates = np.zeros(group.size)
        self.reset()

    def refresh(self) -> None:
        self._simulation.refresh()
        if self.group.is_rescaled:
            self.understatement = self.group.conditioning()

    def reset(self) -> None:
        self.lipschitz = 1.0
        self.y = np.zeros(self.group.size + len(self._row_order))

    def shift_memory(self, successors: Successors) -> None:
        self.y = self.y.take(successors.variables_and_rows)

    def start(self) -> None:
        group = self.group
        self._bounds = group.lower[self._free], group.upper[self._free]
        row_bounds = np.empty(len(self._row_order))
        row_bounds[self._row_order] = np.append(group.local_lower, group.row_lower)
        self._simulation.set_bounds(row_bounds)

        lower = np.concatenate([group.lower, group.local_lower, group.row_lower])
        upper = np.concatenate([group.upper, group.local_upper, group.row_upper])
        is_limit = np.append(np.isfinite(lower[: group.size]) | np.isfinite(upper[: group.size]), ~self._is_dynamics)
        is_limit[self._free] = False
        self._limits = np.flatnonzero(is_limit)
        self._limit_bounds = lower[self._limits], upper[self._limits]
        self.y = self._next_y = finite(self.y) * is_limit

        self.u = self.v = np.clip(finite(self.z[self._free]), *self._bounds)
        self.lipschitz = max(1.0, SETTINGS.lipschitz_decay * self.lipschitz)
        self.count = 0
        self._last = None

    def step(self) -> float:
        exchange = self.group.exchange
        with exchange.reliably():
            z, gradient, infeasibility = self._gradient(self.v)

        lower, upper = self._bounds
        last_v, last_gradient = self._last or (self.v, gradient)
        move = self.v - last_v
        u_next = np.minimum(np.maximum(self.v - gradient / self.lipschitz, lower), upper)
        step = u_next - self.v
        rise, length, agreement = exchange.sum(move @ (gradient - last_gradient), move @ move, step @ (u_next - self.u))
        stationarity, infeasibility = exchange.max(or_infinite(self.lipschitz * largest(step)), infeasibility)
        self._last = self.v, gradient

        if rise > self.lipschitz * length:  # the step was too long
            self.lipschitz = SETTINGS.lipschitz_margin * rise / length
            u_next = np.minimum(np.maximum(self.v - gradient / self.lipschitz, lower), upper)
            self.count = 0
        elif agreement < 0:  # the momentum points uphill
            self.count = 0
        if stationarity < SETTINGS.inner_tolerance * infeasibility:
            self.y = self._next_y
            self._last = None

        self.v = u_next + self.count / (self.count + 3) * (u_next - self.u)
        self.u = u_next
        self.count += 1
        self.z = z
        self.z[self._free] = u_next
        self._prices = None
        self.group.last_solved = self
        return max(stationarity, infeasibility)

    @property
    def multipliers(self) -> Array:
        """Of the local constraints."""
        return self._row_multipliers()[: len(self.group.local.rows)]

    @property
    def prices(self) -> Array:
        """Those of the dynamics are worked out only when they are asked for, and are no part of a warm start."""
        if self._prices is None:
            self._prices = self._row_multipliers()[len(self.group.local.rows) :]
        return self._prices

    @prices.setter
    def prices(self, prices: Array) -> None:
        self._prices: Array | None = prices

    def _gradient(self, v: Array) -> tuple[Array, Array, float]:
        """At these free variables: all the variables, the gradient, and how far the multipliers would move over rho."""
        group = self.group
        z = self._simulation.forward(self._free, v)
        partial = group.H @ z + group.linear
        infeasibility = 0.0
        if self._has_rows or len(self._limits):
            values = np.concatenate([z, group.C @ z, group.collect(group.G @ z)]) if self._has_rows else z
            y = self.y.take(self._limits)
            shifted = values.take(self._limits) + y / SETTINGS.rho
            next_y = SETTINGS.rho * (shifted - np.clip(shifted, *self._limit_bounds))
            infeasibility = or_infinite(largest(next_y - y) / SETTINGS.rho)
            self._next_y = np.zeros(len(self.y))
            self._next_y[self._limits] = next_y
            partial += self._next_y[: group.size]
        if self._has_rows:
            local, coupling = np.split(self._next_y[group.size :], [len(group.local.rows)])
            partial += local @ group.C + group.G_T @ group.spread(coupling)
        self._costates = self._simulation.back(partial)
        return z, self._costates.take(self._free), infeasibility

    def _row_multipliers(self) -> Array:
        """Of the local constraints, and then of the coupling constraints."""
        by_row = np.zeros(len(self._row_order))
        by_row[self._simulation.rows] = self._simulation.multipliers(self._costates)
        return np.where(self._is_dynamics, by_row[self._row_order], self._next_y[self.group.size :])
