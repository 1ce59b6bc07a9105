"""Each agent's part of a sparse factorisation of the whole network's KKT matrix.

An agent's matrix is its own KKT matrix K, with a *border* that has a row for each of its coupling terms:

    [ K  G' ] [ w ]   [ r ]
    [ G  -D ] [ y ] = [ b ].

Eliminating w leaves -S y = b - G K^-1 r, with the Schur complement S = D + G K^-1 G'. The agents' S add up to the
matrix of the coupling constraints, which `fronts` factors.
"""

from typing import Any

import numpy as np

from dmpc._arrays import Array, Indices
from dmpc._kernels import ldl, threads
from dmpc._kernels.jit import checked_vector, device_function, kernel, without_dispatch
from dmpc._kernels.kkt import KKTSystems
from dmpc._kernels.layout import KKTIndices
from dmpc._kernels.ldl import LDLBatch, batch_at, factorise, gather, scatter, scratch_vectors
from dmpc._kernels.simd import LANES, as_scalars, broadcast, pointer_at

# The caller regularises the diagonal. This only keeps the pivot of a lane's padding from being zero.
_LEAST_PIVOT = 1e-200


class BorderedSystems:
    """Vectors have an entry for each KKT index, the border included.

    Parameters
    ----------
    indices, cores
        As for `KKTSystems`.
    rows, columns
        The entries off the diagonal, in one triangle. Every variable is eliminated before its constraints.
    rank, row_start
        For each border index: its place in its agent's S, and where that row of S would begin in the array that
        `factorise` fills. Entry (a, b) with `rank[a] <= rank[b]` goes to `row_start[a] + rank[b]`.
    """

    def __init__(
        self, indices: KKTIndices, rows: Indices, columns: Indices, rank: Indices, row_start: Indices, cores: int
    ) -> None:
        self._size = size = len(indices.agent)
        everything = np.arange(size)
        entries = np.append(rows, everything), np.append(columns, everything), np.ones(len(rows) + size)
        self._systems = systems = KKTSystems(indices, entries, everything, cores)
        self._entry_slot = systems.value_slot[: len(rows)]
        self._border_slot = systems.slot[size - indices.border :]

        self._places = np.full((len(self._solution), 2), -1)  # by slot
        self._places[self._border_slot] = np.column_stack([rank, row_start])

        # Load the kernels now rather than in the first sample.
        empty = np.zeros(0)
        _factorise(*systems.no_batches, systems.storage, self._places, empty, empty)
        _eliminate(*systems.no_batches, systems.storage, empty)
        _substitute_back(*systems.no_batches, systems.storage, empty)
        _multiply(*systems.no_batches, systems.storage, empty, empty)

    def set_entries(self, values: Array) -> None:
        """Give the entries off the diagonal new values."""
        self._systems.entries[self._entry_slot] = values

    def factorise(self, diagonal: Array, blocks: Array) -> None:
        """Factor each K, and write the nonzeros of each S into `blocks`."""
        self._run(_factorise, self._places, checked_vector(diagonal, self._size), blocks)

    def eliminate(self, rhs: Array) -> Array:
        """From [r; b] to b - G K^-1 r."""
        self._run(_eliminate, checked_vector(rhs, self._size))
        return self._solution.take(self._border_slot)

    def substitute_back(self, y: Array) -> Array:
        """Return [w; y] for the right-hand side that was last eliminated."""
        self._solution[self._border_slot] = y
        solution = np.empty(self._size)
        self._run(_substitute_back, solution)
        return solution

    def off_diagonal_product(self, vector: Array) -> Array:
        product = np.empty(self._size)
        self._run(_multiply, checked_vector(vector, self._size), product)
        return product

    @property
    def _solution(self) -> Array:
        """A view that was kept would come apart from the storage in a copy or a pickle."""
        return self._systems.field(ldl.SOLUTION)

    def _run(self, compiled: Any, *arguments: Array) -> None:
        threads.run(without_dispatch(compiled), self._systems.thread_arguments, self._systems.storage, *arguments)


@kernel
def _factorise(
    begin: int, end: int, scratch: Any, storage: Any, places: Indices, diagonal: Array, blocks: Array
) -> None:
    work, _, _, is_outdated = scratch_vectors(scratch)
    header = storage[0]
    for number in range(begin, end):
        batch = batch_at(storage, number)
        gather(batch, diagonal, batch.diagonal, np.int64(0))  # for a literal, Numba would compile a second copy
        factorise(batch, work, is_outdated, np.bool_(True), np.float64(_LEAST_PIVOT))
        own_places = pointer_at(places, 2 * LANES * header[number, ldl.FIELD_START])
        _factorise_border(batch, work, own_places, pointer_at(blocks, 0))


@device_function
def _factorise_border(batch: LDLBatch, work: Any, places: Any, blocks: Any) -> None:
    """Go on as `factorise` does. The border has no pivots, so what arrives in its columns is a row of -S."""
    for i in range(batch.pivots, batch.size):
        for p in range(batch.entry_starts[i], batch.entry_starts[i + 1]):
            work[batch.entry_rows[p]] = batch.entries[p]
        added = broadcast(0.0)
        magnitude = broadcast(0.0)
        q = batch.row_starts[i]
        while q < batch.row_starts[i + 1] and batch.row_columns[q] < batch.pivots:
            y_j, l_ij = ldl.eliminate_entry(batch, work, q)
            added += l_ij * y_j
            magnitude += abs(l_ij * y_j)
            q += 1
        work[i] = batch.diagonal[i] - added - ldl.SETTINGS.dynamic_regularisation * magnitude
        _write_row(batch, work, i, q, places, blocks)


@device_function
def _write_row(batch: LDLBatch, work: Any, i: int, first: int, places: Any, blocks: Any) -> None:
    """Move row `i` of -S out of `work`, for each agent that has it. Its columns are those of L's from `first` on."""
    values = as_scalars(work)
    end = batch.row_starts[i + 1]
    for lane in range(LANES):
        rank, row_start = places[2 * (i * LANES + lane)], places[2 * (i * LANES + lane) + 1]
        if rank < 0:
            continue
        blocks[row_start + rank] = -values[i * LANES + lane]
        for q in range(first, end):
            slot = batch.row_columns[q] * LANES + lane
            other = places[2 * slot]
            if other >= 0:
                blocks[row_start + other if rank < other else places[2 * slot + 1] + rank] = -values[slot]
    for q in range(first, end):
        work[batch.row_columns[q]] = 0.0
    work[i] = 0.0


@kernel
def _eliminate(begin: int, end: int, scratch: Any, storage: Any, rhs: Array) -> None:
    for number in range(begin, end):
        batch = batch_at(storage, number)
        gather(batch, rhs, batch.solution, np.int64(0))
        ldl.substitute_forward(batch, batch.solution, np.int64(0))


@kernel
def _substitute_back(begin: int, end: int, scratch: Any, storage: Any, solution: Array) -> None:
    for number in range(begin, end):
        batch = batch_at(storage, number)
        ldl.substitute_back(batch, batch.solution, np.int64(0))
        scatter(batch, batch.solution, solution)


@kernel
def _multiply(begin: int, end: int, scratch: Any, storage: Any, vector: Array, product: Array) -> None:
    w, total, _, _ = scratch_vectors(scratch)
    for number in range(begin, end):
        batch = batch_at(storage, number)
        gather(batch, vector, w, np.int64(0))
        for i in range(batch.size):
            row = broadcast(0.0)
            for p in range(batch.entry_starts[i], batch.entry_starts[i + 1]):
                j = batch.entry_rows[p]
                row += batch.entries[p] * w[j]
                total[j] += batch.entries[p] * w[i]
            total[i] = row
        scatter(batch, total, product)
