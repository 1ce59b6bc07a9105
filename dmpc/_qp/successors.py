"""The shift of a warm start from one sample to the next, as positions in a group's flat arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmpc._arrays import Indices, find
from dmpc._qp.data import QPStructure

ID_BITS = 42  # an id fits in this many, with any offset that marks an added variable or row


class Successors(NamedTuple):
    """For each entry of a warm start, the entry whose value it takes."""

    variables: Indices
    rows: Indices
    coupling_rows: Indices
    kkt_indices: Indices  # of the agents' own QPs: the variables, then the local constraints
    stride: int

    @property
    def variables_and_rows(self) -> Indices:
        """For the variables, the local constraints and the coupling constraints, end to end."""
        return np.append(self.kkt_indices, len(self.kkt_indices) + self.coupling_rows)

    @staticmethod
    def of(structure: QPStructure, stride: int) -> Successors:
        """Whatever has id `k` takes the value of id `k + stride`, or keeps its own if there is no such id."""
        size = structure.size
        is_coupling = structure.is_coupling_row
        variables = _following(structure.agent[:size], structure.ids[:size], stride)
        local_rows = _following(structure.row_agent[~is_coupling], structure.row_ids[~is_coupling], stride)
        return Successors(
            variables=variables,
            rows=_following(structure.row_agent, structure.row_ids, stride),
            coupling_rows=_following(structure.row_agent[is_coupling], structure.row_ids[is_coupling], stride),
            kkt_indices=np.append(variables, size + local_rows),
            stride=stride,
        )


def _following(agent: Indices, ids: Indices, stride: int) -> Indices:
    keys = (agent << ID_BITS) + ids
    found = find(keys, keys + stride)
    return np.where(found < 0, np.arange(len(keys)), found)
