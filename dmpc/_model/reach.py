"""Which states an agent integrates together with its own, when effects may cross several links within a sample."""

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Indices


def integrated_states(reads: sp.csr_array, agent: Indices, reach: float) -> dict[int, Indices]:
    """For each agent that has states: those, and then the others that move them across fewer than `reach` links.

    `reads[i, j]` is nonzero if the derivative of state `i` depends on state `j`, and `agent` has each state's owner.
    A link is a step from one owner to another. The states left out are held, so their effects cross one link more.
    """
    owner = agent.tolist()
    own: dict[int, list[int]] = {}
    for state, number in enumerate(owner):
        own.setdefault(number, []).append(state)
    if reach == 1:
        return {number: np.array(states) for number, states in own.items()}
    read = [part.tolist() for part in np.split(reads.indices, reads.indptr[1:-1])]
    return {number: np.array(_upstream(states, read, owner, reach)) for number, states in own.items()}


def _upstream(own: list[int], read: list[list[int]], owner: list[int], reach: float) -> list[int]:
    """A breadth-first search, a link at a time."""
    found: dict[int, None] = {}  # a set that keeps its order
    layer = list(own)
    links = 0
    while layer and links < reach:
        beyond: list[int] = []
        for state in layer:  # it grows by what is read without crossing a link
            if state not in found:
                found[state] = None
                for other in read[state]:
                    (layer if owner[other] == owner[state] else beyond).append(other)
        layer = beyond
        links += 1
    return list(found)
