"""Which agent eliminates which coupling constraint: the symbolic step of the distributed factorisation."""

from collections import deque

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dmpc._arrays import Indices, starts
from dmpc._qp import DistributedQP

ROOT = -1  # in place of a parent


class AssemblyTree:
    """A spanning tree of the agents' links, or a forest if they are not all connected.

    Each agent's *front* has the rows of its own coupling terms, and those that its children pass on. It eliminates
    the rows whose terms have all arrived, and passes on the rest. To work this out, the groups tell each other which
    agents are in which rows. No coefficient is shared.

    Attributes
    ----------
    term_row : ndarray
        For each of this group's coupling terms, its row's number in the whole network.
    term_counts : ndarray
        For each of the network's rows, its number of terms.
    parent, height : ndarray
        Of each agent of the network. A leaf has height zero, and an agent is higher than all its children.
    eliminated, passed_on : list of ndarray
        For each agent of the network, its front's rows of each kind, in ascending order.
    """

    def __init__(self, group: DistributedQP) -> None:
        exchange = group.exchange
        coupling = group.coupling
        agents = len(exchange.names)

        # Rows are numbered in an order that does not depend on how the agents are grouped.
        owner, ids = map(np.concatenate, zip(*exchange.gather((coupling.owner, coupling.ids)), strict=True))
        order = np.lexsort((ids, owner))
        owner = owner[order]
        own_rows = np.empty(len(coupling.rows))
        own_rows[np.lexsort((coupling.ids, coupling.owner))] = np.flatnonzero(exchange.is_local[owner])
        with exchange.reliably():
            self.term_row = group.spread(own_rows).astype(np.int64)
        agent, row = map(np.concatenate, zip(*exchange.gather((coupling.term_agent, self.term_row)), strict=True))

        self.term_counts = np.bincount(row, minlength=len(owner))
        self.parent, self.height = _rooted(_spanning_forest(agent, owner[row], agents))
        self.eliminated: list[Indices] = [row[:0]] * agents
        self.passed_on: list[Indices] = [row[:0]] * agents
        self._own_terms = np.bincount(agent, minlength=agents)
        self._find_fronts(np.split(row[np.argsort(agent, kind="stable")], starts(self._own_terms)[1:-1]))

    @property
    def stored_values(self) -> float:
        """How many numbers the network holds for one factorisation: the factors, and every message at both ends."""
        pivots, rest = self._sizes()
        return float((pivots * (pivots + rest) + rest**2 + self._own_terms**2.0).sum())

    @property
    def operations(self) -> float:
        """The multiplications that the network spends on the fronts in one factorisation."""
        pivots, rest = self._sizes()
        return float((pivots**3 / 6 + pivots * rest * (pivots + rest) / 2 + rest**2).sum())

    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        pivots, rest = (np.array([len(rows) for rows in kind], float) for kind in (self.eliminated, self.passed_on))
        return pivots, rest

    def _find_fronts(self, own_rows: list[Indices]) -> None:
        """From the leaves up, count how many of each row's terms have arrived."""
        arrivals = [[(rows, np.ones(len(rows)))] for rows in own_rows]
        for agent in np.argsort(self.height, kind="stable").tolist():
            arrived, counts = map(np.concatenate, zip(*arrivals[agent], strict=True))
            rows, place = np.unique(arrived, return_inverse=True)
            counts = np.bincount(place, counts, len(rows))
            is_complete = counts == self.term_counts[rows]
            self.eliminated[agent] = rows[is_complete]
            self.passed_on[agent] = rows[~is_complete]
            if self.parent[agent] != ROOT:
                arrivals[self.parent[agent]].append((rows[~is_complete], counts[~is_complete]))


def _spanning_forest(agent: Indices, owner: Indices, agents: int) -> sp.csr_array:
    """It keeps the links with the most rows, since the rows of any other link are carried by every agent between.

    Among equal links it prefers those of a breadth-first search, which keep the tree shallow.
    """
    is_link = agent != owner
    ends = agent[is_link].astype(np.int32), owner[is_link].astype(np.int32)
    rows = sp.csr_array((np.ones(is_link.sum()), ends), (agents, agents))
    rows = rows + rows.T
    searched = csgraph.breadth_first_tree(rows, int(np.diff(rows.indptr).argmax()), directed=False) > 0
    preference = sp.csr_array(rows + 0.5 * (searched + searched.T))
    preference.data = 1 / preference.data
    forest = csgraph.minimum_spanning_tree(preference)
    return sp.csr_array(forest + forest.T)


def _rooted(forest: sp.csr_array) -> tuple[Indices, Indices]:
    """Each agent's parent and height. Taking off leaves in turn ends at the centre of each tree, which is its root."""
    neighbours = [set(row.tolist()) for row in np.split(forest.indices, forest.indptr[1:-1])]
    parent = np.full(len(neighbours), ROOT)
    height = np.zeros(len(neighbours), dtype=np.int64)
    leaves = deque(agent for agent, others in enumerate(neighbours) if len(others) == 1)
    while leaves:
        leaf = leaves.popleft()
        if not neighbours[leaf]:
            continue
        parent[leaf] = above = neighbours[leaf].pop()
        neighbours[above].remove(leaf)
        height[above] = max(height[above], height[leaf] + 1)
        if len(neighbours[above]) == 1:
            leaves.append(above)
    return parent, height
