"""The agents' own QPs in elastic mode: each coupling term is held to its allocation by an exact l1 penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array
from dmpc._qp import DistributedQP, LocalQPs


@dataclass(frozen=True)
class ElasticSettings:
    # Any positive value makes the QP strictly convex in the slacks, and leaves the penalty exact, since only its slope
    # at zero counts. This is the curvature of the scaled cost.
    slack_curvature: float = 1.0


SETTINGS = ElasticSettings()


class ElasticLocalQPs(LocalQPs):
    """For every agent at once::

        minimise    f_i(z_i) + slack_price * sum(over + under) + slack_curvature * (|over|^2 + |under|^2) / 2
        subject to  z_i in Z_i,  G_i z_i - over + under = allocation,  over >= 0,  under >= 0

    The KKT indices are z, `over`, `under`, the local constraints, and a row for each coupling term. The group does
    not know of these QPs, so their user calls `update_matrices`.
    """

    def __init__(self, group: DistributedQP, slack_price: float) -> None:
        super().__init__(group, penalised=False)
        self._group = group
        self._slack_price = slack_price
        self._term_count = group.G.shape[0]
        self.bounds_moved = False  # `solve_allocated` sets them itself

        slacks = group.size + np.arange(2 * self._term_count)
        term_rows = len(self.agent) + len(slacks) + np.arange(self._term_count)
        terms = group.coupling.pattern.entries
        row, column = self.pattern
        row = np.where(row < group.size, row, row + len(slacks))  # the local constraints come after the slacks
        self.pattern = (
            np.concatenate([row, slacks, np.tile(term_rows, 2), term_rows[terms.row]]),
            np.concatenate([column, slacks, slacks, terms.column]),
        )
        term_agent = group.coupling.term_agent
        self.agent = np.concatenate([group.agent, term_agent, term_agent, group.local.agent, term_agent])
        entries = *self.pattern, self.values
        indices = _kernels.KKTIndices(self.agent, group.size + len(slacks), group.stage)
        self._elastic_batch = _kernels.BatchQP(indices, entries, group.exchange.threads)

    def prepare(self) -> _kernels.BatchQP:
        return self._elastic_batch

    def update_matrices(self) -> None:
        self._elastic_batch.set_values(self.values)

    @property
    def values(self) -> Array:
        slacks = np.repeat([SETTINGS.slack_curvature, SETTINGS.slack_curvature, -1.0, 1.0], self._term_count)
        return np.concatenate([super().values, slacks, self._group.G.data])

    @property
    def multipliers(self) -> Array:
        return self.batch.multipliers[: len(self._group.local.rows)]

    def solve_allocated(self, allocation: Array) -> tuple[Array, Array]:
        """The minimisers, and the Lagrange multiplier of each allocation."""
        group = self._group
        zeros = np.zeros(2 * self._term_count)
        self.batch.set_bounds(
            np.concatenate([group.lower, zeros, group.local_lower, allocation]),
            np.concatenate([group.upper, zeros + np.inf, group.local_upper, allocation]),
        )
        solution = self.solve(np.append(group.linear, zeros + self._slack_price))
        return solution[: group.size], self.batch.multipliers[len(group.local.rows) :]
