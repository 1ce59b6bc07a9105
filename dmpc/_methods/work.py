"""Estimates of the methods' work, from the problem's structure alone. They decide when `auto` changes its method.

Times are in nanoseconds, as measured on chains, trees, stars, grids and dense graphs. Only their ratios matter, and
those are right to within about three times.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc._qp import DistributedQP


class IterationTime(NamedTuple):
    fixed: float  # of the calls from Python
    per_entry: float  # for each variable, and each entry of the problem's matrices


@dataclass(frozen=True)
class WorkSettings:
    first_order: IterationTime = IterationTime(40e3, 6.0)  # noqa: RUF009 (a tuple is immutable)
    # The penalty joins an agent's variables, and each change of rho or of the active set is a factorisation.
    admm: IterationTime = IterationTime(70e3, 25.0)  # noqa: RUF009
    reduced_gradient: IterationTime = IterationTime(60e3, 3.0)  # noqa: RUF009
    interior_point: IterationTime = IterationTime(150e3, 35.0)  # noqa: RUF009
    # The interior-point method's dense blocks: a number that is stored and passed on, and a multiplication.
    per_stored_value: float = 4.0
    per_dense_operation: float = 0.1


WORK = WorkSettings()


def relative_time(group: DistributedQP, time: IterationTime, extra: float = 0.0) -> float:
    """One reduction: the time of such an iteration and `extra` more, beside that of a first-order iteration."""
    entries = group.exchange.sum(group.size + group.H.nnz + group.H_neighbours.nnz + group.C.nnz + group.G.nnz)[0]
    unit = WORK.first_order
    return (time.fixed + time.per_entry * entries + extra) / (unit.fixed + unit.per_entry * entries)


def own_block_values(group: DistributedQP) -> float:
    """One reduction: the numbers in the dense blocks that the agents have on their own coupling terms."""
    terms = np.bincount(group.coupling.term_agent).astype(float)
    return group.exchange.sum(terms @ terms / 2)[0]
