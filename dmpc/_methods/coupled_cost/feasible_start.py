"""From a warm start that violates the agents' own constraints to the nearest feasible point."""

from dataclasses import dataclass

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, Mask
from dmpc._qp import DistributedQP


@dataclass(frozen=True)
class FeasibleStartSettings:
    # The weight of the variables without priority, such as states. A larger one would move feasible inputs. It is not
    # zero, so that the inputs do move where they would let an unstable agent's states grow beyond all accuracy.
    secondary_weight: float = 1e-8


SETTINGS = FeasibleStartSettings()


class FeasibleStart:
    """A weighted projection on each agent's own set, which moves the priority variables only if it must."""

    def __init__(self, group: DistributedQP) -> None:
        self._group = group
        self._weight = np.where(group.is_priority, 1.0, SETTINGS.secondary_weight)
        variables = np.arange(group.size)
        constraints = group.local.pattern.entries
        row = np.append(variables, group.size + constraints.row)
        column = np.append(variables, constraints.column)
        self._batch = _kernels.BatchQP(group.kkt_indices, (row, column, self._kkt_values()), group.exchange.threads)

    def refresh(self) -> None:
        self._batch.set_values(self._kkt_values())

    def reset(self) -> None:
        self._batch.reset()

    def project(self, z: Array) -> tuple[Array, Mask]:
        """The projection, and the variables of the agents that found none."""
        group = self._group
        batch = self._batch
        batch.set_bounds(np.append(group.lower, group.local_lower), np.append(group.upper, group.local_upper))
        # A slack has a linear cost and no curvature. It starts from its bound, or its old value would be paid for.
        is_slack = ~group.is_priority & (group.linear > 0) & (group.H.diagonal() == 0) & np.isfinite(group.lower)
        z = np.where(is_slack, group.lower, z)
        first = batch.solve(-self._weight * z)
        # The old values of the other variables biased the priority ones a little; their new values do not.
        second = batch.solve(-self._weight * np.where(group.is_priority, z, first))
        return second, np.isin(group.agent, batch.failed)

    def _kkt_values(self) -> Array:
        return np.append(self._weight, self._group.C.data)
