"""The zero-order-hold discretisation of linear differential equations, block by block."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dmpc._arrays import Array, Indices, Mask, spans
from dmpc._model.discretisation import MAX_STEPS, Discretisation
from dmpc._model.model import Model
from dmpc._model.reach import integrated_states

MAX_BLOCK_STATES = 5000
GIGABYTES_PER_ENTRY = 4e-7  # of a block's matrix, for the estimate in the error message
TAYLOR_ORDER = {"euler": 1, "rk4": 4}  # on a linear equation, a step of these methods is a Taylor polynomial of exp


@dataclass(frozen=True)
class ZeroOrderHoldSettings:
    # The error over one sample that "rk4" must meet when it chooses its steps: the same as for a nonlinear equation.
    target_error: float = 1e-6


SETTINGS = ZeroOrderHoldSettings()


def discretise(
    model: Model, matrix: sp.csr_array, constant: Array, continuous: Indices, whole: bool
) -> tuple[sp.csr_array, Array]:
    """Turn the `continuous` rows of `matrix @ (x, u, p) + constant` from derivatives into next values."""
    how = model.discretisation
    how = replace(how, whole=whole, reach=1 if whole else how.reach)
    discrete, gamma = sampled(matrix, continuous, model.column_agent, model.dt, how)
    is_finite = np.isfinite(discrete.data)
    if not is_finite.all():
        state = model.states.labels[discrete.tocoo().row[is_finite.argmin()]]
        raise ValueError(f"{state} overflows within one sample of dt={model.dt:g}; shorten dt or check its ode.")
    return discrete, gamma @ constant


def sampled(
    matrix: sp.csr_array, continuous: Indices, agent: Indices, dt: float, how: Discretisation
) -> tuple[sp.csr_array, sp.csr_array]:
    """The matrix with its `continuous` rows sampled, and Gamma. Its first columns are the states, of these agents.

    The states are integrated in blocks, with everything outside a block held over the sample. A block is what lies
    within an agent's reach or, with `whole`, a connected component of the network. With `A` its part of the matrix::

        x+ = x + Gamma x',    Gamma = integral of exp(A s) ds from 0 to dt
    """
    size, width = matrix.shape
    A = sp.csr_array(matrix[continuous][:, continuous])
    A.eliminate_zeros()
    owner = connected_components(A, directed=False)[1] if how.whole else agent[continuous]

    others = np.setdiff1d(np.arange(size), continuous)
    entries = [(others, others, np.ones(len(others)))]  # the identity passes these rows through unchanged
    for number, states in integrated_states(A, owner, how.reach).items():
        block = np.sort(states)
        is_own = owner[block] == number
        integral = _exponential_integral(_diagonal_block(A, block), dt, how)[is_own]
        row, column = np.nonzero(integral)
        entries.append((continuous[block[is_own][row]], continuous[block[column]], integral[row, column]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    gamma = sp.csr_array((values, (rows, columns)), (size, size))
    present_state = sp.csr_array((np.ones(len(continuous)), (continuous, continuous)), (size, width))
    return sp.csr_array(gamma @ matrix + present_state), gamma


def _diagonal_block(matrix: sp.csr_array, block: Indices) -> Array:
    """`matrix[block][:, block]` as a dense array, for sorted indices. Slicing columns would cost the whole width."""
    size = len(block)
    if size > MAX_BLOCK_STATES:
        gigabytes = size**2 * GIGABYTES_PER_ENTRY
        raise ValueError(
            f"Discretising {size} coupled states as a whole takes about {gigabytes:.0f} GB, and the limit is "
            f"{MAX_BLOCK_STATES} states; discretise agent by agent with Discretisation(whole=False), or lower reach."
        )
    row, entry = spans(matrix.indptr[block], matrix.indptr[block + 1] - matrix.indptr[block])
    column = np.minimum(np.searchsorted(block, matrix.indices[entry]), size - 1)
    inside = block[column] == matrix.indices[entry]
    A = np.zeros((size, size))
    A[row[inside], column[inside]] = matrix.data[entry[inside]]
    return A


def _exponential_integral(A: Array, dt: float, how: Discretisation) -> Array:
    """The integral of `exp(A s)` from 0 to `dt`, or what the chosen explicit method makes of it.

    It is the upper right block of `exp([[A, I], [0, 0]] dt)` (Van Loan, "Computing integrals involving the matrix
    exponential", 1978). `A` is balanced first, so that the states' units do not affect the accuracy.
    """
    size = len(A)
    balanced, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
    augmented = np.block([[balanced * dt, np.eye(size)], [np.zeros((size, 2 * size))]])
    with np.errstate(all="ignore"):
        if how.scheme not in TAYLOR_ORDER:
            exponential = la.expm(augmented)
        elif how.scheme == "rk4" and how.steps is None:
            exponential = _accurate_rk4(augmented)
        else:
            exponential = _taylor_exponential(augmented, TAYLOR_ORDER[how.scheme], how.steps or 1)
        integral = dt * exponential[:size, size:] * scale[:, None] / scale
        return integral * _transitive_closure(A)


def _accurate_rk4(matrix: Array) -> Array:
    """The steps are doubled until they match `exp(matrix)`, which is taken itself if they would be too many."""
    exact = la.expm(matrix)
    steps = 1
    while steps <= MAX_STEPS:
        result = _taylor_exponential(matrix, TAYLOR_ORDER["rk4"], steps)
        if (np.abs(result - exact).max(axis=1) <= SETTINGS.target_error * np.abs(exact).max(axis=1)).all():
            return result
        steps *= 2
    return exact


def _taylor_exponential(matrix: Array, order: int, steps: int) -> Array:
    """The Taylor polynomial of `exp(matrix / steps)`, to the power `steps`."""
    term = np.eye(len(matrix))
    polynomial = term
    for k in range(1, order + 1):
        term = term @ matrix / (steps * k)
        polynomial = polynomial + term
    return np.linalg.matrix_power(polynomial, steps)


def _transitive_closure(A: Array) -> Mask:
    """Where exp(A) can be nonzero. Rounding errors elsewhere would couple agents that are not coupled."""
    reachable = (A != 0) | np.eye(len(A), dtype=bool)
    while True:
        pattern = reachable.astype(np.float32)  # BLAS multiplies floats, and not booleans
        wider = pattern @ pattern > 0
        if np.array_equal(wider, reachable):
            return reachable
        reachable = wider
