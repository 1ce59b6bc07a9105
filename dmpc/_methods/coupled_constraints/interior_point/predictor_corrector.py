"""Mehrotra's predictor-corrector iteration, on a QP with coupling constraints."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc._arrays import Array, largest, or_infinite
from dmpc._methods.coupled_constraints.interior_point.bounds import FIXED, Bounds
from dmpc._methods.coupled_constraints.interior_point.newton_system import NewtonSystem
from dmpc._qp import DistributedQP


@dataclass(frozen=True)
class PredictorCorrectorSettings:
    # Of the way to the boundary that a step may go. At one a slack could reach zero; less slows the last steps.
    fraction_to_boundary: float = 0.99
    # Proximal weights on the variables and on the multipliers. They are centred on the iterate, so they do not bias the
    # answer. The first keeps a step finite where nothing has a cost or a bound; the second, where rows are dependent.
    primal_prox: float = 1e-10
    dual_prox: float = 1e-15
    # The cost is weighted so that the multipliers are as large as the variables, but to no more than this curvature.
    # Beyond it, the rows of weighted variables would be lost in the rounding of the others'.
    most_curvature: float = 1e4
    # The first mu, as a multiple of its estimate. Too large a one costs an iteration for each factor of a hundred,
    # while one below the answer's multipliers gives nothing but short steps.
    first_mu: float = 1e4
    # The first slacks are at least this fraction of the largest variable, so that rounding is far below them.
    least_first_slack: float = 1e-6
    # The relative residual to which a Newton system is solved, which is far below what one step gains.
    newton_tolerance: float = 1e-10
    # The method has gone as far as it can once this many steps have not lowered the residual by `progress`. Hard
    # problems take a few short steps in a row, and an infeasible one takes nothing else.
    patience: int = 12
    progress: float = 0.9


SETTINGS = PredictorCorrectorSettings()


class Point(NamedTuple):
    """An iterate, or a step."""

    z: Array
    y: Array  # for each entry of v = [z; C z; G z] that is an equality, its Lagrange multiplier
    s: Array  # a slack for each inequality
    nu: Array  # and its multiplier

    def moved(self, step: "Point", alpha: float) -> "Point":
        return Point(*(part + alpha * change for part, change in zip(self, step, strict=True)))


class Residuals(NamedTuple):
    dual: Array  # the gradient of the Lagrangian
    equality: Array  # v - b, for each entry of v; zero if it is no equality
    inequality: Array  # sign (v - b) + s


class PredictorCorrector:
    """One solve, from the variables `z`. The first step finds a point to start from.

    Attributes
    ----------
    z, y : ndarray
        The variables, and a Lagrange multiplier for each entry of v = [z; C z; G z].
    is_exhausted : bool
    """

    y: Array
    _residuals: Residuals

    def __init__(self, group: DistributedQP, system: NewtonSystem, bounds: Bounds, z: Array) -> None:
        self._group = group
        self._system = system
        self._bounds = bounds
        self._inequalities = bounds.inequalities
        self._is_free = ~bounds.is_equality[: group.size]
        self._rows = slice(group.size, None)
        self._point: Point | None = None
        self._cost_weight = 1.0  # it brings the multipliers to the size of the variables, as the regularisation assumes
        self._milestones = np.full(2, math.inf)  # the residual and the infeasibility that progress is measured from
        self._steps_without_progress = 0
        self.z = z
        self.is_exhausted = False

    def step(self) -> float:
        """Returns the network's residual."""
        self._point = self._first_point() if self._point is None else self._next_point(self._point)
        return self._review(self._point)

    @property
    def side(self) -> Array | None:
        """The active set that the iterate points to: for each entry of v, -1 at its lower bound and 1 at its upper."""
        if self._point is None:
            return None
        _, _, s, nu = self._point
        return np.sign(self._inequalities.total(self._inequalities.sign * (self._cost_weight * nu > s)))

    def _next_point(self, point: Point) -> Point:
        exchange = self._group.exchange
        _, _, s, nu = point
        compliance = self._factorise(self._inequalities.total(nu / s))

        predictor = self._newton_step(point, compliance, target=0.0)
        alpha = min(1.0, self._longest_step(point, predictor))
        predicted_gap = (s + alpha * predictor.s) @ (nu + alpha * predictor.nu)
        gap, predicted_gap, count = exchange.sum(s @ nu, predicted_gap, len(s))
        if not gap:  # there are no inequalities
            return point.moved(predictor, alpha)
        mu = gap / count
        sigma = min(1.0, predicted_gap / gap) ** 3

        corrector = self._newton_step(point, compliance, target=sigma * mu - predictor.s * predictor.nu)
        return point.moved(corrector, min(1.0, SETTINGS.fraction_to_boundary * self._longest_step(point, corrector)))

    def _newton_step(self, point: Point, compliance: Array, target: Array | float) -> Point:
        """Toward s nu = target. The slacks and their multipliers are eliminated, by dy = offset + dv / compliance."""
        inequalities = self._inequalities
        residuals = self._residuals
        size = self._group.size
        _, _, s, nu = point
        offset = inequalities.total(inequalities.sign * ((target + nu * residuals.inequality) / s - nu))

        rhs = -residuals.equality - offset * compliance
        rhs[:size] = -residuals.dual - offset[:size]
        dy = self._system.solve(rhs, SETTINGS.newton_tolerance)
        dz = dy[:size] * self._is_free

        dv = (dy - offset) * compliance
        dv[:size] = dz
        ds = -residuals.inequality - inequalities.sign * dv.take(inequalities.index)
        return Point(dz, dy, ds, (target - nu * ds) / s - nu)

    def _factorise(self, curvature: Array) -> Array:
        """`curvature` is the barrier's, for each entry of v. Returns its reciprocal where that is finite, or zero."""
        is_equality = self._bounds.is_equality
        size = self._group.size
        has_barrier = curvature > 0
        compliance = np.divide(1, curvature, out=np.zeros(len(curvature)), where=has_barrier)
        diagonal = np.where(has_barrier | is_equality, compliance + SETTINGS.dual_prox * self._cost_weight, FIXED)
        diagonal[:size] = np.where(self._is_free, curvature[:size] + SETTINGS.primal_prox / self._cost_weight, FIXED)
        self._system.factorise(diagonal, self._cost_weight)
        return compliance

    def _longest_step(self, point: Point, step: Point) -> float:
        """One reduction: the fraction of the step at which a slack or its multiplier reaches zero."""
        shrinkage = -np.minimum(step.s / point.s, step.nu / point.nu).min(initial=0.0)
        shrinkage = self._group.exchange.max(or_infinite(shrinkage))[0]
        return 1 / shrinkage if shrinkage else math.inf

    def _first_point(self) -> Point:
        """Meet the equalities, with unit springs in place of the inequalities, and start on the central path there.

        The springs are anchored at the warm start. How far they stretch tells the size of the multipliers.
        """
        group = self._group
        bounds = self._bounds
        inequalities = self._inequalities
        size = group.size
        no_multipliers = np.zeros(len(bounds.lower))
        springs = np.minimum(inequalities.total(np.ones(len(inequalities.index))), 1)
        self._factorise(springs)

        gradient, v = self._evaluate(self.z, no_multipliers)
        anchors = np.clip(v, bounds.lower, bounds.upper)
        rhs = anchors - v
        rhs[:size] = -gradient
        y = self._system.solve(rhs, SETTINGS.newton_tolerance)
        z = self.z + y[:size] * self._is_free

        _, v = self._evaluate(z, no_multipliers)
        slacks = inequalities.slacks(v)
        stretch, magnitude = group.exchange.max(or_infinite(largest(springs * (v - anchors))), or_infinite(largest(z)))
        stretch = max(stretch, SETTINGS.least_first_slack * magnitude) or 1.0
        s = np.maximum(slacks, stretch)
        # A bound that is far away matters only if its spring pulls toward it, and the variable has no curvature.
        pull = np.maximum(inequalities.sign * (v - anchors)[inequalities.index], 0)
        curvature = np.append(self._system.hessian_diagonal, np.full(len(v) - size, np.inf))[inequalities.index]
        gain = pull @ np.fmin(s, pull / curvature)
        log_slacks, gain, count = group.exchange.sum(np.log(s).sum(), gain, len(s))
        mu = SETTINGS.first_mu * max(stretch * np.exp(log_slacks / max(count, 1)), gain / max(count, 1))
        return Point(z, y, s, mu / s)

    def _evaluate(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Two rounds: the gradient of the Lagrangian, and v."""
        size = self._group.size
        v = self._system.product(np.concatenate([z, y[size:]]))
        gradient = v[:size] + self._group.linear + y[:size]
        v[:size] = z
        return gradient, v

    def _review(self, point: Point) -> float:
        """Two rounds and a reduction: find the residuals of a new point."""
        bounds = self._bounds
        inequalities = self._inequalities
        z, y, s, nu = point
        self.z = z
        self.y = y = np.where(bounds.is_equality, y, inequalities.total(inequalities.sign * nu))
        gradient, v = self._evaluate(z, y)
        self._residuals = Residuals(
            dual=gradient * self._is_free,
            equality=np.where(bounds.is_equality, v - bounds.lower, 0.0),
            inequality=s - inequalities.slacks(v),
        )
        hessian_diagonal = self._system.hessian_diagonal
        forces = np.append(hessian_diagonal * z, y[self._rows])
        norms = map(largest, (np.concatenate(self._residuals), np.minimum(s, nu), z, forces, s * nu, hessian_diagonal))
        infeasibility, complementarity, primal_size, dual_size, mu, curvature = self._group.exchange.max(
            *map(or_infinite, norms)
        )
        residual = max(infeasibility, complementarity)
        if 0 < primal_size < math.inf and 0 < dual_size + mu < math.inf:
            self._cost_weight = primal_size / (dual_size + mu / primal_size)
            if curvature:
                self._cost_weight = min(self._cost_weight, SETTINGS.most_curvature / curvature)

        errors = np.array([residual, infeasibility])
        has_progressed = (errors < SETTINGS.progress * self._milestones).any()
        if has_progressed:
            self._milestones = np.minimum(self._milestones, errors)
        self._steps_without_progress = 0 if has_progressed else self._steps_without_progress + 1
        self.is_exhausted = self._steps_without_progress >= SETTINGS.patience or residual in (0, math.inf)
        import os
        if os.environ.get("TR"): print(f"   ip inf {infeasibility:.1e} comp {complementarity:.1e} mu {np.mean(s*nu):.1e} c {self._cost_weight:.1e} z {primal_size:.1e}")
        return residual
