"""Diagonal scaling of a QP."""

import numpy as np

from dmpc._arrays import Array, Indices, sum_at
from dmpc._qp.data import QPStructure


class Scaling:
    """A variable is `variables * z`, and each row is divided by its entry of `rows`, which gives it unit length.

    Attributes
    ----------
    variables : ndarray
        For each of the group's variables, a change that costs about one.
    rows, coupling_rows : ndarray
        The length of each row once the variables are scaled, and the same for the coupling rows alone.
    """

    def __init__(self, structure: QPStructure, coupling_rows: Indices) -> None:
        self._structure = structure
        self._coupling_rows = coupling_rows
        self.variables: Array = np.ones(structure.size)
        self.rows: Array = np.ones(len(structure.row_ids))
        self.coupling_rows: Array = np.ones(len(coupling_rows))
        self._jacobian_factors: Array | float = 1.0
        self._hessian_factors: Array | float = 1.0

    def set_columns(self, scale: Array) -> None:
        """Take the scale of every column, ghosts included."""
        structure = self._structure
        self.variables = scale[: structure.size]
        self._jacobian_factors = scale[structure.jacobian.column]
        self._hessian_factors = scale[structure.hessian.row] * scale[structure.hessian.column]

    def normalise_rows(self, jacobian: Array) -> Array:
        """Choose the rows' scales for these values of the Jacobian, and return the scaled values."""
        row = self._structure.jacobian.row
        scaled = jacobian * self._jacobian_factors
        self.rows = np.sqrt(sum_at(row, scaled**2, len(self.rows)))
        self.rows[self.rows == 0] = 1
        self.coupling_rows = self.rows.take(self._coupling_rows)
        scaled /= self.rows.take(row)
        return scaled

    def scaled_hessian(self, hessian: Array) -> Array:
        return hessian * self._hessian_factors


def tempered_scale(by_weight: Array, natural: Array, leeway: Array | float) -> Array:
    """A variable's scale, from the change that costs about one and from its natural size. Either may be infinite.

    The first holds up to `leeway` times the second. Beyond that the scale falls, and from `leeway` squared on it is
    the natural size, as for a variable without any weight. So it is continuous as the weight goes to zero.
    """
    with np.errstate(all="ignore"):
        return np.minimum(by_weight, np.fmax(natural, (leeway * natural) ** 2 / by_weight))
