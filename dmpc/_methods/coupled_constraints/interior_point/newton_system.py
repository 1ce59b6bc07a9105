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
    # Refinement ends after this many steps. Each removes one direction in which the regularisation matters.
    max_refinements: int = 20


SETTINGS = NewtonSettings()


class NewtonSystem:
    """With the local constraints C, the coupling constraints G, and diagonal W and D::

        [ H + W   C'    G'   ] [ dz      ]   [ r_z ]
        [ C       -D_C  0    ] [ dlambda ] = [ r_C ]
        [ G       0     -D_G ] [ dy      ]   [ r_G ]

    Vectors have these three parts end to end. Each agent eliminates its own dz and dlambda, with the matrix K_i of the
    first two block rows. That leaves (D_G + sum of G_i K_i^-1 G_i') dy, which is factored along a tree of agents. Call
    the methods in `exchange.reliably()`.

    Attributes
    ----------
    hessian_diagonal : ndarray
        Of H.
    """

    def __init__(self, group: DistributedQP, tree: AssemblyTree) -> None:
        self._group = group
        self._local_size = local_size = group.size + len(group.local.rows)
        self._cost_weight = 1.0
        self._diagonal = np.zeros(0)  # W, -D_C and -D_G
        self._residual_weights: Array | None = None

        term_agent = group.coupling.term_agent
        self._cholesky = cholesky = MultifrontalCholesky(group.exchange, tree, term_agent)
        self._term_fraction = 1 / tree.term_counts[tree.term_row]  # each term carries an equal part of its row's data

        H, C, G = (part.pattern.entries for part in (group.hessian, group.local, group.coupling))
        self._below_diagonal = selector(H.row > H.column)
        self._on_diagonal = selector(H.row == H.column)
        self._with_diagonal = H.row[self._on_diagonal]
        self.hessian_diagonal = np.zeros(group.size)
        agent = np.concatenate([group.agent, group.local.agent, term_agent])
        self._systems = _kernels.BorderedSystems(
            _kernels.KKTIndices(agent, group.size, group.stage, border=len(term_agent)),
            np.concatenate([H.row[self._below_diagonal], group.size + C.row, local_size + G.row]),
            np.concatenate([H.column[self._below_diagonal], C.column, G.column]),
            cholesky.rank,
            cholesky.row_start,
            group.exchange.threads,
        )

    def refresh(self) -> None:
        """Follow new matrices."""
        group = self._group
        self._systems.set_entries(np.concatenate([group.H.data[self._below_diagonal], group.C.data, group.G.data]))
        self.hessian_diagonal[self._with_diagonal] = group.H.data[self._on_diagonal]

    def product(self, vector: Array) -> Array:
        """Two rounds: from z, lambda and y to H z + C'lambda + G'y, C z and G z."""
        size = self._group.size
        product = self._by_row(self._systems.off_diagonal_product(self._by_term(vector, 1.0)), 1.0)
        product[:size] += self.hessian_diagonal * vector[:size]
        return product

    def factorise(self, diagonal: Array, cost_weight: float) -> None:
        """`diagonal` holds W, D_C and D_G. The cost times `cost_weight` has multipliers as large as its variables."""
        size = self._group.size
        self._cost_weight = cost_weight
        self._diagonal = -diagonal
        self._diagonal[:size] = diagonal[:size]
        self._residual_weights = None
        regularised = self._by_term(self._diagonal, self._term_fraction)
        regularised[:size] += self.hessian_diagonal + SETTINGS.primal_regularisation / cost_weight
        self._systems.factorise(regularised, self._cholesky.blocks)
        self._cholesky.factorise()

    def solve_roughly(self, rhs: Array) -> Array:
        """With the regularised factor alone: two rounds, and a pass up and down the tree."""
        terms = self._systems.eliminate(self._by_term(rhs, self._term_fraction))
        solution = self._systems.substitute_back(self._cholesky.solve(-terms))
        return self._by_row(solution, self._term_fraction)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """To this relative residual, by the generalised conjugate residual method (GCR) with the factor."""
        exchange = self._group.exchange
        weights = self._weights()
        residual = weights * rhs
        solution = np.zeros(len(rhs))
        directions, images = np.empty((2, SETTINGS.max_refinements, len(rhs)))
        first = exchange.sum(residual @ residual)[0]
        for k in range(SETTINGS.max_refinements):
            direction = self.solve_roughly(residual / weights)
            image = weights * (self.product(direction) + self._diagonal * direction)
            if k:
                overlaps = exchange.sum_each(images[:k] @ image)
                direction = direction - overlaps @ directions[:k]
                image = image - overlaps @ images[:k]
            squared_length, gain = exchange.sum(image @ image, image @ residual)
            if not 0 < squared_length < np.inf:
                break
            solution += gain / squared_length * direction
            residual -= gain / squared_length * image
            if exchange.sum(residual @ residual)[0] <= tolerance**2 * first:
                break
            directions[k], images[k] = direction / np.sqrt(squared_length), image / np.sqrt(squared_length)
        return solution

    def _weights(self) -> Array:
        """Of each row's residual. Without them, the rows of inactive bounds would be all that refinement saw."""
        if self._residual_weights is None:
            size = self._group.size
            weighted = self._diagonal / -self._cost_weight
            weighted[:size] = self._cost_weight * self._diagonal[:size]
            self._residual_weights = 1 / np.sqrt(np.maximum(weighted, 1.0))
            self._residual_weights[:size] *= self._cost_weight
        return self._residual_weights

    def _by_term(self, vector: Array, fraction: Array | float) -> Array:
        """One round: a copy in which each coupling term has this fraction of its row's entry."""
        split = self._local_size
        return np.concatenate([vector[:split], fraction * self._group.spread(vector[split:])])

    def _by_row(self, vector: Array, fraction: Array | float) -> Array:
        """One round: a copy in which each coupling row has the sum of this fraction of its terms' entries."""
        split = self._local_size
        return np.concatenate([vector[:split], self._group.collect(fraction * vector[split:])])
