"""Each agent's Schur complement G_i K_i^-1 G_i': what is left on its coupling terms once its own unknowns are gone."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array, Indices, starts
from dmpc._kernels import threads
from dmpc._kernels.coupling import CouplingMatrix, block_at
from dmpc._kernels.jit import kernel
from dmpc._kernels.kkt import KKTSystems
from dmpc._kernels.ldl import factorised_batch_at, scratch_vectors, substitute
from dmpc._kernels.simd import LANES, as_scalars, broadcast


class SchurComplements:
    """For the matrices K_i of `systems`, and a matrix G whose row `k` reads the variables of `agent[k]` only.

    The agents must be in ascending order. Their blocks lie one after another, each as the rows of its lower triangle.

    Attributes
    ----------
    order : ndarray
        The rows of G, in the order in which the blocks have them.
    diagonal : ndarray
        For each row of G, where its diagonal entry lies.
    """

    def __init__(self, systems: KKTSystems, G: sp.csr_array, agent: Indices) -> None:
        self._systems = systems
        self._coupling = CouplingMatrix(systems, G, agent)
        systems.allocate_scratch(self._coupling.max_block_size)

        rank = self._coupling.rank
        self.order = np.lexsort((rank, agent))
        edges = starts(rank[self.order] + 1)
        self._size = int(edges[-1])
        self._row_start = np.empty(len(agent), dtype=np.int64)
        self._row_start[self.order] = edges[:-1]
        self.diagonal = self._row_start + rank
        _write_blocks(*systems.no_batches, self._state, self._row_start, np.zeros(0))  # loaded now, not in a sample

    def set_coupling(self, G: sp.csr_array) -> None:
        """Take new values for the same pattern."""
        self._coupling.fill(G)

    def __call__(self) -> Array:
        blocks = np.empty(self._size)
        threads.run(_write_blocks, self._systems.thread_arguments, self._state, self._row_start, blocks)
        return blocks

    @property
    def _state(self) -> tuple[Any, ...]:
        return self._systems.storage, self._systems.stale, self._coupling.storage


@kernel
def _write_blocks(begin: int, end: int, scratch: Any, state: Any, row_start: Indices, blocks: Array) -> None:
    """Column k of a block is G K^-1 g_k, where g_k is row k of G."""
    storage, stale, coupling = state
    response, column, _, is_outdated = scratch_vectors(scratch)
    for number in range(begin, end):
        batch, _ = factorised_batch_at(storage, stale, number, response, is_outdated)
        G = block_at(coupling, number)
        for k in range(G.size):
            for i in range(batch.size):
                response[i] = 0.0
            for p in range(G.row_starts[k], G.row_starts[k + 1]):
                response[G.entries[2 * p]] = G.values[G.entries[2 * p + 1]]
            substitute(batch, response, np.int64(0))

            for row in range(k, G.size):
                total = broadcast(0.0)
                for p in range(G.row_starts[row], G.row_starts[row + 1]):
                    total += G.values[G.entries[2 * p + 1]] * response[G.entries[2 * p]]
                column[row] = total
            for p in range(G.rhs_count):
                slot = G.rhs_map[2 * p]
                if slot >= k * LANES:
                    blocks[row_start[G.rhs_map[2 * p + 1]] + k] = as_scalars(column)[slot]
