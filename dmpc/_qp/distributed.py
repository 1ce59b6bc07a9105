"""The QP of a group of agents as a method sees it: the scaled data, with solvers for the agents' own QPs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmpc import _kernels
from dmpc._arrays import Array
from dmpc._comms import Exchange
from dmpc._qp.data import QPMatrices, QPStructure, QPVectors
from dmpc._qp.local import LocalQPs
from dmpc._qp.optimality import OptimalityCheck
from dmpc._qp.problem_class import ProblemClass
from dmpc._qp.scaled import ScaledQP
from dmpc._qp.successors import Successors
from dmpc._qp.termination import IterateSize, measure_iterate


@dataclass(frozen=True)
class ConditioningSettings:
    """How much a flat cost tightens the stopping test of the augmented-Lagrangian methods."""

    # The scaled curvature down to which a residual is about the error. Below it the error grows in proportion.
    usual_curvature: float = 1e-2
    # An almost free input would otherwise ask for a residual that rounding does not allow.
    largest_factor: float = 100.0


CONDITIONING = ConditioningSettings()


class DistributedQP(ScaledQP):
    """The `group` that a method for coupled constraints or a coupled cost is built on.

    It keeps every `LocalQPs` that it hands out in step with its own matrices and bounds.
    """

    def __init__(self, original: QPStructure, exchange: Exchange, problem_class: ProblemClass) -> None:
        super().__init__(original, exchange, problem_class)
        self._local_qps: list[LocalQPs] = []
        self._spare: LocalQPs | None = None
        self.has_matrices = False
        _kernels.load_norms()
        _kernels.scatter_sum(self.coupling.halo.source, np.zeros(0), 0)  # loaded now, not in a sample

    @property
    def with_coupling_constraints(self) -> DistributedQP:
        """This QP; or, if its cost is coupled, the same one with copies. Whoever uses that gives it its values."""
        return self if self.problem_class is ProblemClass.COUPLED_CONSTRAINTS else self._with_copies

    @cached_property
    def _with_copies(self) -> DistributedQP:
        return DistributedQP(self.original, self.exchange, ProblemClass.COUPLED_CONSTRAINTS)

    def subproblems(self, *, penalised: bool = False) -> LocalQPs:
        """A solver for the agents' own QPs. With `penalised`, they can also carry a penalty on each coupling term."""
        local = LocalQPs(self, penalised) if self._spare is None or penalised else self._spare
        self._spare = None
        self._local_qps.append(local)
        return local

    def release(self, local: LocalQPs) -> None:
        """Take back a solver that was only tried. If it has no weights, the next caller gets it ready-built."""
        self._local_qps.remove(local)
        self._spare = local if local.is_plain else None

    def plain_subproblems(self) -> LocalQPs | None:
        """A solver in use that minimises the Lagrangian itself, with no proximal term or penalty, if there is one."""
        return next((local for local in self._local_qps if local.is_plain), None)

    @contextmanager
    def isolated_solves(self) -> Iterator[None]:
        """Local solves within this block leave no trace in the method's multipliers or its failure."""
        last_solved = self.last_solved
        self.local_failure = None
        self.is_cut_short = False
        try:
            yield
        finally:
            self.last_solved = last_solved
            self.local_failure = None

    def set_matrices(self, matrices: QPMatrices) -> None:
        super().set_matrices(matrices)
        self.has_matrices = True
        for local in self._local_qps:
            local.matrices_changed = True

    def set_vectors(self, vectors: QPVectors) -> None:
        super().set_vectors(vectors)
        for local in self._local_qps:
            local.bounds_moved = True

    def prepare(self) -> None:
        """Pack and compile the agents' own QPs now, so that no sample pays for it."""
        for local in self._local_qps:
            local.prepare()

    def reset(self) -> None:
        """Forget the active sets of earlier solves. The next matrices count as newly scaled, as the first did."""
        self._given_scale = None
        for local in self._local_qps:
            local.prepare().reset()

    def discard_local_solution(self) -> None:
        self.last_solved = None

    def complete_multipliers(self, z: Array, prices: Array) -> None:
        """A proximal step from an optimum stays there, and has its multipliers."""
        if self.last_solved is None:
            with self.exchange.reliably():
                gradient = self.gradient(z) + self.G_T @ self.spread(prices)
            self._proximal_qps.solve(gradient - self.H @ z - z)

    @cached_property
    def _proximal_qps(self) -> LocalQPs:
        local = self.subproblems()
        local.tune(prox=1.0)
        return local

    def cold_start(self) -> tuple[Array, Array]:
        """The iterate and the prices to start from when nothing is known."""
        return np.clip(0.0, self.lower, self.upper), np.zeros(len(self.coupling.rows))

    def size_of(self, z: Array, initial: float) -> IterateSize:
        return measure_iterate(self.exchange, z, self.is_priority, self._narrowest_range, initial)

    def optimality_check(self, variables: Array) -> OptimalityCheck:
        """One round: at these values of the original variables, in the user's units."""
        return OptimalityCheck(self.original, self.ghosts, self.given_matrices, self.given_vectors, variables)

    def conditioning(self) -> float:
        """One reduction: how much further than usual a small error in the gradient can move the priority variables."""
        curvatures = self.H.diagonal()[self.is_priority]
        flattest = -self.exchange.max(-curvatures.min(where=curvatures > 0, initial=np.inf))[0]
        return min(max(CONDITIONING.usual_curvature / flattest, 1.0), CONDITIONING.largest_factor)

    def shift_active_sets(self, successors: Successors) -> None:
        for local in self._local_qps:
            batch = local.prepare()
            batch.active_bounds = batch.active_bounds.take(successors.kkt_indices)
