"""A sparse matrix in compressed rows of 1-by-8 blocks, each of which is multiplied by one SIMD instruction."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array, starts
from dmpc._kernels.jit import device_function
from dmpc._kernels.simd import LANES, as_scalars, broadcast, lane_sum, lanes_at, lanes_from, pointer_at


class BlockedCSR(NamedTuple):
    """For a matrix such as [A B]. An agent's states lie together, and so do its inputs, so a row fills few blocks."""

    row_starts: Any
    block_columns: Any
    values: Array

    @staticmethod
    def of(matrix: sp.csr_array) -> "BlockedCSR":
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        block_column, lane = np.divmod(matrix.indices.astype(np.int64), LANES)
        starts_block = np.ones(len(row), dtype=bool)
        starts_block[1:] = (row[1:] != row[:-1]) | (block_column[1:] != block_column[:-1])
        values = np.zeros((np.count_nonzero(starts_block), LANES))
        values[np.cumsum(starts_block) - 1, lane] = matrix.data
        row_starts = starts(np.bincount(row[starts_block], minlength=matrix.shape[0]))
        return BlockedCSR(row_starts.astype(np.int32), block_column[starts_block].astype(np.int32), values)


@device_function
def multiply(matrix: Any, vector: Array, product: Array) -> None:
    """Set the first entries of `product` to `matrix @ vector`."""
    row_starts, block_columns, values = matrix
    blocks = lanes_at(values, 0)
    row_start = pointer_at(row_starts, 0)
    block_column = pointer_at(block_columns, 0)
    source = lanes_from(vector, 0)
    target = pointer_at(product, 0)
    partial_column = len(vector) // LANES  # a SIMD load there would read past the end
    for row in range(len(row_starts) - 1):
        products = broadcast(0.0)
        end = row_start[row + 1]
        has_partial_block = end > row_start[row] and block_column[end - 1] == partial_column
        for p in range(row_start[row], end - has_partial_block):
            products += blocks[p] * source[block_column[p]]
        target[row] = lane_sum(products)
        if has_partial_block:
            for lane in range(len(vector) % LANES):
                entry = as_scalars(blocks)[(end - 1) * LANES + lane]
                target[row] += entry * as_scalars(source)[partial_column * LANES + lane]
