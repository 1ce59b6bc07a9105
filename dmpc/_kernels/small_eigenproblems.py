"""Eigenvalues of symmetric matrices so small that LAPACK's overhead would be many times the work."""

from typing import NamedTuple

import numpy as np

from dmpc._arrays import Array
from dmpc._kernels.jit import device_function


class JacobiSettings(NamedTuple):
    # Convergence is quadratic, so small blocks end well before this. It bounds the time where rounding never settles.
    max_sweeps: int = 12
    # An entry below this fraction of its two diagonal entries counts as zero. A smaller one would chase rounding.
    tolerance: float = 1e-14


SETTINGS = JacobiSettings()


@device_function
def is_semidefinite(matrix: Array, work: Array) -> bool:
    """Whether Gaussian elimination meets no negative pivot. It takes a small part of the time of `diagonalise`."""
    size = len(matrix)
    for i in range(size):
        for j in range(i, size):
            work[i, j] = matrix[i, j]
    for k in range(size):
        if work[k, k] < 0:
            return False
        for i in range(k + 1, size):
            if work[k, i] != 0:
                if work[k, k] == 0:
                    return False
                multiple = work[k, i] / work[k, k]
                for j in range(i, size):
                    work[i, j] -= multiple * work[k, j]
    return True


@device_function
def diagonalise(matrix: Array, eigenvectors: Array) -> None:
    """Diagonalise in place by the cyclic Jacobi method (Golub and Van Loan, "Matrix Computations")."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            eigenvectors[i, j] = i == j
    for _ in range(SETTINGS.max_sweeps):
        rotated = False
        for p in range(size):
            for q in range(p + 1, size):
                if abs(matrix[p, q]) <= SETTINGS.tolerance * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    continue
                rotated = True
                tau = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = np.copysign(1.0, tau) / (abs(tau) + np.sqrt(tau * tau + 1))
                c = 1 / np.sqrt(tangent * tangent + 1)
                s = tangent * c
                for i in range(size):
                    x, y = matrix[i, p], matrix[i, q]
                    matrix[i, p] = c * x - s * y
                    matrix[i, q] = s * x + c * y
                    x, y = eigenvectors[i, p], eigenvectors[i, q]
                    eigenvectors[i, p] = c * x - s * y
                    eigenvectors[i, q] = s * x + c * y
                for i in range(size):
                    x, y = matrix[p, i], matrix[q, i]
                    matrix[p, i] = c * x - s * y
                    matrix[q, i] = s * x + c * y
        if not rotated:
            return
