"""Every agent's QP in one call: the compiled active-set method first, and a library for what it cannot certify."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmpc._arrays import Array, Indices
from dmpc._kernels import active_set, ldl, threads
from dmpc._kernels.coupling import CouplingMatrix
from dmpc._kernels.fallback_qp import AgentQP, OutOfTime
from dmpc._kernels.jit import checked_vector, without_dispatch
from dmpc._kernels.kkt import KKTSystems
from dmpc._kernels.layout import KKTIndices
from dmpc._kernels.simd import LANES

# The default of `BatchQP.tolerance`. The distributed methods treat local solutions as exact, so it must lie well below
# their own tolerances. Much nearer to rounding, iterative refinement would stall before it got there.
KKT_TOLERANCE = 1e-10

CLOCK_RESOLUTION = time.get_clock_info("perf_counter").resolution

_EMPTY = np.zeros(0)


class BatchQP:
    """Minimise z'Hz / 2 + linear'z subject to lower <= [z; C z] <= upper, where H and C are block-diagonal by agent.

    The KKT indices are the variables followed by the rows of C. The arguments are as for `KKTSystems`.

    Attributes
    ----------
    tolerance
        Of the KKT conditions, relative to the size of each agent's solution.
    deadline, is_cut_short
        When a call must end, on `time.perf_counter`; and whether the last one left some agent's QP unfinished for that.
    failed
        The agents for which the last call found no solution.
    fallbacks
        How many QPs have gone to a library so far.
    coupling
        The matrix G of `respond`.
    """

    def __init__(self, indices: KKTIndices, entries: tuple[Indices, Indices, Array], cores: int = 1) -> None:
        size = indices.variables
        self._systems = KKTSystems(indices, entries, np.arange(size), cores)
        self._agent = indices.agent
        self._size = size
        self._slot = self._systems.slot
        self._rows, self._columns, self._values = entries
        self._kkt_matrix: sp.csr_array | None = None  # assembled when a library first needs it
        self._linear = np.zeros(size)  # of the last `solve`
        self._bounds_changed = np.ones_like(self._systems.stale)  # by batch; a new active set counts too
        self._statuses = np.zeros((len(self._bounds_changed), LANES))
        self.tolerance = KKT_TOLERANCE
        self.deadline = math.inf
        self.is_cut_short = False
        self.failed: list[int] = []
        self.fallbacks = 0
        self.coupling = CouplingMatrix(self._systems, sp.csr_array((0, size)), np.zeros(0, dtype=np.int64))
        self.reset()
        # Load the kernel now rather than in the first sample.
        inputs = _EMPTY, _EMPTY, (KKT_TOLERANCE, 0)
        active_set.solve_qps(*self._systems.no_batches, self._state, inputs, (_EMPTY, _EMPTY))

    def set_coupling(self, matrix: sp.csr_array, agent: Indices) -> None:
        """Set the matrix G of `respond`. Its row `k` reads the variables of `agent[k]` only."""
        self.coupling = CouplingMatrix(self._systems, matrix, agent)
        self._systems.allocate_scratch(self.coupling.max_block_size)

    def set_values(self, values: Array) -> None:
        """Give the entries of H and C new values."""
        self._systems.set_values(values)
        self._values = values
        self._kkt_matrix = None

    def set_bounds(self, lower: Array, upper: Array, first: int = 0) -> None:
        """Set the bounds of consecutive KKT indices, from this one on."""
        slots = self._slot[first : first + len(lower)]
        self._systems.field(ldl.LOWER)[slots] = lower
        self._systems.field(ldl.UPPER)[slots] = upper
        self._bounds_changed[:] = True

    def solve(self, linear: Array) -> Array:
        """Return the minimiser. An agent in `failed` gets a finite point within its variables' bounds instead."""
        self._linear = checked_vector(linear, self._size)
        z = np.empty(self._size)
        if not self._run_kernel(self._linear, _EMPTY, (z, _EMPTY)):
            self._fall_back(self._linear, z)
        return z

    def respond(self, linear: Array, prices: Array) -> tuple[Array, Array]:
        """Return `z = solve(linear + G.T @ prices)` and `G @ z`. The prices are Lagrange multipliers of G's rows."""
        count = self.coupling.count
        z = np.empty(self._size)
        outputs = z, np.empty(count)
        if self._run_kernel(checked_vector(linear, self._size), checked_vector(prices, count), outputs):
            return outputs
        G = self.coupling.matrix
        self._fall_back(linear + G.T @ prices, z)
        return z, G @ z

    @property
    def multipliers(self) -> Array:
        """The Lagrange multipliers of C z in the last solution, positive at an upper bound."""
        return self._systems.field(ldl.SOLUTION).take(self._slot[self._size :])

    @property
    def bound_multipliers(self) -> Array:
        """The Lagrange multipliers of the variables' bounds after the last `solve`, positive at an upper bound."""
        slots = self._slot[: self._size]
        negative_gradient = -self._linear - self._systems.field(ldl.PRODUCT)[slots]
        return negative_gradient * np.abs(self._systems.field(ldl.ACTIVE_BOUND)[slots])

    @property
    def active_bounds(self) -> Array:
        """The active set, for each KKT index: -1 at the lower bound, 1 at the upper, 0 between."""
        return self._systems.field(ldl.ACTIVE_BOUND).take(self._slot)

    @active_bounds.setter
    def active_bounds(self, active_bounds: Array) -> None:
        self._systems.field(ldl.ACTIVE_BOUND)[self._slot] = active_bounds
        self._bounds_changed[:] = True

    def reset(self) -> None:
        """Forget the warm start."""
        self.active_bounds = np.zeros(len(self._slot))
        self._systems.field(ldl.SOLUTION)[:] = 0

    @contextmanager
    def with_active_set(self, indices: Indices) -> Iterator[KKTSystems]:
        """Lend the KKT systems of the active set in which only these KKT indices are at a bound."""
        saved = self.active_bounds
        temporary = np.zeros(len(self._slot))
        temporary[indices] = 1
        self.active_bounds = temporary
        self._systems.stale[:] = True
        try:
            yield self._systems
        finally:
            self.active_bounds = saved

    @property
    def _state(self) -> tuple[Any, ...]:
        return self._systems.storage, self.coupling.storage, self._systems.stale, self._bounds_changed, self._statuses

    def _run_kernel(self, linear: Array, prices: Array, outputs: tuple[Array, Array]) -> bool:
        """Run the active-set method, and return whether every solution is certified."""
        self.failed = []
        self.is_cut_short = False
        iterations = active_set.SETTINGS.max_iterations
        if self.deadline < math.inf:
            # The kernel cannot read the clock. Its first few iterations, which mostly suffice, tell how many fit.
            began = time.perf_counter()
            first = active_set.SETTINGS.primal_dual_iterations
            if self._iterate(linear, prices, outputs, first):
                return True
            now = time.perf_counter()
            iterations = min(iterations, int(first * (self.deadline - now) / (now - began + CLOCK_RESOLUTION)))
        return iterations > 0 and self._iterate(linear, prices, outputs, iterations)

    def _iterate(self, linear: Array, prices: Array, outputs: tuple[Array, Array], iterations: int) -> bool:
        inputs = linear, prices, (self.tolerance, iterations)
        solve_qps = without_dispatch(active_set.solve_qps)
        return not any(threads.run(solve_qps, self._systems.thread_arguments, self._state, inputs, outputs))

    def _fall_back(self, linear: Array, z: Array) -> None:
        """Replace the uncertified parts of `z`."""
        statuses = self._statuses.reshape(-1)[self._systems.agent_slot]
        for position in np.flatnonzero(statuses != active_set.CERTIFIED).tolist():
            self._solve_with_library(position, linear, z)

    def _solve_with_library(self, position: int, linear: Array, z: Array) -> None:
        """Solve the QP of the agent at this position among the agents, and store the result as its warm start."""
        systems = self._systems
        agent = int(systems.agents[position])
        indices = np.flatnonzero(self._agent == agent)
        variables = indices[indices < self._size]
        count = len(variables)
        slots = self._slot[indices]
        lower, upper = systems.field(ldl.LOWER)[slots], systems.field(ldl.UPPER)[slots]

        try:
            matrix = self._assembled()[indices][:, variables]
            solution = AgentQP(matrix[:count], linear[variables], matrix[count:], lower, upper).solve(self.deadline)
        except OutOfTime as unfinished:
            self.is_cut_short = True
            guess = z[variables] if unfinished.guess is None else unfinished.guess
            z[variables] = np.clip(np.nan_to_num(guess), lower[:count], upper[:count])
            return
        self.fallbacks += 1
        if solution is None:
            self.failed.append(agent)
            solution = np.clip(0.0, lower[:count], upper[:count]), np.zeros(len(indices))

        z[variables], multipliers = solution
        stored = np.concatenate([z[variables], multipliers[count:]])
        systems.field(ldl.SOLUTION)[systems.lane(position)] = 0  # its padding may have been left at NaN
        systems.field(ldl.PRODUCT)[systems.lane(position)] = 0
        systems.field(ldl.SOLUTION)[slots] = stored
        systems.field(ldl.PRODUCT)[slots] = self._assembled()[indices][:, indices] @ stored
        systems.field(ldl.ACTIVE_BOUND)[slots] = np.sign(multipliers)
        self._bounds_changed[systems.agent_slot[position] // LANES] = True

    def _assembled(self) -> sp.csr_array:
        """Return the KKT matrix of all agents, with both its triangles."""
        if self._kkt_matrix is None:
            size = self._systems.size
            triangle = sp.csr_array((self._values, (self._rows, self._columns)), shape=(size, size))
            self._kkt_matrix = triangle + triangle.T - sp.diags_array(triangle.diagonal())
        return self._kkt_matrix
