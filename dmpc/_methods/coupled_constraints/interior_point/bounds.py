"""A QP's constraints as bounds on one vector, v = [z; C z; G z]."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dmpc import _kernels
from dmpc._qp import DistributedQP


class Bounds:
    def __init__(self, group: DistributedQP) -> None:
        self.lower, self.upper = group.all_bounds()
        self.is_equality = self.lower == self.upper

    @cached_property
    def inequalities(self) -> _kernels.Inequalities:
        """Each finite side of a bound that is no equality."""
        has_upper = np.flatnonzero(np.isfinite(self.upper) & ~self.is_equality)
        has_lower = np.flatnonzero(np.isfinite(self.lower) & ~self.is_equality)
        sign = np.repeat([1.0, -1.0], [len(has_upper), len(has_lower)])
        bound = np.append(self.upper[has_upper], self.lower[has_lower])
        return _kernels.Inequalities(np.append(has_upper, has_lower), sign, bound)
