"""One stage of the dynamics of a group's agents."""

from collections.abc import Hashable

import numpy as np
import scipy.sparse as sp

from dmpc import _kernels
from dmpc._arrays import Array, Indices, Mask
from dmpc._ocp import OCP, NonlinearTerm


class StageDynamics:
    """From a stage to the next states. Call `follow_schemes` before each use.

    With `neighbours_apart` a stage is twice as long, and each agent reads the others' signals from its second half.
    """

    def __init__(self, ocp: OCP, is_local: Mask, *, neighbours_apart: bool = False) -> None:
        owner = ocp.variables.agent
        offset = ocp.width * neighbours_apart

        def places(reader: Indices, read: Indices) -> Indices:
            return read + offset * (owner[read] != reader)

        dynamics = ocp.linear_dynamics()
        entries = ocp.dynamics_matrix(dynamics[is_local[ocp.constraints.agent[dynamics.line]]]).tocoo()
        coordinates = entries.row, places(owner[entries.row], entries.col)
        self.map = _kernels.StageMap(sp.csr_array((entries.data, coordinates), (entries.shape[0], ocp.width + offset)))
        terms = [term.members(is_local[term.agent]) for term in ocp.nonlinear if ocp.is_dynamics(term)]
        self._terms = [(term, places(term.agent[:, None], term.arguments)) for term in terms]
        self._uncompiled: list[tuple[NonlinearTerm, Indices]] = []  # the terms that `map` lacks
        self._schemes: list[Hashable] = []  # of the terms, when `map` was given them

    @property
    def is_compiled(self) -> bool:
        """Whether `map` is all of it."""
        return not self._uncompiled

    def __call__(self, stage: Array) -> Array:
        state = self.map(stage)
        for term, reads in self._uncompiled:
            values = term.function.values(np.hstack([stage[reads], term.constants]))
            state[term.row[:, None] + np.arange(term.function.size)] += values
        return state

    def follow_schemes(self) -> None:
        schemes: list[Hashable] = [term.function.scheme for term, _ in self._terms]
        if schemes == self._schemes:
            return
        self._schemes = schemes
        self._uncompiled = []
        compiled = []
        for term, reads in self._terms:
            if (program := term.function.program) is None:
                self._uncompiled.append((term, reads))
            else:
                compiled.append(_kernels.StageTerm(*program, reads, term.constants, term.row, term.function.size))
        self.map.set_terms(compiled)
