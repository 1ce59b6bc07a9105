"""What it costs a controller that its model holds the neighbours' states over a sample.

No error of the model alone tells: a chain of integrators has the same one at any `dt`, in suitable units, and how much
that matters depends on how hard the weights make the controller act. So the loss itself is estimated, by a
linear-quadratic regulator on a few patches of the network, of bounded size, where the error is largest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from controllers._mpc.problem import MPCProblem
from dmpc._arrays import Array, Indices
from dmpc._model import Discretisation, Model, partial_jacobian, sampled
from dmpc._ocp import StageDerivatives


@dataclass(frozen=True)
class HoldingSettings:
    # A loss is the closed-loop cost as a multiple of that with the exact model. The estimate leaves out the
    # constraints, so below this one the true loss is often a few per cent, which is not worth denser coupling.
    large_loss: float = 1.2
    small_loss: float = 1.02  # what the reach that is advised must achieve
    # A scaled error of one sample below which no patch is tried. No plant tried had a large loss at ten times this.
    negligible_error: float = 0.02
    patches: int = 3  # the largest error does not always make the largest loss, and each patch takes milliseconds
    patch_size: int = 48  # states and inputs: some ten agents, so that its edge has little effect on its middle
    samples: int = 30  # of the closed loop. Few would hide an instability, and many make a slight one look ruinous.
    lookahead: int = 3  # stages over which a signal is charged for what it moves: from a force to a position
    max_sweeps: int = 20  # each passes a scale on to signals that are one step further from any weight
    # A scaled optimal cost above this means a growing mode that the patch's own inputs cannot reach. It would drown
    # the comparison in rounding errors.
    uncontrolled_cost: float = 1e8
    ridge: float = 1e-9  # on the scaled weights, so that the regulator exists where they are singular


SETTINGS = HoldingSettings()


class Loss(NamedTuple):
    factor: float  # by which the cost grows
    state: int  # the one around which it does
    reach: int  # the least at which the loss is small


def holding_warning(problem: MPCProblem) -> str | None:
    """What to tell the user, if the loss is large."""
    loss = estimated_loss(problem)
    if loss is None:
        return None
    model = problem.model
    reach = model.discretisation.reach
    held = "its neighbours' states" if reach == 1 else f"the states {reach} links away"
    factor = f"about {loss.factor:.2g}" if loss.factor < 10 else "over 10"
    return (
        f"Each subsystem's model holds {held} over a sample, which at dt={model.dt:g} is far off around "
        f"{model.states.labels[loss.state]}: control there may cost {factor} times what it would with the exact "
        f"model. Build the controller on net.copy(discretisation=dmpc.Discretisation(reach={loss.reach}"
        f"{_other_settings(model.discretisation)})), or shorten dt."
    )


def estimated_loss(problem: MPCProblem) -> Loss | None:
    """The largest over the patches, if it is large and a longer reach would mend it."""
    model = problem.model
    if model.discretisation.whole or len(np.unique(model.owners(model.states)[model.continuous])) < 2:
        return None
    with np.errstate(all="ignore"):
        losses = [loss for patch in _patches(problem) if (loss := patch.large_loss()) is not None]
    return max(losses)._replace(reach=max(loss.reach for loss in losses)) if losses else None


class _Patch:
    """Some states and inputs, linearised and scaled, with the rest of the network at rest."""

    def __init__(self, model: Model, point: Array, centre: int, signals: Indices, cost: Array, scale: Array) -> None:
        self._model = model
        self._centre = centre
        states = signals[signals < model.states.size]
        self._agent = model.column_agent[states]
        self._continuous = np.flatnonzero(model.continuous[states])
        jacobian = np.nan_to_num(partial_jacobian(model, signals, point), posinf=0, neginf=0)
        self._jacobian = sp.csr_array(jacobian * scale / scale[: len(states), None])
        values, vectors = np.linalg.eigh(cost)
        self._cost = vectors * (np.maximum(values, 0) + SETTINGS.ridge) @ vectors.T
        self._exact = self._sampled(Discretisation(whole=True))

    def large_loss(self) -> Loss | None:
        how = self._model.discretisation
        try:
            optimum = self._closed_loop_cost(self._exact)
            if not np.abs(optimum).max() < SETTINGS.uncontrolled_cost:
                return None

            def factor(reach: int) -> float:
                ratio = np.mean(self._closed_loop_cost(self._sampled(replace(how, reach=reach))) / optimum)
                return float(np.nan_to_num(ratio, nan=math.inf))

            present = factor(how.reach)
            if present < SETTINGS.large_loss:
                return None
            # No reach mends what a coarse scheme loses, so the goal is relative to the longest.
            longest = len(self._agent)
            least = factor(longest)
            if not present >= SETTINGS.large_loss * least:
                return None
            reaches = range(how.reach + 1, longest)
            reach = next((k for k in reaches if factor(k) <= SETTINGS.small_loss * least), longest)
        except np.linalg.LinAlgError:  # the linearisation overflows, and says nothing
            return None
        return Loss(present / least, self._centre, reach)

    def _sampled(self, how: Discretisation) -> Array:
        return np.asarray(sampled(self._jacobian, self._continuous, self._agent, self._model.dt, how)[0].toarray())

    def _closed_loop_cost(self, believed: Array) -> Array:
        """From an upset of each state in turn, on the exact [A B], under the regulator of the `believed` one."""
        n = len(believed)
        P = actual = self._cost[:n, :n]
        for _ in range(SETTINGS.samples):
            H = self._cost + believed.T @ P @ believed
            loop = np.vstack([np.eye(n), -np.linalg.solve(H[n:, n:], H[n:, :n])])  # from x to (x, u)
            P = loop.T @ H @ loop
            actual = loop.T @ (self._cost + self._exact.T @ actual @ self._exact) @ loop
        return np.diag(actual)


def _patches(problem: MPCProblem) -> list[_Patch]:
    """Around the states with the largest errors, each with the signals that are most tightly tied to it."""
    model = problem.model
    point, derivatives = _linearisation(problem)
    cost = _cost(problem, derivatives)
    root = np.sqrt(_charges(derivatives.dynamics, np.abs(cost.diagonal())))
    scale = np.divide(1, root, out=np.zeros(len(root)), where=root > 0)  # zero for what moves nothing costly
    dynamics = sp.csr_array(sp.diags_array(root[: model.states.size]) @ derivatives.dynamics @ sp.diags_array(scale))
    cost = sp.csr_array(sp.diags_array(scale) @ cost @ sp.diags_array(scale))
    error = _first_order_error(model, dynamics)

    patches: list[_Patch] = []
    while len(patches) < SETTINGS.patches and error.max() > SETTINGS.negligible_error:
        centre = int(error.argmax())
        distance = dijkstra(_distances(model, dynamics, cost), directed=False, indices=centre)
        nearest = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
        # Agents are completed as far as there is room, since one cut off from its inputs could not be controlled.
        agents = model.column_agent[nearest]
        signals = np.sort(nearest[np.isin(agents, agents[: SETTINGS.patch_size])][: 2 * SETTINGS.patch_size])
        patches.append(_Patch(model, point, centre, signals, cost[signals][:, signals].toarray(), scale[signals]))
        error[signals[signals < model.states.size]] = 0
    return patches


def _linearisation(problem: MPCProblem) -> tuple[Array, StageDerivatives]:
    """At the nominal point, but with zero for what has no range, if the model allows: that is the same in any units."""
    nominal = problem.nominal_trajectory().stages[0]
    xu = problem.ocp.slices.xu
    lower, upper = problem.model.columns.lower[xu], problem.model.columns.upper[xu]
    point = nominal.copy()
    point[xu][(lower < 0) & (upper > 0) & np.isinf(upper - lower)] = 0
    derivatives = StageDerivatives(problem.ocp, point)
    return (point, derivatives) if derivatives.is_finite else (nominal, StageDerivatives(problem.ocp, nominal))


def _cost(problem: MPCProblem, derivatives: StageDerivatives) -> sp.csr_array:
    """Where no state has a weight, as under an economic cost, the bounds say what matters (Bryson's rule)."""
    cost = derivatives.cost()
    slices = problem.ocp.slices
    if cost.diagonal()[slices.x].any():
        return cost
    signals = problem.bounded.variables[slices.xu]
    width = signals.upper - signals.lower
    return sp.csr_array(sp.diags_array(np.where(width > 0, width, np.inf) ** -2.0))


def _charges(dynamics: sp.csr_array, weight: Array) -> Array:
    """Each signal's own weight and that of what it moves, as in `Scaler`. One over its root is free of units."""
    states = dynamics.shape[0]
    moves = sp.csr_array((dynamics - sp.diags_array(dynamics.diagonal(), shape=dynamics.shape)).power(2).T)
    charge = weight
    for sweep in range(SETTINGS.max_sweeps):
        passed_on = weight + moves @ charge[:states]
        charge = passed_on if sweep < SETTINGS.lookahead else np.where(charge > 0, charge, passed_on)
    return np.nan_to_num(charge, posinf=0)


def _first_order_error(model: Model, dynamics: sp.csr_array) -> Array:
    """For each state: half of how far its neighbours move in a sample, times their effect on it."""
    states = model.states.size
    movement = abs(dynamics - sp.eye_array(*dynamics.shape)).sum(axis=1) * model.continuous
    links = sp.coo_array(dynamics[:, :states])
    crosses = model.column_agent[links.row] != model.column_agent[links.col]
    effects = np.bincount(links.row, np.abs(links.data) * crosses * movement[links.col], states)
    return np.asarray(effects * model.continuous / 2)


def _distances(model: Model, dynamics: sp.csr_array, cost: sp.csr_array) -> sp.csr_array:
    """Between signals that act on each other or share a weight: longer the weaker that is, and between agents."""
    ties = sp.coo_array(abs(cost) + sp.vstack([abs(dynamics), sp.csr_array((model.inputs.size, cost.shape[1]))]))
    ties.eliminate_zeros()
    crosses = model.column_agent[ties.row] != model.column_agent[ties.col]
    return sp.csr_array((np.log1p(1 / ties.data) + crosses, (ties.row, ties.col)), ties.shape)


def _other_settings(how: Discretisation) -> str:
    """Those of the user's that the advice must keep."""
    scheme = "" if how.scheme == "auto" else f", scheme={how.scheme!r}"
    return scheme + ("" if how.steps is None else f", steps={how.steps}")
