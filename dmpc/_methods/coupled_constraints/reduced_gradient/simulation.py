"""A QP's dynamics solved stage by stage: forward for the states, and backward for their costates."""

from itertools import pairwise

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, Indices, numbered, starts
from dmpc._comms import Halo
from dmpc._qp import DistributedQP


class Simulation:
    """Each pass takes a round for each stage. Call the methods in `exchange.reliably()`.

    Attributes
    ----------
    rows, states : ndarray
        The rows of the dynamics in the order of their stages, and the variable that each defines.
    """

    def __init__(self, group: DistributedQP) -> None:
        self._group = group
        structure = group.structure
        exchange = group.exchange
        size = group.size
        dynamics = np.flatnonzero(structure.state_of_row >= 0)
        self.rows = dynamics[np.argsort(structure.stage[structure.state_of_row[dynamics]], kind="stable")]
        self.states = structure.state_of_row[self.rows]
        stages = int(exchange.max(structure.stage.max(initial=0))[0])
        self._ranges = list(pairwise(np.searchsorted(structure.stage[self.states], np.arange(1, stages + 2)).tolist()))

        row, column = structure.jacobian
        place = np.full(len(structure.row_ids), -1)
        place[self.rows] = np.arange(len(self.rows))
        entries = np.flatnonzero(place[row] >= 0)
        entries = entries[np.argsort(place[row[entries]], kind="stable")]
        is_pivot = column[entries] == structure.state_of_row[row[entries]]
        self._pivots, self._entries = entries[is_pivot], entries[~is_pivot]
        self._entry_place = place[row[self._entries]]
        columns = column[self._entries]

        # The rows of each stage read the neighbours' variables of the stage before.
        ghosts = np.unique(columns[columns >= size])
        self._ghosts = [ghosts[structure.stage[ghosts] == stage] for stage in range(stages)]
        own_ids = structure.ids[:size]
        self._halos = [
            Halo(exchange, structure.agent[own], structure.owner[own], structure.ids[own], own_ids)
            for own in self._ghosts
        ]
        self._width = len(structure.ids)
        if exchange.is_shared_memory:  # a ghost is then its variable itself
            columns = np.append(np.arange(size), group.ghosts.source)[columns]
            self._width = size
            links = structure.agent[ghosts], structure.owner[ghosts]
            messages = np.ones(len(ghosts), dtype=np.int64)
            rounds = numbered(structure.stage[ghosts])[1]
            self._back_id = exchange.counter.register_rounds(rounds, *links, messages)
            self._forward_id = exchange.counter.register_rounds(rounds, *links[::-1], messages)
        self._pattern = (
            self.states,
            starts(np.bincount(self._entry_place, minlength=len(self.rows))),
            columns.astype(np.int32),
        )
        # Load the kernels now rather than in a sample.
        empty = np.zeros(0)
        _kernels.sweep_forward(0, 0, (*self._pattern, empty), empty, empty)
        _kernels.sweep_back(0, 0, (*self._pattern, empty), empty)

    def refresh(self) -> None:
        """Follow new matrices."""
        jacobian = self._group.jacobian
        self._pivot_values = jacobian[self._pivots]
        self._matrix = *self._pattern, -jacobian[self._entries] / self._pivot_values[self._entry_place]

    def set_bounds(self, row_bounds: Array) -> None:
        """Take the value of every row, of which it uses those of the dynamics."""
        self._constants = row_bounds[self.rows] / self._pivot_values

    def forward(self, free: Indices, values: Array) -> Array:
        """The variables, given these values of those that are not states."""
        z = np.zeros(self._width)
        z[free] = values
        exchange = self._group.exchange
        if exchange.is_shared_memory:
            _kernels.sweep_forward(0, len(self.rows), self._matrix, self._constants, z)
            exchange.counter.record(self._forward_id, z)
            return z
        for (begin, end), ghosts, halo in zip(self._ranges, self._ghosts, self._halos, strict=True):
            z[ghosts] = halo.scatter(z)
            _kernels.sweep_forward(begin, end, self._matrix, self._constants, z)
        return z[: self._group.size]

    def back(self, gradient: Array) -> Array:
        """From a function's partial derivatives to its total ones, in which later states follow each variable."""
        exchange = self._group.exchange
        if exchange.is_shared_memory:
            _kernels.sweep_back(0, len(self.rows), self._matrix, gradient)
            exchange.counter.record(self._back_id, gradient)
            return gradient
        size = len(gradient)
        total = np.append(gradient, np.zeros(self._width - size))
        for (begin, end), ghosts, halo in reversed(list(zip(self._ranges, self._ghosts, self._halos, strict=True))):
            _kernels.sweep_back(begin, end, self._matrix, total)
            total[:size] += halo.accumulate(total[ghosts])
        return total[:size]

    def multipliers(self, total_gradient: Array) -> Array:
        """Of `rows`."""
        return -total_gradient[self.states] / self._pivot_values
