"""The Cholesky factorisation of a sum of the agents' dense blocks, by messages along the links."""

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, Indices, starts, triangle_size
from dmpc._comms import Exchange, Hops, Relay
from dmpc._methods.coupled_constraints.interior_point.assembly_tree import AssemblyTree


class MultifrontalCholesky:
    """Solves S y = r, where S and r are sums of a dense block and a vector for each agent, on its coupling terms.

    An agent adds up the blocks that it is sent, eliminates the rows that are then complete, and sends the Schur
    complement on. The solution comes back down the same tree.

    See Khoshfetrat Pakazad, Hansson, Andersen and Nielsen (2017), "Distributed primal-dual interior-point methods for
    solving tree-structured coupled convex problems using message-passing".

    Attributes
    ----------
    blocks, rank, row_start : ndarray
        Where the agents write their blocks before `factorise`, as `BorderedSystems` takes them.
    """

    def __init__(self, exchange: Exchange, tree: AssemblyTree, term_agent: Indices) -> None:
        schedule = tree.schedule
        self._last_round = int(schedule.due.max(initial=0))
        by_round = np.argsort(schedule.due, kind="stable")
        own = by_round[exchange.is_local[tree.holder[tree.updates[by_round]]]]
        self._first_due = np.searchsorted(schedule.due[own], np.arange(self._last_round + 2)).tolist()
        own_number = np.full(len(tree.pivots) + 1, -1)  # the last entry serves the elements that go to no front
        own_number[own] = np.arange(len(own))
        self._fronts = _kernels.Fronts(
            _kernels.FrontTree(tree.pivots[own], tree.updates[own], tree.sizes, own_number[tree.front], tree.places())
        )

        vector_starts, matrix_starts = starts(tree.sizes), starts(triangle_size(tree.sizes))
        self._positions = tree.position(term_agent, tree.term_row)
        self.blocks = self._fronts.matrices
        self.rank = self._positions - vector_starts[term_agent]
        self.row_start = matrix_starts[term_agent] + self.rank * tree.sizes[term_agent] - triangle_size(self.rank)

        element = schedule.element
        up = schedule.round, schedule.sender, schedule.receiver
        down = self._last_round - 1 - schedule.round, schedule.receiver, schedule.sender
        vectors = vector_starts[element], tree.sizes[element]
        self._matrices_up = Relay(exchange, Hops(*up, matrix_starts[element], triangle_size(tree.sizes[element])))
        self._vectors_up = Relay(exchange, Hops(*up, *vectors))
        self._vectors_down = Relay(exchange, Hops(*down, *vectors))

    def factorise(self) -> None:
        """One pass up the tree."""
        self._matrices_up.run(self.blocks, self._factorise)

    def solve(self, terms: Array) -> Array:
        """A pass up and one down: from each term's part of r to its row's entry of y."""
        vectors = self._fronts.vectors
        vectors[self._positions] = terms
        self._vectors_up.run(vectors, self._substitute_forward)
        self._vectors_down.run(vectors, self._substitute_back)
        return vectors.take(self._positions)

    def _factorise(self, first_round: int, end_round: int) -> None:
        self._fronts.factorise(self._first_due[first_round], self._first_due[end_round])

    def _substitute_forward(self, first_round: int, end_round: int) -> None:
        self._fronts.substitute_forward(self._first_due[first_round], self._first_due[end_round])

    def _substitute_back(self, first_round: int, end_round: int) -> None:
        """On the way down, the rounds are counted from the other end."""
        self._fronts.substitute_back(self._first_due[-1 - end_round], self._first_due[-1 - first_round])
