"""Ghost exchange: values that one agent owns, and of which others hold copies."""

from __future__ import annotations

import numpy as np

from dmpc._arrays import Array, Indices, find, sum_at
from dmpc._comms.exchange import Exchange


class Halo:
    """The ghosts of this process: its agents' copies of values that other agents own.

    Ghost `k` is held by `holders[k]`, a local agent. It copies the value with the id `ids[k]`, which `owners[k]` owns.
    `own_ids` are the ids of the values that this process owns, in the order of its flat arrays. Without them, an id is
    a position in an array that has the same layout in every process.

    Attributes
    ----------
    route : Route
        It has a slot for each ghost, leading from the holder to the owner.
    source : ndarray
        For each slot that ends in this process, the position of the value that its ghost copies.
    """

    def __init__(
        self, exchange: Exchange, holders: Indices, owners: Indices, ids: Indices, own_ids: Indices | None = None
    ) -> None:
        self.exchange = exchange
        self.route = exchange.route(holders, owners)
        requested = self.route.send_setup(ids)
        self.source = requested if own_ids is None else find(own_ids, requested)
        self._ids = ids
        self._own_count = 0 if own_ids is None else len(own_ids)

    @classmethod
    def of_reads(cls, exchange: Exchange, readers: Indices, owners: Indices, positions: Indices) -> Halo:
        """The halo for `update`, where `readers[k]` reads entry `positions[k]` of an array, which `owners[k]` owns.

        The reads may repeat, and may be those of any process. An entry with a negative owner is known to everyone.
        """
        reads = np.flatnonzero((readers != owners) & (owners >= 0) & exchange.is_local[readers])
        # An agent has one ghost of an entry, however often it reads it.
        keys = positions[reads] * len(exchange.names) + readers[reads]
        _, first_reads = np.unique(keys, return_index=True)
        ghosts = reads[first_reads]
        return cls(exchange, readers[ghosts], owners[ghosts], positions[ghosts])

    def scatter(self, values: Array) -> Array:
        """Send the owners' values to their ghosts, in one round. The result has a row for each ghost."""
        return self.route.backward(values.take(self.source, axis=0))

    def accumulate(self, ghosts: Array) -> Array:
        """Send a value from each ghost to its owner, in one round. The result is their sum for each of `own_ids`."""
        return sum_at(self.source, self.route.forward(ghosts), self._own_count)

    def update(self, values: Array) -> None:
        """Bring the ghost entries of this array up to date in place, in one round. Call it in `exchange.reliably()`."""
        if self.exchange.is_shared_memory:
            self.count_updates(1, values.size // max(len(values), 1))
        else:
            values[self._ids] = self.scatter(values)

    def count_updates(self, times: int, width: int = 1) -> None:
        """Count the messages of updates, with `width` values in each entry, that shared memory made unnecessary."""
        self.route.count_backward(times, width)
