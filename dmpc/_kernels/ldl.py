"""The sparse LDL' factorisation of the KKT matrices of a batch: up to eight agents that share a sparsity pattern.

An agent's KKT matrix and its unknowns are

    K = [ H  C' ]      w = [ z      ]
        [ C  -S ],         [ lambda ],

where z are its variables and lambda the Lagrange multipliers of its constraints C z. S is zero for a QP. A *KKT
index* numbers a row of K, which belongs to a variable or to a constraint. Here they are in elimination order.

With free variables F and active constraints A, the system that is solved is

    [ H_FF  C_AF' ] [ z_F      ]   [ r_F ]
    [ C_AF  -S_AA ] [ lambda_A ] = [ r_A ],

and the other entries of w come out as zero. It is factorised as L D L' with L unit lower triangular and D diagonal.
An index outside F and A is left out by storing 1 / D_ii = 0, so every active set has the same pattern, and the agents
of a batch can differ in theirs. The work is that of the fill, which is linear in a control horizon.

There is no pivoting at run time. Instead each pivot d is regularised to the sign that it has in a quasi-definite
matrix (Vanderbei, "Symmetric quasidefinite matrices", 1995):

    D_ii = max(d, 0) + delta  for a variable,      D_ii = min(d, 0) - delta  for a constraint.
"""

from typing import Any, NamedTuple

import numpy as np

from dmpc._kernels.jit import device_function, inlined_function, kernel
from dmpc._kernels.simd import LANES, any_lane, as_scalars, broadcast, lane_max, lanes_at, pointer_at, where


class LDLSettings(NamedTuple):
    """The regularisation of a pivot is delta = static + dynamic * (the sum of the magnitudes subtracted from it)."""

    # Keeps a singular H or dependent constraints from giving a zero pivot. Iterative refinement removes its effect,
    # but takes more steps the larger it is.
    static_regularisation: float = 1e-10
    # A few units of rounding: a pivot below the rounding error of its own sum would be arbitrary.
    dynamic_regularisation: float = 1e-15


SETTINGS = LDLSettings()

SCRATCH_VECTORS = 4

# The fields, each of which holds one number for every KKT index of every agent. `LDLBatch` describes them.
DIAGONAL, INVERSE_PIVOT, ACTIVE_BOUND, SOLUTION, PRODUCT, LOWER, UPPER, FIELD_COUNT = range(8)
# The columns of the header, which has a row for each batch. The starts of its pattern's tables begin at TABLE_STARTS.
SIZE, PIVOTS, FIELD_START, ENTRY_START, FACTOR_START, RHS_START, RHS_COUNT, TABLE_STARTS = range(8)
TABLE_COUNT = 8


class LDLBatch(NamedTuple):
    """Pointers to the data of one batch. The pattern is common to its agents, and each number has a lane for each."""

    size: int  # the number of KKT indices
    pivots: int  # how many of them are eliminated: all but the border, which only `bordered` knows

    is_constraint: Any
    entry_starts: Any  # the strict upper triangle of K, by column
    entry_rows: Any
    column_starts: Any  # L below its diagonal, by column
    factor_rows: Any
    row_starts: Any  # L again, by row
    row_columns: Any
    row_positions: Any  # in `factor`

    entries: Any  # of the strict upper triangle of K
    factor: Any  # the entries of L
    diagonal: Any  # of K
    inverse_pivot: Any  # 1 / D_ii, or zero for an index that is left out
    active_bound: Any  # -1 at the lower bound, 1 at the upper, 0 between
    solution: Any  # w: a variable's value, or a constraint's multiplier
    product: Any  # K w: (H z + C' lambda)_i for a variable, and (C z)_i for a constraint
    lower: Any
    upper: Any

    rhs_count: int  # how many entries of the caller's right-hand side belong to this batch
    rhs_map: Any  # a pair for each: KKT index * LANES + lane, and the index in the caller's vector


@device_function
def batch_at(storage: Any, number: int) -> LDLBatch:
    header, tables, fields, entries, factor = storage
    row = pointer_at(header, number * header.shape[1])
    field_length = fields.shape[1]
    return LDLBatch(
        row[SIZE],
        row[PIVOTS],
        pointer_at(tables, row[TABLE_STARTS]),
        pointer_at(tables, row[TABLE_STARTS + 1]),
        pointer_at(tables, row[TABLE_STARTS + 2]),
        pointer_at(tables, row[TABLE_STARTS + 3]),
        pointer_at(tables, row[TABLE_STARTS + 4]),
        pointer_at(tables, row[TABLE_STARTS + 5]),
        pointer_at(tables, row[TABLE_STARTS + 6]),
        pointer_at(tables, row[TABLE_STARTS + 7]),
        lanes_at(entries, row[ENTRY_START]),
        lanes_at(factor, row[FACTOR_START]),
        lanes_at(fields, DIAGONAL * field_length + row[FIELD_START]),
        lanes_at(fields, INVERSE_PIVOT * field_length + row[FIELD_START]),
        lanes_at(fields, ACTIVE_BOUND * field_length + row[FIELD_START]),
        lanes_at(fields, SOLUTION * field_length + row[FIELD_START]),
        lanes_at(fields, PRODUCT * field_length + row[FIELD_START]),
        lanes_at(fields, LOWER * field_length + row[FIELD_START]),
        lanes_at(fields, UPPER * field_length + row[FIELD_START]),
        row[RHS_COUNT],
        pointer_at(tables, row[RHS_START]),
    )


@device_function
def scratch_vectors(scratch: Any) -> Any:
    """Split a thread's scratch memory into three vectors of lanes and one of scalars. Each holds the largest batch."""
    length = len(scratch) // SCRATCH_VECTORS
    return (
        lanes_at(scratch, 0),
        lanes_at(scratch, length),
        lanes_at(scratch, 2 * length),
        pointer_at(scratch, 3 * length * LANES),
    )


@device_function
def gather(batch: Any, flat: Any, lanes: Any, first: int) -> None:
    """Copy a flat vector into the lanes by `batch.rhs_map`, and zero the other entries from index `first` on."""
    for i in range(first, batch.size):
        lanes[i] = 0.0
    source = pointer_at(flat, 0)
    target = as_scalars(lanes)
    for k in range(batch.rhs_count):
        target[batch.rhs_map[2 * k]] = source[batch.rhs_map[2 * k + 1]]


@device_function
def scatter(batch: Any, lanes: Any, flat: Any) -> None:
    """Copy from the lanes into a flat vector by `batch.rhs_map`."""
    source = as_scalars(lanes)
    target = pointer_at(flat, 0)
    for k in range(batch.rhs_count):
        target[batch.rhs_map[2 * k + 1]] = source[batch.rhs_map[2 * k]]


@device_function
def factorise(batch: LDLBatch, work: Any, is_outdated: Any, from_scratch: bool, static: float) -> None:
    """Compute L and D for the present active set, a row at a time.

    This is the up-looking method (Davis, "Algorithm 849: a concise sparse Cholesky factorization package", 2005).
    With < i standing for the indices before i, row i is

        y = L[<i, <i]^-1 K[<i, i],      L_ij = y_j / D_jj,      d = K_ii - sum_j L_ij y_j.

    Unless `from_scratch`, only the rows that a change of the active set affects are computed: the changed ones, and
    their ancestors in the elimination tree. `static` is the constant part of the regularisation.
    """
    for i in range(batch.size):
        work[i] = 0.0
        is_outdated[i] = from_scratch
    for i in range(batch.pivots):
        is_included = batch.active_bound[i] != 0 if batch.is_constraint[i] else batch.active_bound[i] == 0
        if not is_outdated[i]:
            # The zeros among the inverse pivots record the active set that was last factorised.
            was_left_out = batch.inverse_pivot[i] == 0
            if not any_lane(where(is_included, 1.0, 0.0) != where(was_left_out, 0.0, 1.0)):
                continue
        if batch.column_starts[i] < batch.column_starts[i + 1]:
            parent = batch.factor_rows[batch.column_starts[i]]
            is_outdated[parent] = True

        for p in range(batch.entry_starts[i], batch.entry_starts[i + 1]):
            work[batch.entry_rows[p]] = batch.entries[p]
        pivot = batch.diagonal[i]
        subtracted = broadcast(0.0)
        for q in range(batch.row_starts[i], batch.row_starts[i + 1]):
            y_j, l_ij = eliminate_entry(batch, work, q)
            pivot -= l_ij * y_j
            subtracted += abs(l_ij * y_j)

        delta = static + SETTINGS.dynamic_regularisation * subtracted
        if batch.is_constraint[i]:
            batch.inverse_pivot[i] = where(is_included, -1 / (lane_max(-pivot, 0.0) + delta), 0.0)
        else:
            batch.inverse_pivot[i] = where(is_included, 1 / (lane_max(pivot, 0.0) + delta), 0.0)


@inlined_function
def eliminate_entry(batch: LDLBatch, work: Any, q: int) -> tuple[Any, Any]:
    """Turn the entry of `work` in column j = `row_columns[q]` into L_ij, and return y_j and L_ij."""
    j = batch.row_columns[q]
    position = batch.row_positions[q]
    y_j = work[j]
    work[j] = 0.0
    p = batch.column_starts[j]
    while p < position:
        work[batch.factor_rows[p]] -= batch.factor[p] * y_j
        p += 1
    l_ij = y_j * batch.inverse_pivot[j]
    batch.factor[position] = l_ij
    return y_j, l_ij


@device_function
def substitute(batch: LDLBatch, vector: Any, first: int) -> None:
    """Overwrite `vector` with (L D L')^-1 vector, by forward and back substitution.

    Before index `first` the right-hand side counts as zero, and the solution is not computed.
    """
    substitute_forward(batch, vector, first)
    substitute_back(batch, vector, first)


@device_function
def substitute_forward(batch: LDLBatch, vector: Any, first: int) -> None:
    """Overwrite `vector` with L^-1 vector."""
    for i in range(first, batch.pivots):
        entry = vector[i]
        p = batch.column_starts[i]
        end = batch.column_starts[i + 1]
        while p < end:  # these loops are a few entries long, and `range` would add to each
            vector[batch.factor_rows[p]] -= batch.factor[p] * entry
            p += 1


@device_function
def substitute_back(batch: LDLBatch, vector: Any, first: int) -> None:
    """Overwrite `vector` with (D L')^-1 vector."""
    for i in range(batch.pivots - 1, first - 1, -1):
        entry = vector[i] * batch.inverse_pivot[i]
        p = batch.column_starts[i + 1]
        begin = batch.column_starts[i]
        while p > begin:
            p -= 1
            entry -= batch.factor[p] * vector[batch.factor_rows[p]]
        vector[i] = entry


@device_function
def add_step(batch: LDLBatch, step: Any, mask: Any) -> None:
    """Add `step` to the solution w in the lanes of `mask`, and recompute the product K w in all lanes."""
    for i in range(batch.size):
        w_i = batch.solution[i] + where(mask, step[i], 0.0)
        batch.solution[i] = w_i
        total = batch.diagonal[i] * w_i
        p = batch.entry_starts[i]
        end = batch.entry_starts[i + 1]
        while p < end:
            j = batch.entry_rows[p]
            k_ij = batch.entries[p]
            total += k_ij * batch.solution[j]
            batch.product[j] += k_ij * w_i
            p += 1
        batch.product[i] = total


@device_function
def factorised_batch_at(storage: Any, stale: Any, number: int, work: Any, is_outdated: Any) -> tuple[LDLBatch, int]:
    """Return a batch with its factor up to date, and the first KKT index at which it has a right-hand side."""
    batch = batch_at(storage, number)
    if not batch.rhs_count:
        return batch, batch.size
    if stale[number]:
        factorise(batch, work, is_outdated, stale[number], SETTINGS.static_regularisation)
        stale[number] = False
    return batch, batch.rhs_map[0] // LANES


@kernel
def solve_systems(begin: int, end: int, scratch: Any, storage: Any, stale: Any, rhs: Any, solution: Any) -> None:
    """Solve L D L' solution = rhs for the batches from `begin` to `end`."""
    work, _, _, is_outdated = scratch_vectors(scratch)
    for number in range(begin, end):
        batch, first = factorised_batch_at(storage, stale, number, work, is_outdated)
        gather(batch, rhs, work, first)
        substitute(batch, work, first)
        scatter(batch, work, solution)


@kernel
def inverse_diagonals(begin: int, end: int, scratch: Any, storage: Any, result: Any) -> None:
    """Compute the diagonal of Z = (L D L')^-1 by the recurrence of Takahashi, Fagan and Chin (1973).

    From the last column to the first, with j and k running over the pattern of column i of L,

        Z_ji = -sum_k Z_jk L_ki,      Z_ii = 1 / D_ii - sum_j L_ji Z_ji.

    Only the entries of Z in the pattern of L are needed, and they overwrite L.
    """
    diagonal, column, total, is_outdated = scratch_vectors(scratch)
    for number in range(begin, end):
        batch = batch_at(storage, number)
        from_scratch = np.bool_(True)  # for a literal, Numba would compile a second copy
        factorise(batch, column, is_outdated, from_scratch, SETTINGS.static_regularisation)
        for i in range(batch.size):
            column[i] = 0.0
            total[i] = 0.0
        for i in range(batch.size - 1, -1, -1):
            start, stop = batch.column_starts[i], batch.column_starts[i + 1]
            for p in range(start, stop):
                j = batch.factor_rows[p]
                column[j] = batch.factor[p]
                total[j] = diagonal[j] * batch.factor[p]
            for p in range(start, stop):
                j = batch.factor_rows[p]
                for q in range(batch.column_starts[j], batch.column_starts[j + 1]):
                    total[j] += batch.factor[q] * column[batch.factor_rows[q]]
                    total[batch.factor_rows[q]] += batch.factor[q] * column[j]
            z_ii = batch.inverse_pivot[i]
            for p in range(start, stop):
                j = batch.factor_rows[p]
                z_ii += column[j] * total[j]
                batch.factor[p] = -total[j]
                column[j] = 0.0
            diagonal[i] = z_ii
        scatter(batch, diagonal, result)
