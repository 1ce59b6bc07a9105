"""The scales of a nonlinear problem, which are kept for as long as its derivatives stay near those they came from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmpc._arrays import Array
from dmpc._shooting.linearisation import Derivatives, Linearisation, QPBuilder
from dmpc._shooting.multiple_shooting import MultipleShooting
from dmpc._shooting.scaling import Scales
from dmpc._shooting.symmetry import HiddenDescent


@dataclass(frozen=True)
class DriftSettings:
    # A derivative may change by this fraction of itself. A scale matters only to within a factor of a few.
    relative: float = 0.5
    # And, in scaled units, by this much however small it is: a slope, and a cost's curvature.
    slope: float = 0.01
    curvature: float = 0.1


SETTINGS = DriftSettings()


class LocalScaling:
    """The scales that were found at a linearisation, with all that is derived from them. Making one takes a round.

    Attributes
    ----------
    columns : ndarray
        The scale of each of the QP's columns.
    """

    def __init__(self, shooting: MultipleShooting, scales: Scales, linearisation: Linearisation) -> None:
        self._shooting = shooting
        self.scales = scales
        self.columns = shooting.by_column(scales.variables[shooting.variable])
        self.builder = QPBuilder(shooting, self.columns)
        self._references = [self._reference(found) for found in linearisation.derivatives]

    @cached_property
    def hidden_descent(self) -> HiddenDescent:
        return HiddenDescent(self._shooting, self.columns)

    def has_drifted(self, linearisation: Linearisation) -> bool:
        """Whether any of this group's derivatives is far from the one that the scales came from."""
        return any(
            np.count_nonzero(np.abs(_watched(found) - values) > allowed)
            for found, (values, allowed) in zip(linearisation.derivatives, self._references, strict=True)
        )

    def _reference(self, found: Derivatives) -> tuple[Array, Array]:
        """The derivatives that matter to the scales, and by how much each may change."""
        values = _watched(found)
        allowed = SETTINGS.relative * np.abs(values)
        if found.term.is_cost:
            row, column = found.sparsity.hessian
            return values, np.fmax(allowed, SETTINGS.curvature / (self.columns[row] * self.columns[column]))
        row, column = found.sparsity.jacobian
        unit = self.scales.constraints[self._shooting.constraint[row]] / self.columns[column]
        allowed = np.maximum(allowed, SETTINGS.slope * unit)
        if found.term.is_dynamics:  # a change at every stage adds up over the horizon, in the feedback of a roll-out
            allowed = np.minimum(allowed, unit / self._shooting.ocp.horizon)
        return values, allowed


def _watched(found: Derivatives) -> Array:
    return found.hessian.take(found.sparsity.hessian_nz) if found.term.is_cost else found.jacobian
