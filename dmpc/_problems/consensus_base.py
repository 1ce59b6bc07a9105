"""A whole problem of agents with a common variable, and each group's part of it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dmpc._arrays import Array
from dmpc._checks import listing
from dmpc._comms import Comms, Graph, open_exchange
from dmpc._methods import Formulations
from dmpc._problems.base import Answer, largest_violation
from dmpc._qp import (
    ConsensusMatrices,
    ConsensusQP,
    ConsensusVectors,
    Errors,
    IterateSize,
    Polyhedron,
    ProblemClass,
    QPResult,
)


@dataclass(frozen=True)
class ConsensusProblemSettings:
    # Of the length to which one agent's own cost pulls. Where the pulls cancel, the answer is no guide to accuracy.
    least_size: float = 1e-4
    least_curvature: float = 1e-12  # of a scaled Hessian: a smaller eigenvalue is the rounding of a singular one


SETTINGS = ConsensusProblemSettings()


class ConsensusProblem:
    """Minimise the sum of `x' hessians[i] x / 2 + gradients[i]'x` within `limits`, whose rows `labels` names."""

    def __init__(self, hessians: Array, gradients: Array, limits: Polyhedron, labels: list[str], graph: Graph) -> None:
        self._hessians = hessians
        self._gradients = gradients
        self._limits = limits
        self._labels = labels
        self._graph = graph
        self.parts = {name: k for k, name in enumerate(graph.names)}

    def __str__(self) -> str:
        return (
            f"agents {listing(self._graph.names)}; {self._gradients.shape[1]} variables, "
            f"{len(self._labels)} bounds and constraints, {len(self._graph.edges)} links"
        )

    def formulations(self, comms: Comms | None) -> Formulations:
        return {ProblemClass.COMMON_VARIABLE: partial(self._build, comms)}

    def answer(self, qp: ConsensusQP, z: Array) -> Answer:
        """The cost is that at the mean of the agents' iterates."""
        x = qp.everyone(z).copy()
        mean = x.mean(axis=0)
        cost = float(((self._hessians @ mean / 2 + self._gradients) @ mean).sum())
        rows, lower, upper = self._limits
        return Answer(x, cost, largest_violation(x @ rows.T, lower, upper))

    def prices(self, qp: ConsensusQP, result: QPResult) -> Array:
        return np.zeros(0)

    def errors(self, qp: ConsensusQP, result: QPResult, size: IterateSize, tolerance: float) -> Errors:
        return qp.errors(result.z, size, tolerance)

    def conflict(self, qp: ConsensusQP, result: QPResult, tolerance: float) -> str:
        """Every agent knows the limits, so its own QP has found any conflict among them."""
        return result.failure

    def _build(self, comms: Comms | None) -> ConsensusQP:
        graph = self._graph
        scale = np.sqrt(np.einsum("ijj->j", self._hessians) / graph.count)
        least_curvature = np.linalg.eigvalsh(self._hessians / np.outer(scale, scale)).min()
        qp = ConsensusQP(
            open_exchange(comms, graph.names, graph.edges),
            graph,
            least_size=SETTINGS.least_size * np.abs(self._gradients / scale).max(),
            has_limits=bool(self._labels),
            strongly_convex=bool(least_curvature > SETTINGS.least_curvature),
        )
        rows, lower, upper = self._limits
        qp.set_matrices(ConsensusMatrices(self._hessians[qp.own], rows))
        qp.set_vectors(ConsensusVectors(self._gradients[qp.own], lower, upper, self._labels))
        return qp
