"""Substitution through sparse rows that each define one variable, such as the dynamics over a horizon."""

from typing import Any

from dmpc._arrays import Array
from dmpc._kernels.jit import kernel
from dmpc._kernels.simd import pointer_at


@kernel
def sweep_forward(begin: int, end: int, rows: Any, constants: Array, z: Array) -> None:
    """For each row r in the range, in order: z[defined[r]] = constants[r] + the row times z."""
    defined, row_starts, columns, values = rows
    column, value, known = pointer_at(columns, 0), pointer_at(values, 0), pointer_at(z, 0)
    for r in range(begin, end):
        total = constants[r]
        p = row_starts[r]
        while p < row_starts[r + 1]:  # these loops are a few entries long, and `range` would add to each
            total += value[p] * known[column[p]]
            p += 1
        known[defined[r]] = total


@kernel
def sweep_back(begin: int, end: int, rows: Any, gradient: Array) -> None:
    """The adjoint of `sweep_forward`: from the last row to the first, add gradient[defined[r]] times the row."""
    defined, row_starts, columns, values = rows
    column, value, total = pointer_at(columns, 0), pointer_at(values, 0), pointer_at(gradient, 0)
    for r in range(end - 1, begin - 1, -1):
        costate = total[defined[r]]
        p = row_starts[r]
        while p < row_starts[r + 1]:
            total[column[p]] += value[p] * costate
            p += 1
