"""The first and second derivatives of one step, and the chain rule that gives those of several."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from dmpc._arrays import Array, Indices
from dmpc._model.evaluator import Evaluator


class StepDerivatives:
    """A value's Jacobian in the `varying` ones of its `arguments`, and the Hessian of a weighted sum of its entries."""

    def __init__(self, value: ca.SX, arguments: ca.SX, varying: Indices, *, with_hessian: bool) -> None:
        self._value = value
        self._arguments = arguments
        self._weights = ca.SX.sym("y", value.numel())
        variables = arguments[varying.tolist(), :]
        self.jacobian = ca.jacobian(value, variables)
        self.hessian = ca.SX(len(varying), len(varying))
        if with_hessian:
            self.hessian, _ = ca.hessian(ca.dot(self._weights, value), variables)

    def evaluator(self, pattern: DerivativePattern) -> Evaluator:
        """From the arguments and the weights to the value, the Jacobian's entries, and the Hessian's block."""
        entries = ca.vec(ca.densify(self.jacobian))[(pattern.columns * self._value.numel() + pattern.rows).tolist(), :]
        block = ca.densify(self.hessian[pattern.nonlinear.tolist(), pattern.nonlinear.tolist()])
        outputs = [ca.densify(ca.vec(output)) for output in (self._value, entries, block)]
        return Evaluator(ca.Function("derivatives", [self._arguments, self._weights], outputs, {"cse": True}))


class DerivativePattern(NamedTuple):
    """It holds for any number of steps. Columns number the varying arguments."""

    rows: Indices  # of the Jacobian's entries, in ascending order
    columns: Indices
    nonlinear: Indices  # the columns that the Hessian has
    shape: tuple[int, int]  # of the Jacobian
    carried: Indices  # the rows that a step hands to the next, as the arguments with the same numbers
    column_of_row: Indices  # for each of those rows, that argument's column; and -1 for the others

    @staticmethod
    def of(step: StepDerivatives, varying: Indices, carried: Indices) -> DerivativePattern:
        reads = ca.DM.ones(step.jacobian.sparsity()).full() > 0
        is_nonlinear = np.isin(np.arange(len(varying)), step.hessian.sparsity().row())
        column_of_row = np.full(len(reads), -1)
        column_of_row[carried] = columns = np.searchsorted(varying, carried)
        if len(carried):
            direct = np.zeros((len(varying), len(varying)), dtype=bool)
            direct[columns] = reads[carried]
            in_the_end = np.isfinite(shortest_path(sp.csr_array(direct), unweighted=True))
            reads[carried] = in_the_end[columns]
            is_nonlinear = in_the_end[is_nonlinear].any(axis=0)
        row, column = np.nonzero(reads)
        return DerivativePattern(row, column, np.flatnonzero(is_nonlinear), reads.shape, carried, column_of_row)


def chain_rule(step: Evaluator, pattern: DerivativePattern, path: Array, multipliers: Array) -> tuple[Array, ...]:
    """The value after the steps that start at `path`, its Jacobian's entries, and the Hessian of `multipliers @ value`.

    With T_k the Jacobian of all the arguments over step k, and H_k the Hessian of that step weighted by the adjoint::

        from the last step to the first:    J <- J T_k,    H <- T_k' H T_k + H_k,    adjoint <- adjoint T_k

    The rows that are not carried are those of the first step.
    """
    steps, count, _ = path.shape
    size, width = pattern.shape
    order = len(pattern.nonlinear)
    weights = multipliers
    if multipliers.shape[1] < size:
        weights = np.pad(multipliers, [(0, 0), (0, size - multipliers.shape[1])])
    if steps == 1:
        value, entries, hessian = step(path[0], weights)
        return value, entries, hessian.reshape(count, order, order)

    is_carried = pattern.column_of_row >= 0
    carried_columns = pattern.column_of_row[pattern.carried]
    in_T = np.flatnonzero(is_carried[pattern.rows])
    places = pattern.column_of_row[pattern.rows[in_T]] * width + pattern.columns[in_T]
    block = (pattern.nonlinear[:, None] * width + pattern.nonlinear).ravel()
    flat_T = np.tile(np.eye(width).ravel(), (count, 1))
    T = flat_T.reshape(count, width, width)

    step_weights = weights * is_carried
    for k in range(steps - 1, -1, -1):
        step_value, entries, H_k = step(path[k], step_weights if k else np.where(is_carried, step_weights, weights))
        flat_T[:, places] = entries[:, in_T]
        if k == steps - 1:
            value, J, H = step_value, T[:, carried_columns], H_k.reshape(count, order, order)
        else:
            T_block = flat_T.take(block, axis=1).reshape(H.shape)
            J, H = J @ T, T_block.mT @ H @ T_block + H_k.reshape(H.shape)
        step_weights[:, pattern.carried] = (weights[:, None, pattern.carried] @ J)[:, 0, carried_columns]

    entries[:, in_T] = J[:, np.cumsum(is_carried)[pattern.rows[in_T]] - 1, pattern.columns[in_T]]
    return np.where(is_carried, value, step_value), entries, H
