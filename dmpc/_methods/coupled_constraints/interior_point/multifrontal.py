"""The Cholesky factorisation of a sum of the agents' dense blocks, by messages along a spanning tree."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array, Indices, find, starts, triangle_size
from dmpc._comms import Exchange
from dmpc._methods.coupled_constraints.interior_point.assembly_tree import ROOT, AssemblyTree


class _Transfer:
    """The messages in which the agents of one height pass `sizes[agent]` numbers each to their parents."""

    def __init__(self, exchange: Exchange, children: Indices, parent: Indices, sizes: Indices, places: slice) -> None:
        """`places` starts at these agents' part of the outbox, and stops at their parents' part of the inbox."""
        senders = np.repeat(children, sizes[children])
        self._route = exchange.route(senders, parent[senders])
        self._by_sender = np.argsort(self._route.senders, kind="stable")
        self._by_arrival = np.argsort(self._by_sender)
        self.sent = slice(places.start, places.start + len(senders))
        self.received = slice(places.stop, places.stop + len(self._by_sender))

    def up(self, outbox: Array, inbox: Array) -> None:
        inbox[self.received] = self._route.forward(outbox[self.sent]).take(self._by_sender)

    def down(self, inbox: Array, outbox: Array) -> None:
        outbox[self.sent] = self._route.backward(inbox[self.received].take(self._by_arrival))


class _Level(NamedTuple):
    """This group's agents of one height."""

    fronts: tuple[int, int]
    matrices: _Transfer
    vectors: _Transfer


class MultifrontalCholesky:
    """Solves S y = r, where S and r are sums of a dense block and a vector for each agent, on its coupling terms.

    An agent adds what its children send to its own block, eliminates the rows that are then complete, and sends the
    Schur complement to its parent. The solution comes back down the tree. Each pass takes the tree's height in rounds.

    See Khoshfetrat Pakazad, Hansson, Andersen and Nielsen (2017), "Distributed primal-dual interior-point methods for
    solving tree-structured coupled convex problems using message-passing".

    Parameters
    ----------
    term_agent, term_row
        For each of this group's terms, in the order of the blocks: its agent, and its row as `tree` numbers it.
    """

    def __init__(self, exchange: Exchange, tree: AssemblyTree, term_agent: Indices, term_row: Indices) -> None:
        by_height = np.argsort(tree.height, kind="stable")
        own = by_height[exchange.is_local[by_height]]
        children = by_height[(tree.parent[by_height] != ROOT) & exchange.is_local[tree.parent[by_height]]]
        self._fronts = _fronts(tree, own, children, term_agent, term_row)

        self._terms = len(term_row)
        self._entries = int(triangle_size(np.bincount(term_agent)).sum())
        passed_on = np.array([len(rows) for rows in tree.passed_on])
        matrix_places, vector_places = slice(0, self._entries), slice(0, self._terms)
        edges = np.searchsorted(tree.height[own], np.arange(tree.height.max() + 2)).tolist()
        self._levels = []
        for begin, end in pairwise(edges):
            matrices = _Transfer(exchange, own[begin:end], tree.parent, triangle_size(passed_on), matrix_places)
            vectors = _Transfer(exchange, own[begin:end], tree.parent, passed_on, vector_places)
            matrix_places = slice(matrices.sent.stop, matrices.received.stop)
            vector_places = slice(vectors.sent.stop, vectors.received.stop)
            self._levels.append(_Level((begin, end), matrices, vectors))

    def factorise(self, blocks: Array) -> None:
        """One pass up. The blocks lie agent after agent, each as the rows of its lower triangle."""
        fronts = self._fronts
        fronts.matrix_inbox[: self._entries] = blocks
        for level in self._levels:
            fronts.factorise(*level.fronts)
            level.matrices.up(fronts.matrix_outbox, fronts.matrix_inbox)

    def solve(self, terms: Array) -> Array:
        """A pass up and one down: from each term's part of r to its row's entry of y."""
        fronts = self._fronts
        fronts.vector_inbox[: self._terms] = terms
        for level in self._levels:
            fronts.substitute_forward(*level.fronts)
            level.vectors.up(fronts.vector_outbox, fronts.vector_inbox)
        for level in reversed(self._levels):
            level.vectors.down(fronts.vector_inbox, fronts.vector_outbox)
            fronts.substitute_back(*level.fronts)
        return fronts.vector_inbox[: self._terms].copy()


def _fronts(
    tree: AssemblyTree, own: Indices, children: Indices, term_agent: Indices, term_row: Indices
) -> "_kernels.Fronts":
    """The fronts of the agents `own`. Their inbox has their own blocks, and then the updates from `children`."""
    eliminated, passed_on = (
        np.array([len(kind[agent]) for agent in own]) for kind in (tree.eliminated, tree.passed_on)
    )
    front_of = np.zeros(len(tree.parent), dtype=np.int64)
    front_of[own] = np.arange(len(own))
    front_rows = np.concatenate([term_row[:0], *(np.append(tree.eliminated[k], tree.passed_on[k]) for k in own)])

    with_terms, term_counts = np.unique(term_agent, return_counts=True)
    front = front_of[np.append(with_terms, tree.parent[children])]
    sizes = np.append(term_counts, [len(tree.passed_on[child]) for child in children]).astype(np.int64)
    rows = np.concatenate([term_row, *(tree.passed_on[child] for child in children)])

    row_count = len(tree.term_counts)
    front_sizes = (eliminated + passed_on).astype(np.int64)
    keys = np.repeat(np.arange(len(own)), front_sizes) * row_count + front_rows
    front_of_row = np.repeat(front, sizes)
    places = find(keys, front_of_row * row_count + rows) - starts(front_sizes)[front_of_row]
    return _kernels.Fronts(eliminated.astype(np.int64), passed_on.astype(np.int64), front, sizes, places)
