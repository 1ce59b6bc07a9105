"""The quadratic part of an OCP's cost."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Indices
from dmpc._ocp.tables import Coefficients, CostResiduals


class QuadraticCost(NamedTuple):
    """The sum over the stages of `r' weight r`, where the residuals `r` are linear in the stage variables.

    `weight` joins only residuals of one agent and one range of stages. A weight that differs by stage is a residual
    for each range, and a linear term is the product of a residual with one that reads the number one.
    """

    residuals: CostResiduals
    coefficients: Coefficients
    weight: sp.csr_array

    @staticmethod
    def join(*costs: QuadraticCost) -> QuadraticCost:
        """The sum of these costs."""
        offsets = np.cumsum([0, *(len(cost.residuals) for cost in costs)])
        coefficients = (cost.coefficients.moved(offset) for cost, offset in zip(costs, offsets, strict=False))
        weights = [sp.coo_array((0, 0)), *(sp.coo_array(cost.weight) for cost in costs)]
        return QuadraticCost(
            CostResiduals.join(*(cost.residuals for cost in costs)),
            Coefficients.join(*coefficients),
            sp.csr_array(sp.block_diag(weights)),
        )

    @property
    def has_linear_terms(self) -> bool:
        """Whether some residual is paid for by the unit, as at a price, and not only squared."""
        return bool(((self.weight.diagonal() == 0) & (abs(self.weight).sum(axis=1) > 0)).any())

    def expanded(self) -> tuple[CostResiduals, Coefficients, sp.coo_array]:
        """Multiplied out: each agent's distinct arguments, what each of them reads, and half the Hessian in them."""
        coefficients = self.coefficients
        residuals = self.residuals[coefficients.line]
        columns: tuple[Indices, ...]
        columns = residuals.agent, residuals.first, residuals.last, coefficients.variable, coefficients.shift
        columns = tuple(column - column.min(initial=0) for column in columns)
        keys = np.ravel_multi_index(columns, [int(column.max(initial=0)) + 1 for column in columns])
        _, first, argument = np.unique(keys, return_index=True, return_inverse=True)
        matrix = sp.csr_array((coefficients.value, (coefficients.line, argument)), (len(self.residuals), len(first)))
        reads = replace(coefficients[first], line=np.arange(len(first)), value=np.ones(len(first)))
        return residuals[first], reads, sp.coo_array(matrix.T @ self.weight @ matrix)
