"""A QP's constraints as bounds on one vector, v = [z; C z; G z]."""

from functools import cached_property

import numpy as np

from dmpc._arrays import Array, Indices, sum_at
from dmpc._qp import DistributedQP

FIXED = 1e30  # as a diagonal entry of the Newton system, it holds a variable still or leaves a row out


class Bounds:
    def __init__(self, group: DistributedQP) -> None:
        self.lower = np.concatenate([group.lower, group.local_lower, group.row_lower])
        self.upper = np.concatenate([group.upper, group.local_upper, group.row_upper])
        self.is_equality = self.lower == self.upper

    @cached_property
    def inequalities(self) -> "Inequalities":
        return Inequalities(self)


class Inequalities:
    """Each finite side of a bound that is no equality, as sign (v[index] - bound) <= 0."""

    def __init__(self, bounds: Bounds) -> None:
        has_upper = np.flatnonzero(np.isfinite(bounds.upper) & ~bounds.is_equality)
        has_lower = np.flatnonzero(np.isfinite(bounds.lower) & ~bounds.is_equality)
        self.index: Indices = np.append(has_upper, has_lower)
        self.bound = np.append(bounds.upper[has_upper], bounds.lower[has_lower])
        self.sign = np.repeat([1.0, -1.0], [len(has_upper), len(has_lower)])
        self._size = len(bounds.lower)

    def total(self, values: Array) -> Array:
        """For each entry of v, the sum over its inequalities."""
        return sum_at(self.index, values, self._size)

    def slacks(self, v: Array) -> Array:
        return self.sign * (self.bound - v.take(self.index))
