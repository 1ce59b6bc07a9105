"""The matrix G of the agents' coupling terms G_i z_i, stored by batch.

The kernel of the local QPs can then add G' prices to the cost and evaluate G z while a batch is in the cache.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array, Indices, numbered, scattered, starts
from dmpc._kernels.jit import device_function
from dmpc._kernels.kkt import KKTSystems
from dmpc._kernels.layout import aligned_zeros
from dmpc._kernels.ldl import gather, scatter
from dmpc._kernels.simd import LANES, broadcast, lanes_at, pointer_at


@dataclass(frozen=True)
class CouplingSettings:
    # Equal values are stored once only while that leaves at most this fraction. Finding them takes a sort at every
    # update, which a small saving of memory would not repay.
    max_distinct_fraction: float = 0.5


SETTINGS = CouplingSettings()

# The index tables lie in one array, which begins with the offset of each.
_BATCH_STARTS, _ROW_STARTS, _RHS_MAP, _ENTRIES = range(4)


class CouplingMatrix:
    """A sparse matrix whose row `k` reads the variables of `agent[k]` only.

    The j-th rows of the agents of a batch form one *SIMD row*, whose pattern is the union of theirs. SIMD entries
    with equal values, as every stage of a linear plant has, are stored once, because the speed of a large network is
    limited by memory traffic.

    Attributes
    ----------
    matrix, count
        The matrix as it was given, and its number of rows.
    rank
        The place of each row among its agent's, which is its SIMD row.
    max_block_size
        The most SIMD rows of any batch.
    storage
        The index tables and the values, for the kernels.
    """

    storage: tuple[Any, Array]

    def __init__(self, systems: KKTSystems, matrix: sp.csr_array, agent: Indices) -> None:
        self.matrix = matrix
        self.count = len(agent)
        row_lengths = np.diff(matrix.indptr)
        batch, lane = np.divmod(systems.agent_slot[np.searchsorted(systems.agents, agent)], LANES)

        self.rank = rank = _rank_within_agent(matrix, agent)
        block_sizes = np.zeros(len(systems.field_starts), dtype=np.int64)
        np.maximum.at(block_sizes, batch, rank + 1)
        self.max_block_size = int(block_sizes.max(initial=0))
        block_starts = starts(block_sizes)
        simd_row = block_starts[batch] + rank

        kkt_index = systems.slot[matrix.indices] // LANES - np.repeat(systems.field_starts[batch], row_lengths)
        width = int(kkt_index.max(initial=0)) + 1
        keys, simd_entry = numbered(np.repeat(simd_row, row_lengths) * width + kkt_index)
        self._slot = simd_entry * LANES + np.repeat(lane, row_lengths)  # of each entry of `matrix`
        self._simd_entries = len(keys)

        rhs_starts = starts(np.bincount(batch, minlength=len(block_sizes)))
        by_slot = np.argsort(simd_row * LANES + lane, kind="stable")
        tables = [
            np.column_stack([block_starts, rhs_starts]).ravel(),
            starts(np.bincount(keys // width, minlength=block_starts[-1])),
            np.column_stack([rank * LANES + lane, np.arange(self.count)])[by_slot].ravel(),
            np.repeat(keys % width, 2),  # `fill` sets the second of each pair
        ]
        offsets = len(tables) + starts(np.array([len(table) for table in tables]))[:-1]
        self._tables = np.concatenate([offsets, *tables]).astype(np.int32)
        self._is_deduplicated = True
        self.fill(matrix)

    def fill(self, matrix: sp.csr_array) -> None:
        """Take new values for the same pattern. This may replace `storage`."""
        self.matrix = matrix
        if not self._is_deduplicated:
            self.storage[1].reshape(-1)[self._slot] = matrix.data
            return
        values = np.zeros((self._simd_entries, LANES))
        values.reshape(-1)[self._slot] = matrix.data
        # The sum has a fixed order, so that equal entries get equal hashes.
        hashes = sum(lane * weight for lane, weight in zip(values.T, scattered(np.arange(LANES)), strict=True))
        _, first_with_hash, hash_number = np.unique(hashes, return_index=True, return_inverse=True)
        stored = np.sort(first_with_hash)
        position = np.searchsorted(stored, first_with_hash)[hash_number]
        saves_little = len(stored) > SETTINGS.max_distinct_fraction * len(values)
        if saves_little or not np.array_equal(values[stored][position], values):
            self._is_deduplicated = False
            stored = position = np.arange(len(values))
        self._tables[self._tables[_ENTRIES] + 1 :: 2] = position
        self.storage = self._tables, aligned_zeros(len(stored))
        self.storage[1][:] = values[stored]


def _rank_within_agent(matrix: sp.csr_array, agent: Indices) -> Indices:
    """Number each agent's rows in the order of their patterns, so that similar rows meet in one SIMD row."""
    first_column = matrix.indices[matrix.indptr[:-1]]
    last_column = matrix.indices[matrix.indptr[1:] - 1]
    order = np.lexsort((last_column, np.diff(matrix.indptr), first_column, agent))
    rank = np.empty(len(agent), dtype=np.int64)
    rank[order] = np.arange(len(agent)) - np.searchsorted(agent[order], agent[order])
    return rank


class _Block(NamedTuple):
    """Pointers to one batch's block of G, in compressed rows. `gather` and `scatter` take it as they take a batch."""

    size: int  # the number of SIMD rows
    row_starts: Any
    entries: Any  # a pair for each: its KKT index, and its position in `values`
    values: Any
    rhs_count: int  # the number of rows of G
    rhs_map: Any  # a pair for each: SIMD row * LANES + lane, and the row of G


@device_function
def block_at(storage: Any, number: int) -> _Block:
    tables, values = storage
    # The first SIMD row and the first row of G of this batch, followed by those of the next.
    firsts = pointer_at(tables, tables[_BATCH_STARTS] + 2 * number)
    return _Block(
        firsts[2] - firsts[0],
        pointer_at(tables, tables[_ROW_STARTS] + firsts[0]),
        pointer_at(tables, tables[_ENTRIES]),
        lanes_at(values, 0),
        firsts[3] - firsts[1],
        pointer_at(tables, tables[_RHS_MAP] + 2 * firsts[1]),
    )


@device_function
def add_transposed_product(storage: Any, number: int, prices: Array, q: Any, work: Any) -> None:
    """Add G' prices to the linear cost `q` of one batch."""
    block = block_at(storage, number)
    gather(block, prices, work, np.int64(0))
    for row in range(block.size):
        price = work[row]
        p = block.row_starts[row]
        end = block.row_starts[row + 1]
        while p < end:
            q[block.entries[2 * p]] += block.values[block.entries[2 * p + 1]] * price
            p += 1


@device_function
def write_product(storage: Any, number: int, z: Any, Gz: Array, work: Any) -> None:
    """Write one batch's rows of G z into `Gz`."""
    block = block_at(storage, number)
    for row in range(block.size):
        total = broadcast(0.0)
        p = block.row_starts[row]
        end = block.row_starts[row + 1]
        while p < end:
            total += block.values[block.entries[2 * p + 1]] * z[block.entries[2 * p]]
            p += 1
        work[row] = total
    scatter(block, work, Gz)
