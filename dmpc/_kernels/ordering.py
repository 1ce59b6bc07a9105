"""The symbolic factorisation of one agent's KKT matrix: its elimination order, and the pattern of L."""

from typing import NamedTuple

import numpy as np

from dmpc._arrays import Indices, Mask, distinct, spans, starts
from dmpc._kernels.elimination_graph import BORDER, FIRST, minimum_degree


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
    graph = _adjacency(size, rows, columns)
    pivots, lists, pool = minimum_degree(*graph, np.array(levels, dtype=np.int64), np.array(phase, dtype=np.int64))
    order = np.append(pivots, np.flatnonzero(phase == BORDER)).astype(np.int64)
    position = np.argsort(order)

    entry_row = np.minimum(position[rows], position[columns])
    entry_column = np.maximum(position[rows], position[columns])
    entry_order = np.lexsort((entry_row, entry_column))

    list_starts, counts = lists[pivots].T
    pivot, below_diagonal = spans(list_starts, counts)
    keys = np.sort(pivot * size + position[pool[below_diagonal]])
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
    row_starts, neighbours = (part.tolist() for part in _adjacency(size, rows, columns))
    levels = np.select([phase != FIRST, has_curvature], [np.iinfo(np.int32).max, 0], -1).tolist()
    queue = np.flatnonzero(has_curvature & (phase == FIRST)).tolist()
    for i in queue:
        for j in neighbours[row_starts[i] : row_starts[i + 1]]:
            if levels[j] < 0:
                levels[j] = levels[i] + 1
                queue.append(j)
    return np.array(levels, dtype=np.int64)


def _adjacency(size: int, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Where each index's neighbours start, and all of those."""
    index, neighbour = np.append(rows, columns), np.append(columns, rows)
    return starts(np.bincount(index, minlength=size)), neighbour[np.argsort(index, kind="stable")].astype(np.int64)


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
