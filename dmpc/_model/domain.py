"""Where a nonlinear expression is defined, and what to tell a user whose model is not."""

import casadi as ca
import numpy as np

from dmpc._arrays import Array, Mask
from dmpc._model.evaluator import Evaluator
from dmpc._model.singularities import RestrictionKind, restrictions, with_finite_slopes

# What went wrong, given the margin, and a way of writing the operation that is defined everywhere.
_FAULTS = {
    RestrictionKind.ROOT: ("takes a root of {:.3g}", "ca.sqrt(ca.fmax(a, 0))"),
    RestrictionKind.LOGARITHM: ("takes the logarithm of {:.3g}", "ca.log(ca.fmax(a, 1e-9))"),
    RestrictionKind.ARCSINE: (
        "takes an arcsine or arccosine at or beyond 1 or -1",
        "ca.asin(ca.fmin(ca.fmax(a, -0.999999), 0.999999))",
    ),
    RestrictionKind.DIVISION: ("divides by zero", "a * b / (b**2 + 1e-6) for a / b"),
}


class Domain:
    """The *margins* of an expression: the arguments of its roots and logarithms, its divisors, and the like.

    Those of a differential equation hold at the beginning of a sample.

    Attributes
    ----------
    is_root : ndarray
        For each margin.
    """

    def __init__(self, expression: ca.SX, point: ca.SX, *, is_integrated: bool) -> None:
        found = restrictions(expression, point)
        self._kinds = [restriction.kind for restriction in found]
        self._is_integrated = is_integrated
        self._is_divisor = np.array([kind is RestrictionKind.DIVISION for kind in self._kinds], dtype=bool)
        self.is_root = np.array([kind is RestrictionKind.ROOT for kind in self._kinds], dtype=bool)
        margins = with_finite_slopes(ca.vertcat(ca.SX(0, 1), *(restriction.margin for restriction in found)), point)
        gradients = ca.densify(ca.vec(ca.jacobian(margins, point).T))
        self._margins = Evaluator(ca.Function("margins", [point], [ca.densify(margins)]))
        self._gradients = Evaluator(ca.Function("gradients", [point], [gradients]))

    def margins(self, points: Array) -> Array:
        """A row for each point."""
        return self._margins(points)[0]

    def gradients(self, points: Array) -> Array:
        """By point, margin and entry of the point."""
        return self._gradients(points)[0].reshape(len(points), len(self._kinds), points.shape[1])

    def is_violated(self, margins: Array) -> Mask:
        """Whether each margin is outside the domain, or on its edge."""
        return np.where(self._is_divisor, margins == 0, margins <= 0)

    def explain(self, point: Array) -> str:
        """Why the expression or its derivative is not finite at this point, and the remedy."""
        margins = self.margins(point[None])[0]
        at_fault = np.flatnonzero(self.is_violated(margins) & ~(self.is_root & (margins == 0)))
        if len(at_fault):
            fault, remedy = _FAULTS[self._kinds[at_fault[0]]]
            return (
                f"it {fault.format(margins[at_fault[0]])}. Check the state, the parameters and the bounds; if they "
                f"are right, extend the model to there, as in {remedy}"
            )
        if self._is_integrated:
            return (
                "its solution overflows or leaves the equation's domain within the sample. Check the state and the "
                "parameters; if they are right, shorten the sample time"
            )
        return (
            "it overflows, or calls a function that is not defined there. Check the state and the parameters; if they "
            "are right, limit the argument, as in ca.exp(ca.fmin(a, 50))"
        )
