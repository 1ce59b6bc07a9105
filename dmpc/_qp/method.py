"""What every method provides: frozen settings, and an iteration over a group of agents."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from dmpc._arrays import Array
from dmpc._comms import Exchange
from dmpc._qp.problem_class import ProblemClass
from dmpc._qp.successors import Successors
from dmpc._qp.termination import IterateSize


class QP(Protocol):
    """What the driver and the `QPSolver` need of a group's part of a problem: a `DistributedQP` or a `ConsensusQP`."""

    exchange: Exchange
    has_matrices: bool
    is_rescaled: bool  # whether the last matrices came with a new scaling
    # Set, in place of raising, when an agent's own QP has no answer: the other groups must hear of it.
    local_failure: str | None
    local_tolerance_factor: float
    deadline: float  # on `time.perf_counter`, at which the agents' own solves are cut short
    is_cut_short: bool  # set when one is

    def set_matrices(self, matrices: Any) -> None: ...

    def set_vectors(self, vectors: Any) -> None: ...

    def prepare(self) -> None:
        """Do now whatever would otherwise be done in the first iteration."""

    def reset(self) -> None:
        """Forget what earlier solves left behind."""

    def discard_local_solution(self) -> None:
        """The data or the iterate has changed, so the agents' last multipliers no longer belong to it."""

    def cold_start(self) -> tuple[Array, Array]:
        """The iterate and the prices to start from when nothing is known."""

    def size_of(self, z: Array, initial: float) -> IterateSize:
        """One reduction: the size of an iterate. `initial` is that field of the solve's earlier sizes, or zero."""

    def complete_multipliers(self, z: Array, prices: Array) -> None:
        """Find the multipliers of the local constraints at this iterate, if the method has left none."""

    @property
    def units(self) -> tuple[Array | float, Array | float]:
        """In the user's units, the iterate is `z * units[0]` and the prices are `prices / units[1]`."""

    def scaled_variables(self, variables: Array) -> Array: ...

    def unscaled_variables(self, z: Array) -> Array: ...

    def scaled_multipliers(self, multipliers: Array) -> Array: ...

    def unscaled_multipliers(self, prices: Array) -> Array: ...


QPType = TypeVar("QPType", bound=QP)


class Iteration(ABC, Generic[QPType]):
    """A method at work on one group of agents.

    The caller sets `z` and `prices` to a warm start, calls `start`, then `step` until done, and reads both back.
    Nothing else may carry over from one solve to the next unless `reset` clears it.

    Attributes
    ----------
    group
        The scaled QP of this process's agents.
    z : ndarray
        The primal iterate: the group's scaled variables.
    prices : ndarray
        The dual iterate: the Lagrange multipliers of the coupling constraints.
    answered : pair of ndarray, optional
        If `z` minimises the Lagrangian at some multipliers: those, and the values of the coupling rows at `z`. The
        value of the dual function, and so the duality gap, then comes at no cost.
    understatement : float
        The factor by which the residual may understate the error. It is the same in every group.
    is_exhausted : bool
        Set once further steps would change nothing. It is the same in every group.
    """

    z: Array
    prices: Array
    answered: tuple[Array, Array] | None = None
    understatement = 1.0
    is_exhausted = False

    def __init__(self, group: QPType) -> None:
        self.group = group

    def refresh(self) -> None:
        """Derive whatever depends on the problem's matrices. Called before the first solve and when they change."""

    def start(self) -> None:
        """Begin a solve from `z` and `prices`."""

    @abstractmethod
    def step(self) -> float:
        """Take one iteration, and return the largest residual among this group's agents, in the units of `z`."""

    def shift_memory(self, successors: Successors) -> None:
        """Move along by a stage whatever it keeps beside `z` and `prices`."""

    def reset(self) -> None:
        """Forget what earlier solves taught, such as an adapted penalty or the state of a random generator."""


@dataclass(frozen=True)
class Solver(ABC):
    """The settings of a method. Subclass it, with an `Iteration`, to add your own."""

    name: ClassVar[str]
    problem_classes: ClassVar[tuple[ProblemClass, ...]]
    iteration_cap: ClassVar[int] = 20_000  # where `Stop` sets no budget

    @property
    def tolerates_loss(self) -> bool:
        """Whether the method still converges when messages are lost or late."""
        return False

    def refusal(self, group: Any) -> str | None:
        """Why the method cannot take this problem, if it cannot. The same in every group."""
        return None

    def iteration_cost(self, group: Any) -> float:
        """About how many iterations of a plain first-order method would take as long as one of this."""
        return 1.0

    @abstractmethod
    def build(self, group: Any) -> Iteration[Any]:
        """The iteration for this group's part of a problem."""
