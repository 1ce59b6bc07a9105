"""Mehrotra's predictor-corrector iteration, on a QP with coupling constraints."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc._arrays import Array, largest, or_infinite, sum_at
from dmpc._methods.coupled_constraints.interior_point.assembly_tree import AssemblyTree
from dmpc._methods.coupled_constraints.interior_point.newton_system import NewtonSystem
from dmpc._qp import DistributedQP, Iteration

FIXED = 1e30  # as a diagonal entry, it holds a variable still or leaves a row out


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


class Bounds:
    """The bounds on v. Each finite side of one that is no equality is an inequality, sign (v[index] - bound) <= 0."""

    def __init__(self, group: DistributedQP) -> None:
        self.lower = np.concatenate([group.lower, group.local_lower, group.row_lower])
        self.upper = np.concatenate([group.upper, group.local_upper, group.row_upper])
        self.is_equality = self.lower == self.upper
        self.is_fixed = self.is_equality[: group.size]
        has_upper = np.flatnonzero(np.isfinite(self.upper) & ~self.is_equality)
        has_lower = np.flatnonzero(np.isfinite(self.lower) & ~self.is_equality)
        self.index = np.append(has_upper, has_lower)
        self.bound = np.append(self.upper[has_upper], self.lower[has_lower])
        self.sign = np.repeat([1.0, -1.0], [len(has_upper), len(has_lower)])

    def total(self, values: Array) -> Array:
        """For each entry of v, the sum over its inequalities."""
        return sum_at(self.index, values, len(self.lower))

    def slacks(self, v: Array) -> Array:
        return self.sign * (self.bound - v[self.index])


class PredictorCorrector(Iteration[DistributedQP]):
    """`z`, `prices` and `multipliers` are those of the iterate with the least residual so far."""

    multipliers: Array  # of the local constraints
    _bounds: Bounds
    _point: Point | None  # None until the first step
    _residuals: Residuals
    _cost_weight: float  # it brings the multipliers to the size of the variables, as the regularisation assumes
    _least_residual: float
    _milestones: Array  # the residual and the infeasibility that the next progress is measured from
    _steps_without_progress: int

    def __init__(self, group: DistributedQP, tree: AssemblyTree) -> None:
        super().__init__(group)
        self._system = NewtonSystem(group, tree)
        self._rows = slice(group.size, None)

    def refresh(self) -> None:
        self._system.refresh()

    def start(self) -> None:
        self._bounds = Bounds(self.group)
        self._point = None
        self._least_residual = math.inf
        self._milestones = np.full(2, math.inf)
        self._steps_without_progress = 0
        self.is_exhausted = False

    def step(self) -> float:
        if not self.is_exhausted:
            with self.group.exchange.reliably():
                self._point = self._first_point() if self._point is None else self._next_point(self._point)
                self._review(self._point)
        self.group.last_solved = self
        return self._least_residual

    def _next_point(self, point: Point) -> Point:
        exchange = self.group.exchange
        _, _, s, nu = point
        curvature = self._bounds.total(nu / s)
        self._factorise(curvature)

        predictor = self._newton_step(point, curvature, target=np.zeros(len(s)))
        predicted = point.moved(predictor, min(1.0, self._longest_step(point, predictor)))
        gap, predicted_gap, count = exchange.sum(s @ nu, predicted.s @ predicted.nu, len(s))
        if not gap:  # there are no inequalities
            return predicted
        mu = gap / count
        sigma = min(1.0, predicted_gap / gap) ** 3

        corrector = self._newton_step(point, curvature, target=sigma * mu - predictor.s * predictor.nu)
        return point.moved(corrector, min(1.0, SETTINGS.fraction_to_boundary * self._longest_step(point, corrector)))

    def _newton_step(self, point: Point, curvature: Array, target: Array) -> Point:
        """Toward s nu = target. The slacks and their multipliers are eliminated, by dy = offset + curvature dv."""
        bounds = self._bounds
        residuals = self._residuals
        rows = self._rows
        _, _, s, nu = point
        offset = bounds.total(bounds.sign * ((target + nu * residuals.inequality) / s - nu))
        compliance = np.divide(1, curvature, out=np.zeros(len(curvature)), where=curvature > 0)

        rhs = -residuals.equality - offset * compliance
        rhs[: rows.start] = -self._cost_weight * (residuals.dual + offset[: rows.start])
        solution = self._system.solve(rhs)
        dz = solution[: rows.start] * ~bounds.is_fixed
        dy = solution / self._cost_weight

        dv = np.append(dz, ((dy - offset) * compliance)[rows])
        ds = -residuals.inequality - bounds.sign * dv[bounds.index]
        return Point(dz, dy, ds, (target - nu * ds) / s - nu)

    def _factorise(self, curvature: Array) -> None:
        """`curvature` is the barrier's, for each entry of v."""
        is_equality = self._bounds.is_equality
        rows = self._rows
        weighted = self._cost_weight * curvature
        diagonal = np.where(is_equality, FIXED, weighted) + SETTINGS.primal_prox
        diagonal[rows] = np.where(is_equality[rows], 0.0, np.where(weighted[rows] > 0, 1 / weighted[rows], FIXED))
        diagonal[rows] += SETTINGS.dual_prox
        self._system.factorise(self._cost_weight, diagonal)

    def _longest_step(self, point: Point, step: Point) -> float:
        """One reduction: the fraction of the step at which a slack or its multiplier reaches zero."""
        shrinkage = np.append(-step.s / point.s, -step.nu / point.nu).max(initial=0.0)
        shrinkage = self.group.exchange.max(or_infinite(shrinkage))[0]
        return 1 / shrinkage if shrinkage else math.inf

    def _first_point(self) -> Point:
        """Meet the equalities, with unit springs in place of the inequalities, and start on the central path there.

        The springs are anchored at the warm start. How far they stretch tells the size of the multipliers.
        """
        group = self.group
        bounds = self._bounds
        rows = self._rows
        start = np.clip(np.nan_to_num(self.z, posinf=0, neginf=0), group.lower, group.upper)
        springs = np.minimum(bounds.total(np.ones(len(bounds.index))), 1)
        self._cost_weight = 1.0
        self._factorise(springs)

        v = self._system.values(start)
        anchors = np.clip(v, bounds.lower, bounds.upper)
        rhs = anchors - v
        rhs[: rows.start] = -(group.H @ start + group.linear)
        y = self._system.solve(rhs)
        z = start + y[: rows.start] * ~bounds.is_fixed

        v = self._system.values(z)
        slacks = bounds.slacks(v)
        stretch, magnitude = group.exchange.max(or_infinite(largest(springs * (v - anchors))), or_infinite(largest(z)))
        stretch = max(stretch, SETTINGS.least_first_slack * magnitude) or 1.0
        s = np.maximum(slacks, stretch)
        # A bound that is far away matters only if its spring pulls toward it, and the variable has no curvature.
        pull = np.maximum(bounds.sign * (v - anchors)[bounds.index], 0)
        curvature = np.append(group.H.diagonal(), np.full(len(v) - len(z), np.inf))[bounds.index]
        gain = pull @ np.fmin(s, pull / curvature)
        log_slacks, gain, count = group.exchange.sum(np.log(s).sum(), gain, len(s))
        mu = SETTINGS.first_mu * max(stretch * np.exp(log_slacks / max(count, 1)), gain / max(count, 1))
        nu = mu / s

        return Point(z, y, s, nu)

    def _review(self, point: Point) -> None:
        """Two rounds and a reduction: find the residuals of a new point, and keep it if it is the best so far."""
        group = self.group
        bounds = self._bounds
        rows = self._rows
        z, y, s, nu = point
        y = np.where(bounds.is_equality, y, bounds.total(bounds.sign * nu))
        v = self._system.values(z)
        Hz = group.H @ z
        self._residuals = Residuals(
            dual=(Hz + group.linear + y[: rows.start] + self._system.forces(y)) * ~bounds.is_fixed,
            equality=np.where(bounds.is_equality, v - bounds.lower, 0.0),
            inequality=s - bounds.slacks(v),
        )
        norms = map(
            largest,
            (np.concatenate(self._residuals), np.minimum(s, nu), z, np.append(Hz, y[rows]), s * nu, group.H.data),
        )
        infeasibility, complementarity, primal_size, dual_size, mu, curvature = group.exchange.max(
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
        if residual < self._least_residual or self._least_residual == math.inf:
            self._least_residual = residual
            self.z = np.clip(z, group.lower, group.upper)
            self.multipliers, self.prices = np.split(y[rows], [len(group.local.rows)])
