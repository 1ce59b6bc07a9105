"""One group's part of a network's QP, in the user's units: its sparsity structure, and the values that fill it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc._arrays import Array, Indices, Mask
from dmpc._comms import Exchange, Halo


class Entries(NamedTuple):
    """Where a sparse matrix has entries. Repeated entries add up."""

    row: Indices
    column: Indices


class QPMatrices(NamedTuple):
    """The values that seldom change."""

    hessian: Array  # at the entries of `QPStructure.hessian`
    jacobian: Array  # at the entries of `QPStructure.jacobian`
    scale: Array  # for each variable, a change that costs about one; the same array again keeps the scaling


class QPVectors(NamedTuple):
    """The values that change from solve to solve."""

    linear: Array  # for each column
    lower: Array  # for each variable
    upper: Array
    row_lower: Array  # for each row
    row_upper: Array


@dataclass(frozen=True)
class QPStructure:
    """The sparsity of: minimise z'Hz / 2 + linear'z subject to lower <= z <= upper and row_lower <= Az <= row_upper.

    The columns are the group's `size` variables, followed by *ghost* variables: one for each other agent's variable
    that an agent's own cost or rows read. So every entry lies within the columns of a single agent. Each agent's
    part of H is convex by itself, and is given in both triangles.
    """

    size: int
    ids: Indices  # of each column's variable, the same in every group
    agent: Indices  # who holds each column
    owner: Indices  # whose variable each column is
    stage: Indices  # of each column, or zero if the problem has no horizon
    is_priority: Mask  # the variables whose accuracy matters most, such as inputs
    hessian: Entries  # of H
    jacobian: Entries  # of A
    row_ids: Indices
    row_agent: Indices  # who owns each row
    equality: Mask  # the rows whose two bounds always coincide
    state_of_row: Indices  # for a row of the dynamics, the variable that it gives the next value of; otherwise -1

    @property
    def is_coupling_row(self) -> Mask:
        """Whether each row reads another agent's variable."""
        coupling = np.zeros(len(self.row_ids), dtype=bool)
        coupling[self.jacobian.row[self.jacobian.column >= self.size]] = True
        return coupling

    def ghost_halo(self, exchange: Exchange) -> Halo:
        """Open the halo that links the ghost columns to their variables."""
        ghosts = slice(self.size, None)
        return Halo(exchange, self.agent[ghosts], self.owner[ghosts], self.ids[ghosts], self.ids[: self.size])

    @property
    def ghosts_in_cost(self) -> Indices:
        """The columns of the ghost variables that the cost reads."""
        return np.unique(self.hessian.column[self.hessian.column >= self.size])
