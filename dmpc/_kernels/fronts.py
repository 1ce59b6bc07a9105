"""The dense steps of a multifrontal Cholesky factorisation (Duff and Reid, 1983).

A *front* is a dense symmetric matrix F, the sum of a few *contributions* that each cover some of its rows. Its first
rows are complete, and are eliminated. The Schur complement on the others is its own contribution to the next front:

    F = [ F11  F21' ]      L11 L11' = F11,      L21 = F21 L11^-T,      update = F22 - L21 L21'
        [ F21  F22  ]

Symmetric matrices are stored as the rows of their lower triangles. What arrives lies in an *inbox*, and what is passed
on in an *outbox*, so that the caller can carry it from one agent to another.
"""

from typing import Any

import numpy as np

from dmpc._arrays import Array, Indices, starts, triangle_size
from dmpc._kernels.jit import device_reduction, kernel

ROUNDING = float(np.finfo(float).eps)


class Fronts:
    """Fronts that are worked on in ranges, such that each range has received all its contributions.

    Parameters
    ----------
    eliminated, passed_on
        For each front, the number of its rows of each kind.
    front, sizes
        For each contribution, in the order of the inbox: the front that it is added to, and its number of rows.
    places
        For each row of each contribution, its row in that front.

    Attributes
    ----------
    matrix_inbox, matrix_outbox, vector_inbox, vector_outbox : ndarray
        The outboxes are in the order of the fronts.
    """

    def __init__(
        self, eliminated: Indices, passed_on: Indices, front: Indices, sizes: Indices, places: Indices
    ) -> None:
        by_front = np.argsort(front, kind="stable")
        first_contribution = starts(np.bincount(front, minlength=len(eliminated)))
        self._contributions = first_contribution, by_front, starts(sizes), starts(triangle_size(sizes)), places

        factor_starts = starts(eliminated * (eliminated + passed_on))
        self._fronts = starts(eliminated), starts(passed_on), starts(triangle_size(passed_on)), factor_starts
        self._factor = np.zeros(factor_starts[-1])  # [L11; L21] by rows, with the reciprocals on the diagonal
        self._forward = np.zeros(eliminated.sum())  # L11^-1 times the right-hand side
        self._work = np.zeros((eliminated + passed_on).max(initial=0))

        self.matrix_inbox = np.zeros(triangle_size(sizes).sum())
        self.matrix_outbox = np.zeros(triangle_size(passed_on).sum())
        self.vector_inbox = np.zeros(sizes.sum())
        self.vector_outbox = np.zeros(passed_on.sum())
        for step in (self.factorise, self.substitute_forward, self.substitute_back):  # loaded now, not in a sample
            step(0, 0)

    def factorise(self, begin: int, end: int) -> None:
        """From the matrices in the inbox to the factors, and to the updates in the outbox."""
        _factorise(begin, end, self._fronts, self._contributions, self._factor, self.matrix_inbox, self.matrix_outbox)

    def substitute_forward(self, begin: int, end: int) -> None:
        """From the right-hand sides in the inbox to what is left of them, in the outbox."""
        _substitute_forward(begin, end, self._fronts, self._contributions, self._factor, self._vectors)

    def substitute_back(self, begin: int, end: int) -> None:
        """From the solution in the rows that were passed on, in the outbox, to that in each contribution's rows."""
        _substitute_back(begin, end, self._fronts, self._contributions, self._factor, self._vectors)

    @property
    def _vectors(self) -> tuple[Array, ...]:
        return self.vector_inbox, self.vector_outbox, self._forward, self._work


@device_reduction
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def _factorise(
    begin: int, end: int, fronts: Any, contributions: Any, factor: Array, inbox: Array, outbox: Array
) -> None:
    pivot_starts, vector_starts, matrix_starts, factor_starts = fronts
    first_contribution, by_front, row_starts, entry_starts, places = contributions
    for front in range(begin, end):
        pivots = pivot_starts[front + 1] - pivot_starts[front]
        size = pivots + vector_starts[front + 1] - vector_starts[front]
        L = factor[factor_starts[front] : factor_starts[front + 1]]
        update = outbox[matrix_starts[front] : matrix_starts[front + 1]]
        L[:] = 0.0
        update[:] = 0.0

        for contribution in by_front[first_contribution[front] : first_contribution[front + 1]]:
            rows = places[row_starts[contribution] : row_starts[contribution + 1]]
            entry = entry_starts[contribution]
            for a in range(len(rows)):
                for b in range(a + 1):
                    i, j = max(rows[a], rows[b]), min(rows[a], rows[b])
                    if j < pivots:
                        L[i * pivots + j] += inbox[entry]
                    else:
                        update[(i - pivots) * (i - pivots + 1) // 2 + j - pivots] += inbox[entry]
                    entry += 1

        entry = 0
        for i in range(size):
            row = L[i * pivots : (i + 1) * pivots]
            for j in range(min(i, pivots)):
                row[j] = (row[j] - _dot(row[:j], L[j * pivots : j * pivots + j])) * L[j * pivots + j]
            if i < pivots:
                # The pivot of a dependent row is all rounding, and may have either sign.
                pivot = max(abs(row[i] - _dot(row[:i], row[:i])), ROUNDING * abs(row[i]))
                row[i] = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
            for j in range(pivots, i + 1):
                update[entry] -= _dot(row, L[j * pivots : (j + 1) * pivots])
                entry += 1


@kernel
def _substitute_forward(begin: int, end: int, fronts: Any, contributions: Any, factor: Array, vectors: Any) -> None:
    pivot_starts, vector_starts, _, factor_starts = fronts
    first_contribution, by_front, row_starts, _, places = contributions
    inbox, outbox, forward, rhs = vectors
    for front in range(begin, end):
        v = forward[pivot_starts[front] : pivot_starts[front + 1]]
        pivots = len(v)
        size = pivots + vector_starts[front + 1] - vector_starts[front]
        L = factor[factor_starts[front] : factor_starts[front + 1]]
        rhs[:size] = 0.0
        for contribution in by_front[first_contribution[front] : first_contribution[front + 1]]:
            for k in range(row_starts[contribution], row_starts[contribution + 1]):
                rhs[places[k]] += inbox[k]

        for i in range(pivots):
            v[i] = (rhs[i] - _dot(L[i * pivots : i * pivots + i], v[:i])) * L[i * pivots + i]
        for i in range(pivots, size):
            outbox[vector_starts[front] + i - pivots] = rhs[i] - _dot(L[i * pivots : (i + 1) * pivots], v)


@kernel
def _substitute_back(begin: int, end: int, fronts: Any, contributions: Any, factor: Array, vectors: Any) -> None:
    pivot_starts, vector_starts, _, factor_starts = fronts
    first_contribution, by_front, row_starts, _, places = contributions
    inbox, outbox, forward, x = vectors
    for front in range(begin, end):
        pivots = pivot_starts[front + 1] - pivot_starts[front]
        size = pivots + vector_starts[front + 1] - vector_starts[front]
        L = factor[factor_starts[front] : factor_starts[front + 1]]
        for i in range(pivots):
            x[i] = forward[pivot_starts[front] + i]
        for i in range(size - 1, -1, -1):
            x[i] = x[i] * L[i * pivots + i] if i < pivots else outbox[vector_starts[front] + i - pivots]
            x_i = x[i]
            row = L[i * pivots : i * pivots + min(i, pivots)]
            for j in range(len(row)):
                x[j] -= row[j] * x_i

        for contribution in by_front[first_contribution[front] : first_contribution[front + 1]]:
            for k in range(row_starts[contribution], row_starts[contribution + 1]):
                inbox[k] = x[places[k]]
