"""The projection of many small symmetric matrices onto the positive semidefinite cone."""

import numpy as np

from dmpc._arrays import Array
from dmpc._kernels.jit import kernel
from dmpc._kernels.small_eigenproblems import diagonalise, is_semidefinite


@kernel
def clip_eigenvalues(blocks: Array, scale: Array, margin: Array) -> Array:
    """Return, for each block B, the nearest one for which S B S + diag(margin) is semidefinite, with S = diag(scale).

    With the eigenvalues e_k and eigenvectors v_k of S B S + diag(margin), that is

        B - S^-1 (sum over e_k < 0 of e_k v_k v_k') S^-1.

    Entries that are not finite count as zero. Rows and columns with a scale of zero come back as zero.
    """
    count, size = scale.shape
    result = np.zeros((count, size, size))
    matrix = np.empty((size, size))
    eigenvectors = np.empty((size, size))
    for k in range(count):
        for i in range(size):
            for j in range(size):
                matrix[i, j] = blocks[k, i, j] * scale[k, i] * scale[k, j]
                if not np.isfinite(matrix[i, j]):
                    matrix[i, j] = 0.0
                elif scale[k, i] * scale[k, j] != 0:
                    result[k, i, j] = blocks[k, i, j]
            matrix[i, i] += margin[k, i]
        if is_semidefinite(matrix, eigenvectors):
            continue
        diagonalise(matrix, eigenvectors)
        for mode in range(size):
            if matrix[mode, mode] < 0:
                for i in range(size):
                    for j in range(size):
                        if scale[k, i] * scale[k, j] != 0:
                            negative_part = matrix[mode, mode] * eigenvectors[i, mode] * eigenvectors[j, mode]
                            result[k, i, j] -= negative_part / (scale[k, i] * scale[k, j])
    return result
