"""Newton steps on a guess of the active set, which end in one or two if the last solve's set was nearly right."""

from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array, largest, or_infinite
from dmpc._methods.coupled_constraints.interior_point.bounds import FIXED, Bounds
from dmpc._methods.coupled_constraints.interior_point.newton_system import NewtonSystem
from dmpc._qp import DistributedQP


@dataclass(frozen=True)
class ActiveSetSettings:
    # A proximal weight on the multipliers. Where the active rows contradict each other, it gives large multipliers
    # whose signs tell which to release. A larger one would take further steps to remove its effect.
    dual_prox: float = 1e-10
    # The steps are given up once this many have brought neither fewer changes of the set than any before, nor a
    # residual smaller by `progress`.
    patience: int = 2
    progress: float = 0.1


SETTINGS = ActiveSetSettings()


class ActiveSetSteps:
    """The primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002). With v = [z; C z; G z]::

        z, y = the solution and the multipliers of the QP with the active bounds as equalities, and no others
        side = the bound, if any, that v + y lies beyond

    It is Newton's method on the KKT conditions, and has no safeguard: from a poor guess it can cycle.

    Attributes
    ----------
    z, y : ndarray
        The variables, and a Lagrange multiplier for each entry of v.
    side : ndarray
        For each entry of v: -1 at its lower bound, 1 at its upper bound, and 0 between.
    is_exhausted : bool
    """

    def __init__(
        self, group: DistributedQP, system: NewtonSystem, bounds: Bounds, z: Array, y: Array, side: Array | None
    ) -> None:
        """Without a `side`, the bounds that z reaches and the rows with a multiplier are active."""
        self._group = group
        self._system = system
        self._bounds = bounds
        self._factored: Array | None = None  # the side that the system was last factored for
        self._fewest_changes = self._least_residual = np.inf
        self._steps_without_progress = 0
        self.is_exhausted = False

        self.z = z
        self.y = y
        self._evaluate()
        if side is None:
            side = np.select([y != 0, self._v >= bounds.upper, self._v <= bounds.lower], [np.sign(y), 1.0, -1.0])
        is_finite = np.isfinite(np.where(side > 0, bounds.upper, bounds.lower))
        self.side = np.where(bounds.is_equality, 1.0, side * is_finite)

    def step(self) -> float:
        """Returns the network's residual."""
        size = self._group.size
        bounds = self._bounds
        is_active = self.side != 0
        bound = np.where(self.side > 0, bounds.upper, bounds.lower)
        if self._factored is not self.side:
            diagonal = np.where(is_active, SETTINGS.dual_prox, FIXED)
            diagonal[:size] = FIXED * is_active[:size]
            self._system.factorise(diagonal, 1.0)
            self._factored = self.side

        rhs = np.where(is_active, bound - self._v, FIXED * self.y)
        rhs[:size] = np.where(is_active[:size], FIXED * rhs[:size], -self._gradient)
        step = self._system.solve_roughly(rhs)
        self.z = np.where(is_active[:size], bound[:size], self.z + step[:size])
        self.y = (self.y + step) * is_active
        self._evaluate()
        self.y[:size] = -self._gradient * is_active[:size]

        beyond = self._v + self.y
        side = np.where(bounds.is_equality, 1.0, np.subtract(beyond > bounds.upper, beyond < bounds.lower, dtype=float))
        complementarity = self._v - np.minimum(np.maximum(beyond, bounds.lower), bounds.upper)
        residual = max(or_infinite(largest(complementarity)), or_infinite(largest(self._gradient + self.y[:size])))
        residual = self._group.exchange.max(residual)[0]
        changes = self._group.exchange.sum(np.count_nonzero(side != self.side))[0]
        if changes:
            self.side = side
        self._review(changes, residual)
        return residual

    def _evaluate(self) -> None:
        """Two rounds: v, and the gradient of the Lagrangian without the bounds on z."""
        size = self._group.size
        self._v = self._system.product(np.concatenate([self.z, self.y[size:]]))
        self._gradient = self._v[:size] + self._group.linear
        self._v[:size] = self.z

    def _review(self, changes: float, residual: float) -> None:
        has_progressed = changes < self._fewest_changes or residual < SETTINGS.progress * self._least_residual
        self._fewest_changes = min(self._fewest_changes, changes)
        self._least_residual = min(self._least_residual, residual)
        self._steps_without_progress = 0 if has_progressed else self._steps_without_progress + 1
        self.is_exhausted = self._steps_without_progress >= SETTINGS.patience or residual == np.inf
        import os
        if os.environ.get("TR"): print("   as", changes, residual)
