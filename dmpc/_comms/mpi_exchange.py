"""The exchange of a process whose agents have neighbours on other MPI ranks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dmpc._arrays import Array, Indices
from dmpc._comms.cores import requested_threads
from dmpc._comms.exchange import Exchange, Route
from dmpc._comms.mpi_channels import Allgather, ArrayAssembly, Channel, endpoints
from dmpc._comms.mpi_ranks import Ranks

T = TypeVar("T")

FLOAT = np.dtype(np.float64)
MAX_CACHED_ASSEMBLIES = 16


class MPIExchange(Exchange):
    """The exchange of one rank. `rank_of` gives the rank of each agent.

    A reduction is an all-gather, after which every rank reduces the same rows in the same order. All ranks then take
    the same branches, which `Allreduce` would not ensure, since MPI does not promise that it rounds alike on all.
    """

    is_distributed = True
    is_shared_memory = False

    def __init__(self, names: Sequence[str], ranks: Ranks, rank_of: Indices) -> None:
        super().__init__(names)
        self.ranks = ranks
        self.rank_of = rank_of
        self.is_local = rank_of == ranks.rank
        self.is_root = ranks.rank == 0
        self._local_names = [self.names[agent] for agent in np.flatnonzero(self.is_local)]
        self._allgathers: dict[int, Allgather] = {}  # by the number of values
        self._assemblies: dict[tuple[int, bytes], ArrayAssembly] = {}  # by the number of rows and the columns' agents
        ranks.agents = self._local_names

    @property
    def threads(self) -> int:
        cores = max(1, int(self.ranks.cores))
        return min(cores, requested_threads() or cores)

    def route(self, senders: Indices, receivers: Indices) -> Route:
        return MPIRoute(self, np.asarray(senders, dtype=np.int64), np.asarray(receivers, dtype=np.int64))

    def sum(self, *values: Any) -> Sequence[float]:
        return np.add.reduce(self._allgather(values)).tolist()

    def sum_each(self, values: Array) -> Array:
        return np.add.reduce(self._allgather(values))

    def max(self, *values: Any) -> Sequence[float]:
        return np.maximum.reduce(self._allgather(values)).tolist()

    def gather(self, value: T) -> list[T]:
        return self.ranks.gather(value)

    def assemble(self, values: Array, agent: Indices) -> Array:
        rows = math.prod(values.shape[:-1])
        key = rows, np.asarray(agent, dtype=np.int64).tobytes()
        assembly = self._assemblies.get(key)
        if assembly is None:
            if len(self._assemblies) >= MAX_CACHED_ASSEMBLIES:
                self._assemblies.clear()
            assembly = ArrayAssembly(self.ranks, np.tile(self.rank_of[agent], rows))
            self._assemblies[key] = assembly
        return assembly.assemble(values)

    @contextmanager
    def collectively(self) -> Iterator[None]:
        self.ranks.agents = self._local_names
        try:
            with super().collectively():
                yield
        except BaseException as error:
            self.ranks.abort_unless_collective(error)
            raise
        # Without this, a rank could return to the script and wait there, unchecked, for one that has failed.
        self.ranks.barrier()

    def _allgather(self, values: tuple[float, ...] | Array) -> Array:
        """Count one reduction, and return its operands with a row for each rank."""
        self.counter.reductions += 1
        count = len(values)
        if count not in self._allgathers:
            self._allgathers[count] = Allgather(self.ranks, count)
        return self._allgathers[count].gather(values)


class MPIRoute(Route):
    """A route whose slots may end on other ranks. Opening one is collective."""

    def __init__(self, exchange: MPIExchange, senders: Indices, receivers: Indices) -> None:
        self._ranks = exchange.ranks
        sending, receiving = endpoints(self._ranks, exchange.rank_of[receivers])
        self._forward = Channel(self._ranks, sending, receiving)
        self._backward = Channel(self._ranks, receiving, sending)
        opened = np.column_stack([senders, receivers])
        arriving = self._forward.transfer(opened, opened.dtype)
        super().__init__(exchange, senders, receivers)
        self.senders, self.receivers = arriving.T.copy()

    def forward(self, values: Array) -> Array:
        self._counter.record(self._forward_id, values)
        return self._forward.transfer(values, FLOAT)

    def backward(self, values: Array) -> Array:
        self._counter.record(self._backward_id, values)
        return self._backward.transfer(values, FLOAT)

    def send_setup(self, labels: NDArray[Any]) -> NDArray[Any]:
        # The ranks must agree on a type. That of an empty array is often an accident, so it counts only if all are.
        gathered = self._ranks.gather((labels.dtype, labels.size))
        dtypes = [dtype for dtype, size in gathered if size] or [dtype for dtype, _ in gathered]
        return self._forward.transfer(labels, np.result_type(*dtypes))

    def _register(self, senders: Indices, receivers: Indices) -> tuple[int, int]:
        # Every rank registers the links of the whole network now, so that counting needs no messages later.
        gathered = self._ranks.gather(self._counter.links(senders, receivers))
        links, slots = zip(*gathered, strict=True)
        return self._counter.register(np.concatenate(links), np.concatenate(slots))
