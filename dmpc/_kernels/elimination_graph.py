"""The minimum-degree order of a sparse symmetric matrix, by elimination on its graph.

Eliminating an index joins all its neighbours to each other. The work goes with the square of their number, so an agent
of a hundred states would take seconds in Python.
"""

from heapq import heappop, heappush

import numpy as np

from dmpc._arrays import Indices
from dmpc._kernels.jit import device_function, kernel

# When an index is eliminated. A border index never is, and what is left on those is their Schur complement.
FIRST, LAST, BORDER = range(3)

_ELIMINATED = -1
_START, _DEGREE, _CAPACITY = range(3)  # of an index's list of neighbours, in the pool


@kernel
def minimum_degree(
    starts: Indices, neighbours: Indices, levels: Indices, phase: Indices
) -> tuple[Indices, Indices, Indices]:
    """Always eliminate an index of minimum degree, among those of the first phase that wait for no other.

    The graph is given by rows, in both directions. An index waits for its neighbours of a lower level. Returns the
    order; and for each index, where its neighbours at its elimination start in the third array, and how many they are.
    """
    size = len(phase)
    pool = neighbours.copy()
    used = len(pool)
    lists = np.empty((size, 3), dtype=np.int64)
    waits_for = np.zeros(size, dtype=np.int64)
    heap = [0 for _ in range(0)]  # empty, but of a type that Numba can tell
    for i in range(size):
        lists[i, _START] = starts[i]
        lists[i, _DEGREE] = lists[i, _CAPACITY] = starts[i + 1] - starts[i]
        for p in range(starts[i], starts[i + 1]):
            waits_for[i] += levels[neighbours[p]] < levels[i]
        if not waits_for[i] and phase[i] != BORDER:
            heappush(heap, _key(phase, lists, i))

    order = np.empty(size, dtype=np.int64)
    count = 0
    seen_by = np.zeros(size, dtype=np.int64)  # the last visit at which each index was found in a list
    visit = 0
    while heap:
        key = heappop(heap)
        i = key % size
        if waits_for[i] or key != _key(phase, lists, i):  # an outdated entry of the heap
            continue
        order[count] = i
        count += 1
        waits_for[i] = _ELIMINATED
        for p in range(starts[i], starts[i + 1]):
            waits_for[neighbours[p]] -= levels[neighbours[p]] > levels[i]

        for p in range(lists[i, _DEGREE]):
            j = pool[lists[i, _START] + p]
            if phase[j] == BORDER:
                continue
            if lists[j, _DEGREE] + lists[i, _DEGREE] > lists[j, _CAPACITY]:
                pool, used = _with_room(pool, used, lists, j, 2 * (lists[j, _DEGREE] + lists[i, _DEGREE]))
            visit += 1
            _join(pool, lists, i, j, seen_by, visit)
            if not waits_for[j]:
                heappush(heap, _key(phase, lists, j))
    return order[:count], lists[:, :_CAPACITY], pool


@device_function
def _key(phase: Indices, lists: Indices, i: int) -> int:
    """Sorts by phase, then by degree, then by index."""
    size = len(phase)
    return (phase[i] * size + lists[i, _DEGREE]) * size + i


@device_function
def _with_room(pool: Indices, used: int, lists: Indices, j: int, capacity: int) -> tuple[Indices, int]:
    """Move a list to the end of the pool, which grows if need be."""
    grown = pool
    if used + capacity > len(pool):
        grown = np.empty(2 * (used + capacity), dtype=np.int64)
        for p in range(used):
            grown[p] = pool[p]
    for p in range(lists[j, _DEGREE]):
        grown[used + p] = pool[lists[j, _START] + p]
    lists[j, _START] = used
    lists[j, _CAPACITY] = capacity
    return grown, used + capacity


@device_function
def _join(pool: Indices, lists: Indices, i: int, j: int, seen_by: Indices, visit: int) -> None:
    """In the list of `j`, replace the eliminated `i` by its other neighbours."""
    start = end = lists[j, _START]
    seen_by[j] = visit
    for p in range(start, start + lists[j, _DEGREE]):
        neighbour = pool[p]
        seen_by[neighbour] = visit
        pool[end] = neighbour
        end += neighbour != i
    for p in range(lists[i, _START], lists[i, _START] + lists[i, _DEGREE]):
        if seen_by[pool[p]] != visit:
            pool[end] = pool[p]
            end += 1
    lists[j, _DEGREE] = end - start
