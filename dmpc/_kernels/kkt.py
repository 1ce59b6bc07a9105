"""Every agent's KKT system, stored in batches for the kernels."""

from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array, Indices, starts, sum_at
from dmpc._kernels import ldl, threads
from dmpc._kernels.jit import checked_vector, without_dispatch
from dmpc._kernels.layout import KKTIndices, aligned_zeros, lay_out
from dmpc._kernels.simd import LANES


@dataclass(frozen=True)
class WorkEstimate:
    """The SIMD operations of one solve. An overestimate starts threads that do not pay, an underestimate too few."""

    per_factor_entry: int = 2  # one in the forward and one in the back substitution
    per_index: int = 8  # a rough allowance for the passes over the vectors


WORK = WorkEstimate()


class KKTSystems:
    """The linear systems, one for each agent,

        [ H  C' ] [ z      ]   [ r_z      ]
        [ C  -S ] [ lambda ] = [ r_lambda ],

    with H and S positive semidefinite. Together they form one block-diagonal matrix K, whose rows are numbered by
    *KKT indices*. With E the columns of the identity at `rhs_indices`, `solve(r)` returns E' K^-1 E r,
    and `inverse_diagonal()` the diagonal of E' K^-1 E. So where those indices are

    - the variables, the operator is the inverse of H on the null space of C, for S = 0;
    - the constraints, it is -(S + C H^-1 C')^-1, the inverse of the Schur complement.

    Both use the regularised factor of `ldl`, without iterative refinement. At first every variable is free and every
    constraint active. `BatchQP` changes that through the field `ldl.ACTIVE_BOUND`.

    Parameters
    ----------
    indices
        Whose each KKT index is, and to which block row it belongs.
    entries
        The rows, columns and values of K. An off-diagonal entry is given in one triangle only. Repeats add up.
    rhs_indices
        The KKT indices that `solve` takes and returns. The right-hand side is zero at the others.
    cores
        The most threads to use.
    """

    def __init__(
        self, indices: KKTIndices, entries: tuple[Indices, Indices, Array], rhs_indices: Indices, cores: int = 1
    ) -> None:
        layout = lay_out(indices, entries, rhs_indices)
        header = layout.header
        self.size = len(indices.agent)
        self.agents = layout.agents
        self.agent_slot = layout.agent_slot  # of each of `agents`: batch * LANES + lane
        self.slot = layout.index_slot  # of each KKT index, in any field
        self.field_starts = header[:, ldl.FIELD_START].copy()  # of each batch, in rows of `LANES`
        self.stale = np.ones(len(header), dtype=bool)  # the batches whose matrices have changed since their factors
        self._rhs_size = len(rhs_indices)
        self.value_slot = layout.value_slot  # of each given entry; those off the diagonal index `entries`
        self._header = header
        self._fields = aligned_zeros(ldl.FIELD_COUNT, layout.field_rows)
        self._entries = aligned_zeros(layout.entry_rows)
        self.storage = header, layout.tables, self._fields, self._entries, aligned_zeros(layout.factor_rows)

        factor_starts = np.append(header[:, ldl.FACTOR_START], layout.factor_rows)
        cumulative_work = WORK.per_factor_entry * factor_starts + WORK.per_index * starts(header[:, ldl.SIZE])
        self._thread_ranges = threads.partition(cumulative_work, cores)
        self.thread_arguments: list[tuple[int, int, Array]] = []  # each thread's range of batches, and its scratch
        self.allocate_scratch(0)

        self._fields[ldl.LOWER] = -np.inf
        self._fields[ldl.UPPER] = np.inf
        self.field(ldl.ACTIVE_BOUND)[self.slot[indices.variables :]] = 1
        self.set_values(entries[2])

        # Load the kernels now rather than in the first sample.
        empty = np.zeros(0)
        ldl.solve_systems(*self.no_batches, self.storage, self.stale, empty, empty)
        ldl.inverse_diagonals(*self.no_batches, self.storage, empty)

    @property
    def no_batches(self) -> tuple[int, int, Array]:
        """A thread's arguments with an empty range, on which a kernel is loaded and does nothing."""
        _, _, scratch = self.thread_arguments[0]
        return 0, 0, scratch

    def field(self, which: int) -> Array:
        """Return one of the fields that `ldl` names, as a flat view that `slot` indexes."""
        return self._fields[which].reshape(-1)

    @property
    def entries(self) -> Array:
        """Those off the diagonal, as a flat view."""
        return self._entries.reshape(-1)

    def lane(self, position: int) -> slice:
        """The slots of the agent at this position among `agents`, with those that only pad its pattern."""
        batch, lane = divmod(int(self.agent_slot[position]), LANES)
        start = self.field_starts[batch]
        return slice(start * LANES + lane, (start + self._header[batch, ldl.SIZE]) * LANES, LANES)

    def allocate_scratch(self, min_length: int) -> None:
        """Give each thread scratch vectors that hold the largest batch, and at least this many rows."""
        rows = ldl.SCRATCH_VECTORS * self._header[:, ldl.SIZE].max(initial=min_length)
        self.thread_arguments = [(begin, end, aligned_zeros(rows)) for begin, end in self._thread_ranges]

    def set_values(self, values: Array) -> None:
        """Give the same entries new values. Only the batches that they change are factorised again."""
        diagonal = self.field(ldl.DIAGONAL)
        packed = sum_at(self.value_slot, values, self._entries.size + diagonal.size)
        for stored, new, start_column in (
            (self.entries, packed[: self._entries.size], ldl.ENTRY_START),
            (diagonal, packed[self._entries.size :], ldl.FIELD_START),
        ):
            if len(self._header):
                self.stale |= np.logical_or.reduceat(stored != new, self._header[:, start_column] * LANES)
            stored[:] = new

    def solve(self, rhs: Array) -> Array:
        """Return E' K^-1 E rhs."""
        rhs = checked_vector(rhs, self._rhs_size)
        solution = np.empty(self._rhs_size)
        threads.run(without_dispatch(ldl.solve_systems), self.thread_arguments, self.storage, self.stale, rhs, solution)
        return solution

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of E' K^-1 E."""
        diagonal = np.empty(self._rhs_size)
        threads.run(ldl.inverse_diagonals, self.thread_arguments, self.storage, diagonal)
        self.stale[:] = True  # the kernel has overwritten the factors
        return diagonal
