"""The directions in which a sequence of points does not move, and the curvature along them."""

import numpy as np

from dmpc._arrays import Array, Indices
from dmpc._kernels.jit import kernel
from dmpc._kernels.small_eigenproblems import diagonalise, is_semidefinite


@kernel
def still_directions(
    values: Array, ids: Indices, scale: Array, least_spread: float, gap: float
) -> tuple[Array, Indices]:
    """For each sequence of points `values[ids[sequence]]`, an orthonormal basis of the directions in which it is still.

    A direction's *spread* is the root mean square of the scaled moves from the first point along it. Those that are
    still come after a spread that is below `least_spread`, and below `gap` times the next wider one. An entry with a
    scale of zero does not move. Returns the bases as rows, and how many rows of each are in use.
    """
    count, length, size = ids.shape
    bases = np.zeros((count, size, size))
    dimensions = np.zeros(count, dtype=np.int64)
    move = np.empty(size)
    moments = np.empty((size, size))
    surplus = np.empty((size, size))
    directions = np.empty((size, size))
    for sequence in range(count):
        for i in range(size):
            for j in range(size):
                moments[i, j] = 0.0
        for k in range(1, length):
            for i in range(size):
                scaled = (values[ids[sequence, k, i]] - values[ids[sequence, 0, i]]) / scale[sequence, i]
                move[i] = scaled if np.isfinite(scaled) else 0.0
            for i in range(size):
                for j in range(size):
                    moments[i, j] += move[i] * move[j] / length
        for i in range(size):
            for j in range(size):
                surplus[i, j] = moments[i, j] - (i == j) * 2 * least_spread**2
        if least_spread > 0 and is_semidefinite(surplus, directions):  # it moves in every direction
            continue
        diagonalise(moments, directions)

        wider = np.inf
        is_still = False
        for rank in range(size):
            widest = 0
            for i in range(size):
                widest = i if moments[i, i] > moments[widest, widest] else widest
            spread = np.sqrt(max(moments[widest, widest], 0.0))
            moments[widest, widest] = -np.inf
            is_telling = rank < max(length - 1, 2)  # a few points span few directions, whatever they are
            is_still = is_still or (is_telling and spread <= least_spread and spread <= gap * wider)
            wider = spread
            if is_still:
                for i in range(size):
                    bases[sequence, dimensions[sequence], i] = directions[i, widest]
                dimensions[sequence] += 1
    return bases, dimensions


@kernel
def negative_curvatures(hessians: Array, diagonal: Array, scale: Array, bases: Array, dimensions: Indices) -> Array:
    """For each basis, the sum over its matrices S (H + diag(diagonal)) S of their most negative curvatures within it.

    S = diag(scale), and each basis has an equal share of the matrices, in order. What is not finite counts as zero.
    """
    count, size = scale.shape
    totals = np.zeros(len(bases))
    matrix = np.empty((size, size))
    work = np.empty((size, size))
    for k in range(count):
        owner = k * len(bases) // count
        dimension = dimensions[owner]
        if not dimension:
            continue
        for i in range(size):
            for j in range(size):
                entry = hessians[k, i, j] if np.isfinite(hessians[k, i, j]) else 0.0
                matrix[i, j] = (entry + diagonal[k, i] * (i == j)) * scale[k, i] * scale[k, j]
        if is_semidefinite(matrix, work):
            continue

        within = np.zeros((dimension, dimension))
        for a in range(dimension):
            for i in range(size):
                product = 0.0
                for j in range(size):
                    product += matrix[i, j] * bases[owner, a, j]
                for b in range(dimension):
                    within[a, b] += product * bases[owner, b, i]
        if not is_semidefinite(within, work):
            diagonalise(within, work)
            least = 0.0
            for a in range(dimension):
                least = min(least, within[a, a])
            totals[owner] -= least
    return totals


def load_subspaces() -> None:
    """Compile these kernels, or read them from the cache, now rather than in a sample."""
    matrix = np.zeros((0, 0))
    bases, dimensions = still_directions(np.zeros(0), np.zeros((0, 0, 0), dtype=np.int64), matrix, 0.0, 0.0)
    negative_curvatures(bases, matrix, matrix, bases, dimensions)
