"""A coupled cost restated as coupling constraints, by local copies and consensus constraints."""

from dataclasses import replace

import numpy as np

from dmpc._arrays import Array, Indices
from dmpc._qp.data import Entries, QPStructure, QPVectors

CONSENSUS_ROW_IDS = 1 << 40  # added to a variable's id, to name the row that ties a copy to it


class ConsensusCopies:
    """Each of the `copied` ghost columns becomes a variable of the agent that reads it, with a row copy = original.

    The original variables and rows keep their places.

    Attributes
    ----------
    structure : QPStructure
        With the copies and their rows.
    source : ndarray
        For each of its columns, the original column that it stands for.
    """

    def __init__(self, original: QPStructure, copied: Indices) -> None:
        self.count = len(copied)
        self.source = np.concatenate([np.arange(original.size), copied, np.arange(original.size, len(original.ids))])
        self.structure = self._with_copies(original, copied) if self.count else original

    def jacobian(self, values: Array) -> Array:
        """The original Jacobian's values, followed by those of the consensus rows."""
        if not self.count:
            return values
        return np.concatenate([values, np.repeat([1.0, -1.0], self.count)])

    def vectors(self, original: QPVectors) -> QPVectors:
        """The copies are unbounded, and the consensus rows are equalities."""
        if not self.count:
            return original
        unbounded = np.full(self.count, np.inf)
        zero = np.zeros(self.count)
        return QPVectors(
            linear=original.linear[self.source],
            lower=np.concatenate([original.lower, -unbounded]),
            upper=np.concatenate([original.upper, unbounded]),
            row_lower=np.concatenate([original.row_lower, zero]),
            row_upper=np.concatenate([original.row_upper, zero]),
        )

    def _with_copies(self, original: QPStructure, copied: Indices) -> QPStructure:
        size = original.size
        count = self.count
        moved = np.concatenate([np.arange(size), np.arange(size, len(original.ids)) + count])
        in_cost = moved.copy()
        in_cost[copied] = size + np.arange(count)
        consensus_rows = len(original.row_ids) + np.arange(count)
        return replace(
            original,
            size=size + count,
            ids=original.ids[self.source],
            agent=original.agent[self.source],
            owner=original.owner[self.source],
            stage=original.stage[self.source],
            is_priority=np.concatenate([original.is_priority, np.zeros(count, dtype=bool)]),
            hessian=Entries(in_cost[original.hessian.row], in_cost[original.hessian.column]),
            jacobian=Entries(
                np.concatenate([original.jacobian.row, consensus_rows, consensus_rows]),
                np.concatenate([moved[original.jacobian.column], in_cost[copied], moved[copied]]),
            ),
            row_ids=np.concatenate([original.row_ids, original.ids[copied] + CONSENSUS_ROW_IDS]),
            row_agent=np.concatenate([original.row_agent, original.agent[copied]]),
            equality=np.concatenate([original.equality, np.ones(count, dtype=bool)]),
            state_of_row=np.concatenate([original.state_of_row, np.full(count, -1)]),
        )
