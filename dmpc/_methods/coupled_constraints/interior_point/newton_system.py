"""The Newton system of the interior-point method, solved without any agent seeing another's matrices."""

from dataclasses import dataclass

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, selector
from dmpc._methods.coupled_constraints.interior_point.assembly_tree import AssemblyTree
from dmpc._methods.coupled_constraints.interior_point.multifrontal import MultifrontalCholesky
from dmpc._qp import DistributedQP


@dataclass(frozen=True)
class NewtonSettings:
    # Added to each variable's pivot in the factor. Its inverse enters the Schur complements, so less would drown
    # them in rounding where a variable has neither a weight nor a bound, and more takes more refinement.
    primal_regularisation: float = 1e-8
    # Added to each row's pivot, relative to the terms of that pivot: some roundings, so that dependent rows get one.
    dual_regularisation: float = 1e-15
    # The agents' kernel adds 1e-10 to each pivot. Their matrices are multiplied by this, to make that negligible.
    kernel_scale: float = 1e6
    # Refinement ends at this relative residual, which is far below what one Newton step gains.
    tolerance: float = 1e-10
    # It also ends after this many steps. Each removes one direction in which the regularisation matters.
    max_refinements: int = 20


SETTINGS = NewtonSettings()


class NewtonSystem:
    """With the local constraints C, the coupling constraints G, a weight c on the cost, and diagonal W and D::

        [ c H + W   C'    G'  ] [ dz      ]   [ r_z ]
        [ C         -D_C  0   ] [ dlambda ] = [ r_C ]
        [ G         0     -D_G] [ dy      ]   [ r_G ]

    Vectors have these three parts end to end. Each agent eliminates its own dz and dlambda, with the matrix K_i of the
    first two block rows. That leaves (D_G + sum of G_i K_i^-1 G_i') dy, which is factored along a spanning tree. Call
    the methods in `exchange.reliably()`.
    """

    def __init__(self, group: DistributedQP, tree: AssemblyTree) -> None:
        self._group = group
        self._local_size = group.size + len(group.local.rows)
        self._cost_weight = 1.0
        self._diagonal = np.zeros(0)

        hessian = group.hessian.pattern.entries
        constraints = group.local.pattern.entries
        self._triangle = selector(hessian.row >= hessian.column)
        indices = np.arange(self._local_size)
        row = np.concatenate([hessian.row[self._triangle], indices, group.size + constraints.row])
        column = np.concatenate([hessian.column[self._triangle], indices, constraints.column])
        # With a positive diagonal, every variable is eliminated before its rows, as in the normal equations.
        entries = row, column, np.ones(len(row))
        agent = np.append(group.agent, group.local.agent)
        self._systems = _kernels.KKTSystems(agent, indices >= group.size, entries, indices, group.exchange.threads)

        term_agent = group.coupling.term_agent
        self._schur = _kernels.SchurComplements(self._systems, group.G, term_agent)
        self._order = self._schur.order
        self._cholesky = MultifrontalCholesky(group.exchange, tree, term_agent, tree.term_row[self._order])
        self._term_fraction = 1 / tree.term_counts[tree.term_row]  # each term carries an equal part of its row's data

    def refresh(self) -> None:
        """Follow new matrices."""
        group = self._group
        self._schur.set_coupling(group.G)
        self._C_T = group.C.T
        self._C_squared, self._G_squared = group.C.power(2), group.G.power(2)
        self._hessian_diagonal = group.H.diagonal()

    def values(self, z: Array) -> Array:
        """One round: z, C z and G z, end to end."""
        group = self._group
        return np.concatenate([z, group.C @ z, group.collect(group.G @ z)])

    def forces(self, multipliers: Array) -> Array:
        """One round: C'lambda + G'y, from the last two parts of a vector."""
        group = self._group
        local, coupling = multipliers[group.size : self._local_size], multipliers[self._local_size :]
        return self._C_T @ local + group.G_T @ group.spread(coupling)

    def factorise(self, cost_weight: float, diagonal: Array) -> None:
        """`diagonal` holds W, D_C and D_G."""
        group = self._group
        self._cost_weight = cost_weight
        self._diagonal = np.append(diagonal[: group.size], -diagonal[group.size :])

        W = diagonal[: group.size] + SETTINGS.primal_regularisation
        rounding = SETTINGS.dual_regularisation / (W + cost_weight * self._hessian_diagonal)
        D_C = diagonal[group.size : self._local_size] + self._C_squared @ rounding
        values = np.concatenate([cost_weight * group.H.data[self._triangle], W, -D_C, group.C.data])
        self._systems.set_values(SETTINGS.kernel_scale * values)

        blocks = SETTINGS.kernel_scale * self._schur()
        D_G = self._term_fraction * group.spread(diagonal[self._local_size :])
        blocks[self._schur.diagonal] += D_G + self._G_squared @ rounding
        self._cholesky.factorise(blocks)

    def solve(self, rhs: Array) -> Array:
        """The factor is regularised, so it serves to precondition the generalised conjugate residual method (GCR)."""
        exchange = self._group.exchange
        solution = np.zeros(len(rhs))
        weights = np.maximum(np.abs(self._diagonal), 1.0) ** -0.5  # or the rows of inactive bounds would be all it saw
        residual = weights * rhs
        directions, images = np.empty((2, SETTINGS.max_refinements, len(rhs)))
        first = exchange.sum(residual @ residual)[0]
        for k in range(SETTINGS.max_refinements):
            direction = self._apply_factor(residual / weights)
            image = weights * self._product(direction)
            if k:
                overlaps = exchange.sum_each(images[:k] @ image)
                direction = direction - overlaps @ directions[:k]
                image = image - overlaps @ images[:k]
            squared_length, gain = exchange.sum(image @ image, image @ residual)
            if not 0 < squared_length < np.inf:
                break
            directions[k], images[k] = direction / np.sqrt(squared_length), image / np.sqrt(squared_length)
            solution += gain / squared_length * direction
            residual = residual - gain / squared_length * image

            if exchange.sum(residual @ residual)[0] <= SETTINGS.tolerance**2 * first:
                break
        return solution

    def _product(self, vector: Array) -> Array:
        """Two rounds: the matrix, without regularisation, times a vector."""
        dz = vector[: self._group.size]
        product = self.values(dz)
        product[: len(dz)] = self._cost_weight * (self._group.H @ dz) + self.forces(vector)
        return product + self._diagonal * vector

    def _apply_factor(self, rhs: Array) -> Array:
        """Block elimination: two rounds, and a pass up and down the tree."""
        group = self._group
        own = rhs[: self._local_size] * SETTINGS.kernel_scale
        terms = group.G @ self._systems.solve(own)[: group.size]
        terms -= self._term_fraction * group.spread(rhs[self._local_size :])
        terms[self._order] = self._cholesky.solve(terms[self._order])
        own[: group.size] -= SETTINGS.kernel_scale * (group.G_T @ terms)
        return np.append(self._systems.solve(own), group.collect(self._term_fraction * terms))
