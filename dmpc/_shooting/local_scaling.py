"""The scales of a nonlinear problem, which are kept for as long as its derivatives stay near those they came from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmpc._arrays import Array, largest
from dmpc._shooting.linearisation import Derivatives, Linearisation, QPBuilder
from dmpc._shooting.multiple_shooting import MultipleShooting
from dmpc._shooting.scaling import Scales
from dmpc._shooting.symmetry import HiddenDescent


@dataclass(frozen=True)
class DriftSettings:
    # The typical size of a derivative over the horizon may change by this factor. A scale matters only to within a
    # factor of a few.
    factor: float = 2.0
    # In scaled units, a slope and a cost's curvature count as no smaller than these. Below them they set no scale.
    least_slope: float = 0.02
    least_curvature: float = 0.1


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
        self._row_scale = scales.constraints[shooting.constraint]
        self._units = [self._unit(found) for found in linearisation.derivatives]
        self._reference = self._typical_sizes(linearisation)

    @cached_property
    def hidden_descent(self) -> HiddenDescent:
        return HiddenDescent(self._shooting, self.columns, self._row_scale)

    def has_drifted(self, linearisation: Linearisation) -> bool:
        """Whether any of this group's derivatives is far from the one that the scales came from."""
        sizes = self._typical_sizes(linearisation)
        return largest(np.log(sizes / self._reference)) > math.log(SETTINGS.factor)

    def mean_slopes(self, linearisation: Linearisation) -> Array:
        """Of this group's nonlinear dynamics: the scaled entries of [A B], averaged over the stages."""
        pairs = zip(linearisation.derivatives, self._units, strict=True)
        return np.concatenate([[], *(found.mean_slopes() / unit for found, unit in pairs if found.term.is_dynamics)])

    def _typical_sizes(self, linearisation: Linearisation) -> Array:
        """Of the scaled derivatives that the scales depend on."""
        sizes = [
            np.fmax(found.typical_curvatures() / unit, SETTINGS.least_curvature)
            if found.term.is_cost
            else np.fmax(found.typical_slopes() / unit, SETTINGS.least_slope)
            for found, unit in zip(linearisation.derivatives, self._units, strict=True)
        ]
        return np.concatenate([[], *sizes])

    def _unit(self, found: Derivatives) -> Array:
        """The size of each of those derivatives that is one when it is scaled."""
        sparsity = found.sparsity
        if found.term.is_cost:
            row, column = sparsity.hessian
            return sparsity.hessian_stages.common(1 / (self.columns[row] * self.columns[column]))
        row, column = sparsity.jacobian
        return sparsity.jacobian_stages.common(self._row_scale[row] / self.columns[column])
