"""The symbolic factorisation of one agent's KKT matrix: its elimination order, and the pattern of L."""

import heapq
from itertools import chain
from typing import NamedTuple

import numpy as np

from dmpc._arrays import Indices, Mask, distinct, starts

# When a KKT index is eliminated. A border index never is, and what is left on those is their Schur complement.
FIRST, LAST, BORDER = range(3)

_ELIMINATED = -1


class SymbolicFactor(NamedTuple):
    position: Indices  # of each KKT index in the elimination order
    entry_position: Indices  # of each off-diagonal entry in the stored matrix
    factor_size: int  # the number of entries of L below its diagonal
    pivots: int  # the number of indices before the border
    tables: list[Indices]  # the index arrays of `LDLBatch`, in its order


def analyse(is_constraint: Mask, levels: Indices, phase: Indices, rows: Indices, columns: Indices) -> SymbolicFactor:
    """Order the KKT indices by constrained minimum degree, and find the fill.

    `levels` are those of `curvature_levels`. `rows` and `columns` list each off-diagonal entry once. The border keeps
    its order, and its columns of L have the pattern of the Schur complement.
    """
    size = len(is_constraint)
    adjacency = _adjacency(size, rows, columns)
    pivots = _minimum_degree(adjacency, levels.tolist(), phase.tolist())
    order = np.append(pivots, np.flatnonzero(phase == BORDER)).astype(np.int64)
    position = np.argsort(order)

    entry_row = np.minimum(position[rows], position[columns])
    entry_column = np.maximum(position[rows], position[columns])
    entry_order = np.lexsort((entry_row, entry_column))

    counts = np.array([len(adjacency[i]) for i in pivots], dtype=np.int64)
    below_diagonal = np.fromiter(chain.from_iterable(adjacency[i] for i in pivots), np.int64, counts.sum())
    keys = np.sort(np.repeat(np.arange(len(pivots)), counts) * size + position[below_diagonal])
    keys = np.append(keys, _schur_complement(keys % max(size, 1), starts(counts), size))
    factor_column, factor_row = np.divmod(keys, max(size, 1))
    by_row = np.argsort(factor_row, kind="stable")
    tables = [
        is_constraint[order].astype(np.int64),
        starts(np.bincount(entry_column, minlength=size)),
        entry_row[entry_order],
        starts(np.bincount(factor_column, minlength=size)),
        factor_row,
        starts(np.bincount(factor_row, minlength=size)),
        factor_column[by_row],
        by_row,
    ]
    return SymbolicFactor(position, np.argsort(entry_order), len(factor_row), len(pivots), tables)


def curvature_levels(has_curvature: Mask, phase: Indices, rows: Indices, columns: Indices) -> Indices:
    """Return each index's distance from a variable with curvature, by breadth-first search.

    An index with a zero diagonal gets a nonzero pivot only from neighbours that are eliminated before it, and there
    is no pivoting at run time. So it must wait for all its neighbours of a lower level.
    """
    size = len(phase)
    adjacency = _adjacency(size, rows, columns)
    levels = np.select([phase != FIRST, has_curvature], [np.iinfo(np.int32).max, 0], -1).tolist()
    queue = np.flatnonzero(has_curvature & (phase == FIRST)).tolist()
    for i in queue:
        for j in adjacency[i]:
            if levels[j] < 0:
                levels[j] = levels[i] + 1
                queue.append(j)
    return np.array(levels, dtype=np.int64)


def _adjacency(size: int, rows: Indices, columns: Indices) -> list[set[int]]:
    adjacency: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
        adjacency[i].add(j)
        adjacency[j].add(i)
    return adjacency


def _minimum_degree(adjacency: list[set[int]], levels: list[int], phase: list[int]) -> list[int]:
    """Return the order that always eliminates an index of minimum degree, among those that wait for no other.

    Afterwards `adjacency[i]` is the pattern of the column of L that belongs to index `i`.
    """
    border = {i for i, when in enumerate(phase) if when == BORDER}
    successors = [[j for j in neighbours if levels[j] > levels[i]] for i, neighbours in enumerate(adjacency)]
    waits_for = [sum(levels[j] < levels[i] for j in neighbours) for i, neighbours in enumerate(adjacency)]
    ready = (i for i in range(len(phase)) if not waits_for[i] and i not in border)
    heap = sorted((phase[i], len(adjacency[i]), i) for i in ready)
    order: list[int] = []
    while heap:
        _, degree, i = heapq.heappop(heap)
        clique = adjacency[i]
        if waits_for[i] or degree != len(clique):  # an outdated entry of the heap
            continue
        order.append(i)
        waits_for[i] = _ELIMINATED
        for j in successors[i]:
            waits_for[j] -= 1
        for j in clique - border:
            neighbours = adjacency[j]
            neighbours |= clique
            neighbours -= {i, j}
            if not waits_for[j]:
                heapq.heappush(heap, (phase[j], len(neighbours), j))
    return order


def _schur_complement(factor_row: Indices, column_starts: Indices, size: int) -> Indices:
    """Return column * size + row for each entry below its diagonal, from the columns of L before the border.

    Each root of the elimination tree joins all the border indices in its column.
    """
    pivots = len(column_starts) - 1
    filled = np.flatnonzero(np.diff(column_starts) > 1)
    keys = [factor_row[:0]]
    for root in filled[factor_row[column_starts[filled]] >= pivots].tolist():
        clique = factor_row[column_starts[root] : column_starts[root + 1]]
        keys.append((clique[:, None] * size + clique)[clique[:, None] < clique])
    return distinct(np.concatenate(keys))
