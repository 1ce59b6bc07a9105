"""The dense steps of a multifrontal Cholesky factorisation (Duff and Reid, 1983).

A *front* is a dense symmetric matrix F, the sum of a few *elements* that each cover some of its rows. Its first rows
are complete, and are eliminated. The Schur complement on the others is a new element, for a later front:

    F = [ F11   F12 ]      U11' U11 = F11,      U12 = U11^-T F12,      update = F22 - U12' U12
        [ F12'  F22 ]

An element's matrix is stored as the rows of its upper triangle. Fronts are small and their rows may be dependent, so
LAPACK would spend its time in calls, and stop at the first pivot that is only rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from dmpc._arrays import Array, Indices, starts, triangle_size
from dmpc._kernels.jit import device_function, inlined_function, kernel, without_dispatch
from dmpc._kernels.simd import LANES, broadcast, lane_sum, lanes_from, pointer_at, where

ROUNDING = float(np.finfo(float).eps)
BLOCK_ROWS = 4  # the rows whose sums `_update_rows` keeps in registers

_LANE_NUMBERS = np.arange(float(LANES))

# The columns of the tables of fronts and of elements. A last row closes the ranges that they start.
_PIVOTS, _UPDATE, _FIRST_CHILD, _FACTOR_START, _FORWARD_START = range(5)
_ROW_START, _ENTRY_START = range(2)


class FrontTree(NamedTuple):
    """Some fronts, each after those that it needs, and the elements of all."""

    pivots: Indices  # of each front: how many rows it eliminates
    update: Indices  # and which element it makes
    sizes: Indices  # of each element: its number of rows
    front: Indices  # and which of these fronts it is added to, or -1
    places: Indices  # for each row of each element, in ascending order: its row in that front


class Fronts:
    """Fronts that are worked on in ranges, such that each range has received all its elements.

    Attributes
    ----------
    matrices, vectors : ndarray
        Of all the elements, one after another. The caller fills in those that no front here makes.
    """

    def __init__(self, tree: FrontTree) -> None:
        passed_on = tree.sizes[tree.update]
        is_child = tree.front >= 0
        children = np.flatnonzero(is_child)[np.argsort(tree.front[is_child], kind="stable")]
        fronts = [
            np.append(tree.pivots, 0),
            np.append(tree.update, 0),
            starts(np.bincount(tree.front[is_child], minlength=len(tree.pivots))),
            starts(triangle_size(tree.pivots) + tree.pivots * passed_on),
            starts(tree.pivots),
        ]
        elements = np.column_stack([starts(tree.sizes), starts(triangle_size(tree.sizes))])
        self._tables = np.column_stack(fronts), elements, children, tree.places, _run_lengths(tree)

        self.matrices = np.zeros(elements[-1, _ENTRY_START] + LANES)
        self.vectors = np.zeros(elements[-1, _ROW_START] + LANES)
        # [U11 U12] by rows, with the reciprocals on the diagonal
        self._factor = np.zeros(fronts[_FACTOR_START][-1] + LANES)
        self._forward = np.zeros(tree.pivots.sum() + LANES)  # U11^-T times the right-hand side
        padded_size = int((tree.pivots + passed_on).max(initial=0)) + LANES
        self._work = np.zeros((padded_size + 1) * padded_size)

        # Load the kernels now rather than in the first sample.
        _factorise(0, 0, self._tables, self._factor, self.matrices, self._work)
        for compiled in (_substitute_forward, _substitute_back):
            compiled(0, 0, self._tables, self._factor, self.vectors, self._forward, self._work)

    def factorise(self, begin: int, end: int) -> None:
        """From the matrices of their elements to the factors and the updates."""
        without_dispatch(_factorise)(begin, end, self._tables, self._factor, self.matrices, self._work)

    def substitute_forward(self, begin: int, end: int) -> None:
        """From the right-hand sides in their elements to what is left of them, in the updates."""
        compiled = without_dispatch(_substitute_forward)
        compiled(begin, end, self._tables, self._factor, self.vectors, self._forward, self._work)

    def substitute_back(self, begin: int, end: int) -> None:
        """From the solution in the rows of their updates to that in the rows of their elements."""
        compiled = without_dispatch(_substitute_back)
        compiled(begin, end, self._tables, self._factor, self.vectors, self._forward, self._work)


def _run_lengths(tree: FrontTree) -> Indices:
    """For each row of each element: how many, from it on, have consecutive places."""
    is_last = np.append(np.diff(tree.places) != 1, True)[: len(tree.places)]
    is_last[starts(tree.sizes)[1:][tree.sizes > 0] - 1] = True
    rows = np.arange(len(is_last))
    last_rows = np.flatnonzero(is_last)
    return last_rows[np.searchsorted(last_rows, rows)] - rows + 1


@inlined_function
def _add(target: Array, to: int, source: Array, start: int, factor: float, count: int) -> None:
    """Add `factor` times a stretch of `source` to one of `target`. Both arrays end in `LANES` spare entries."""
    lane_numbers = lanes_from(_LANE_NUMBERS, 0)[0]
    for k in range(0, count, LANES):
        added = where(lane_numbers < count - k, factor * lanes_from(source, start + k)[0], 0.0)
        lanes_from(target, to + k)[0] += added


@inlined_function
def _copy(target: Array, to: int, source: Array, start: int, count: int) -> None:
    """Copy a stretch, and leave what follows it as it is."""
    lane_numbers = lanes_from(_LANE_NUMBERS, 0)[0]
    for k in range(0, count, LANES):
        lanes = lanes_from(target, to + k)
        lanes[0] = where(lane_numbers < count - k, lanes_from(source, start + k)[0], lanes[0])


@inlined_function
def _dot(first: Array, first_start: int, second: Array, second_start: int, count: int) -> float:
    lane_numbers = lanes_from(_LANE_NUMBERS, 0)[0]
    total = broadcast(0.0)
    for k in range(0, count, LANES):
        products = lanes_from(first, first_start + k)[0] * lanes_from(second, second_start + k)[0]
        total += where(lane_numbers < count - k, products, 0.0)
    return lane_sum(total)


@device_function
def _front_size(tables: Any, front: int) -> tuple[int, int]:
    """Its pivots, and all its rows."""
    fronts, elements = tables[:2]
    update = fronts[front, _UPDATE]
    pivots = fronts[front, _PIVOTS]
    return pivots, pivots + elements[update + 1, _ROW_START] - elements[update, _ROW_START]


@kernel
def _factorise(begin: int, end: int, tables: Any, factor: Array, matrices: Array, F: Array) -> None:
    """F is laid out by rows of `width`. Blocks run past its edges and below its diagonal, where nothing is read."""
    fronts, elements, children, _, _ = tables
    for front in range(begin, end):
        pivots, size = _front_size(tables, front)
        width = size + LANES
        for i in range(size + BLOCK_ROWS):
            for j in range(i - i % BLOCK_ROWS, size, LANES):
                lanes_from(F, i * width + j)[0] = 0.0
        for child in range(fronts[front, _FIRST_CHILD], fronts[front + 1, _FIRST_CHILD]):
            _assemble(tables, children[child], matrices, F, width)

        least_pivots = pointer_at(F, (size + BLOCK_ROWS) * width)
        for i in range(pivots):
            least_pivots[i] = ROUNDING * abs(F[i * width + i])
        for first in range(0, size, BLOCK_ROWS):
            _update_rows(F, width, size, first, min(first, pivots))
            for i in range(first, min(first + BLOCK_ROWS, pivots)):
                _eliminate_row(F, width, size, i, first, least_pivots[i])

        entry = fronts[front, _FACTOR_START]
        for i in range(pivots):
            _copy(factor, entry, F, i * width + i, size - i)
            entry += size - i
        entry = elements[fronts[front, _UPDATE], _ENTRY_START]
        for i in range(pivots, size):
            _copy(matrices, entry, F, i * width + i, size - i)
            entry += size - i


@device_function
def _assemble(tables: Any, element: int, matrices: Array, F: Array, width: int) -> None:
    _, elements, _, places, run_lengths = tables
    entry = elements[element, _ENTRY_START]
    end = elements[element + 1, _ROW_START]
    for a in range(elements[element, _ROW_START], end):
        b = a
        while b < end:
            count = run_lengths[b]
            _add(F, places[a] * width + places[b], matrices, entry, 1.0, count)
            entry += count
            b += count


@device_function
def _update_rows(F: Array, width: int, size: int, first: int, done: int) -> None:
    """Subtract from a block of rows what the first `done` rows of U contribute to them."""
    for j in range(first, size, LANES):
        corner = first * width + j
        sum_0 = lanes_from(F, corner)[0]
        sum_1 = lanes_from(F, corner + width)[0]
        sum_2 = lanes_from(F, corner + 2 * width)[0]
        sum_3 = lanes_from(F, corner + 3 * width)[0]
        for k in range(done):
            column = pointer_at(F, k * width + first)
            row = lanes_from(F, k * width + j)[0]
            sum_0 -= column[0] * row
            sum_1 -= column[1] * row
            sum_2 -= column[2] * row
            sum_3 -= column[3] * row
        lanes_from(F, corner)[0] = sum_0
        lanes_from(F, corner + width)[0] = sum_1
        lanes_from(F, corner + 2 * width)[0] = sum_2
        lanes_from(F, corner + 3 * width)[0] = sum_3


@device_function
def _eliminate_row(F: Array, width: int, size: int, i: int, first: int, least_pivot: float) -> None:
    """Turn row `i` into that of U, and subtract it from the rest of its block."""
    pivot = max(abs(F[i * width + i]), least_pivot)  # that of a dependent row is all rounding, and has either sign
    reciprocal = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
    for j in range(first, size, LANES):
        lanes_from(F, i * width + j)[0] *= reciprocal
    for k in range(i + 1, first + BLOCK_ROWS):
        u_ik = F[i * width + k]
        for j in range(first, size, LANES):
            lanes_from(F, k * width + j)[0] -= u_ik * lanes_from(F, i * width + j)[0]
    F[i * width + i] = reciprocal


@kernel
def _substitute_forward(
    begin: int, end: int, tables: Any, factor: Array, vectors: Array, forward: Array, x: Array
) -> None:
    fronts, elements, children, places, _ = tables
    for front in range(begin, end):
        pivots, size = _front_size(tables, front)
        for i in range(size):
            x[i] = 0.0
        for child in children[fronts[front, _FIRST_CHILD] : fronts[front + 1, _FIRST_CHILD]]:
            for k in range(elements[child, _ROW_START], elements[child + 1, _ROW_START]):
                x[places[k]] += vectors[k]

        entry = fronts[front, _FACTOR_START]
        for i in range(pivots):
            x[i] *= factor[entry]
            _add(x, i + 1, factor, entry + 1, -x[i], size - i - 1)
            entry += size - i
        _copy(forward, fronts[front, _FORWARD_START], x, 0, pivots)
        _copy(vectors, elements[fronts[front, _UPDATE], _ROW_START], x, pivots, size - pivots)


@kernel
def _substitute_back(
    begin: int, end: int, tables: Any, factor: Array, vectors: Array, forward: Array, x: Array
) -> None:
    fronts, elements, children, places, _ = tables
    for front in range(end - 1, begin - 1, -1):
        pivots, size = _front_size(tables, front)
        _copy(x, 0, forward, fronts[front, _FORWARD_START], pivots)
        _copy(x, pivots, vectors, elements[fronts[front, _UPDATE], _ROW_START], size - pivots)

        entry = fronts[front + 1, _FACTOR_START]
        for i in range(pivots - 1, -1, -1):
            entry -= size - i
            x[i] = (x[i] - _dot(factor, entry + 1, x, i + 1, size - i - 1)) * factor[entry]
        for child in children[fronts[front, _FIRST_CHILD] : fronts[front + 1, _FIRST_CHILD]]:
            for k in range(elements[child, _ROW_START], elements[child + 1, _ROW_START]):
                vectors[k] = x[places[k]]
