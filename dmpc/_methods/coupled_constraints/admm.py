"""The alternating direction method of multipliers (ADMM), with every agent solving at once."""

from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array, largest, max_at, sum_at
from dmpc._checks import positive_number, whole_number
from dmpc._methods.adaptive_rho import AdaptiveRhoSettings
from dmpc._methods.anderson import Anderson
from dmpc._methods.coupled_constraints.admm_gauss_seidel import GaussSeidelIteration
from dmpc._methods.coupled_constraints.augmented_lagrangian import AugmentedLagrangian, AugmentedLagrangianSolver
from dmpc._methods.work import WORK, relative_time
from dmpc._qp import DistributedQP, Iteration


@dataclass(frozen=True)
class ADMMSettings:
    # The most relaxation where messages can be lost. Over-relaxation would amplify the error of a stale message.
    lossy_relaxation: float = 1.0
    # A term that dominates its row is reweighted by at most this factor, or a row whose other terms vanish would get
    # an infinite penalty, and its agent an ill-conditioned QP.
    largest_dominance: float = 1e3


SETTINGS = ADMMSettings()

# A change of rho restarts the acceleration, so ADMM puts up with more imbalance than the other methods.
ADAPTIVE_RHO = AdaptiveRhoSettings(tolerance=3.0, least=1e-4)


@dataclass(frozen=True, kw_only=True)
class ADMM(AugmentedLagrangianSolver):
    """The alternating direction method of multipliers, on the splitting G_i z_i = t_i with sum of t_i = g.

    It runs in Douglas-Rachford form, whose state is s_i = t_i + R_i^-1 lambda. R_i is rho times a diagonal scaling::

        z_i = argmin over Z_i of  f_i(z_i) + |G_i z_i - (2 t_i - s_i)|_R^2 / 2     each agent
        s_i <- s_i + relaxation * (G_i z_i - t_i)                                  with Anderson acceleration
        lambda = (sum of R_i^-1)^-1 (sum of s_i - g)                               each row's owner
        t_i = s_i - R_i^-1 lambda

    The first line minimises the augmented Lagrangian f_i + lambda'G_i z_i + |G_i z_i - t_i|_R^2 / 2. The stopping
    test adds the primal residual G_i z_i - t_i to the dual residual, the error G_i'R_i (G_i z_i - t_i) in the
    stationarity condition.

    See Eckstein and Bertsekas (1992) for the Douglas-Rachford form, and Boyd, Parikh, Chu, Peleato and Eckstein
    (2011), section 7.3, for the splitting.

    Parameters
    ----------
    penalty : float, optional
        Rho, relative to the curvature of the scaled cost. By default it starts at one and adapts.
    relaxation : float
        Between 0 and 2. One is the plain method.
    memory : int
        Steps of Anderson acceleration. Zero is the plain method, which is also used where messages can be lost.
    gauss_seidel : bool
        Minimise the augmented Lagrangian one colour of agents after another instead. `relaxation` and `memory`
        then have no effect, and no message may be lost.
    """

    name = "admm"

    relaxation: float = 1.2
    memory: int = 15
    gauss_seidel: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive_number(self.relaxation, "relaxation") >= 2:
            raise ValueError(f"relaxation is {self.relaxation}; give a number between 0 and 2.")
        whole_number(self.memory, "memory", least=0, most=100)

    @property
    def tolerates_loss(self) -> bool:
        return not self.gauss_seidel

    def iteration_cost(self, group: DistributedQP) -> float:
        return relative_time(group, WORK.admm)

    def build(self, group: DistributedQP) -> Iteration[DistributedQP]:
        return GaussSeidelIteration(group, self.penalty) if self.gauss_seidel else _Iteration(group, self)


class _Iteration(AugmentedLagrangian):
    """Agents and row owners only reflect what they last received, so stale messages slow it but do not mislead it.

    Vectors have an entry for each coupling term. Those marked `received` are the row owners' copies.
    """

    dr_state: Array  # s
    reflected: Array  # 2 t - s
    scaling: Array  # rho R^-1
    received_scaling: Array
    sqrt_scaling: Array
    rho_inv: Array  # R^-1
    received_rho_inv: Array
    row_rho_inv: Array  # its sum over each row

    def __init__(self, group: DistributedQP, settings: ADMM) -> None:
        super().__init__(group, settings.penalty, ADAPTIVE_RHO)
        lossy = group.exchange.lossy
        self.local = group.subproblems(penalised=True)
        self.relaxation = min(settings.relaxation, SETTINGS.lossy_relaxation) if lossy else settings.relaxation
        self.anderson = Anderson(group.exchange, 0 if lossy else settings.memory, group.G.shape[0])
        self._route = group.coupling.halo.route
        self._row = group.coupling.halo.source  # of each received term
        self._row_count = len(group.coupling.rows)

    def set_weights(self, squared_norms: Array) -> None:
        """Two rounds: scale each term by its squared norm, and match a term that dominates its row to the others.

        A state dominates its own weakly coupled dynamics. With the stronger penalty it takes the sum of the other
        terms almost as given, and with their weaker one they take its multiplier as given.
        """
        row = self._row
        squares = self._route.forward(self.term_norms) ** 2
        greatest = max_at(row, squares, self._row_count)
        others = sum_at(row, squares, self._row_count) - greatest
        dominance = np.sqrt(np.clip(greatest / (others + 1e-300), 1, SETTINGS.largest_dominance**2))[row]
        self.received_scaling = squares * np.where(squares == greatest[row], 1 / dominance, dominance)
        self.scaling = self._route.backward(self.received_scaling)
        self.sqrt_scaling = np.sqrt(self.scaling)

    def apply_rho(self) -> None:
        self.rho_inv = self.scaling / self.rho.value
        self.received_rho_inv = self.received_scaling / self.rho.value
        self.row_rho_inv = sum_at(self._row, self.received_rho_inv, self._row_count)
        self.local.tune(penalty=1 / self.rho_inv)

    def start(self) -> None:
        """Find t for the warm start, but keep its multipliers: they have been updated for this `z` already."""
        super().start()
        group = self.group
        prices = self.prices
        scaled_duals = self.rho_inv * group.spread(prices)
        dr_state = group.G @ self.z + scaled_duals
        z_aux = (dr_state + self._reflect(dr_state)) / 2
        self.dr_state = z_aux + scaled_duals
        self.reflected = z_aux - scaled_duals
        self.prices = prices
        self.anderson.restart()

    def step(self) -> float:
        self.z, Gz = self.local.respond(self.group.linear, -self.reflected / self.rho_inv)
        z_aux = (self.dr_state + self.reflected) / 2  # t
        primal_residual = Gz - z_aux
        dual_residual = primal_residual * self.term_norms / self.rho_inv

        self.count += 1
        if self.count >= self.rho.next_update and self._adapt_rho(z_aux):
            with self.group.exchange.reliably():  # a stale message would be scaled by the old rho
                self.reflected = self._reflect(self.dr_state)
        else:
            relaxed = self.dr_state + self.relaxation * primal_residual
            self.dr_state = self.anderson.extrapolate(relaxed, primal_residual / self.sqrt_scaling)
            self.reflected = self._reflect(self.dr_state)
        return largest(primal_residual) + largest(dual_residual)

    def _reflect(self, dr_state: Array) -> Array:
        """Two rounds: each row's owner sets lambda, and returns 2 t - s, the reflection of s in its constraint."""
        received = self._route.forward(dr_state)
        self.prices = self.row_multipliers(sum_at(self._row, received, self._row_count), self.row_rho_inv)
        return self._route.backward(received - 2 * self.received_rho_inv * self.prices[self._row])

    def _adapt_rho(self, z_aux: Array) -> bool:
        """Update rho, and restate s so that t and lambda stay as they are. Returns whether rho has changed."""
        old_rho = self.rho.value
        duals = (self.dr_state - z_aux) / self.rho_inv
        if self.rho.update(self.count, duals * self.sqrt_scaling, z_aux / self.sqrt_scaling):
            self.apply_rho()
            self.dr_state = z_aux + self.rho_inv * duals
            self.anderson.restart()
        return self.rho.value != old_rho
