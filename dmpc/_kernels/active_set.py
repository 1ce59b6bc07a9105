"""The active-set method that solves every agent's QP, warm-started from its last active set.

An agent's QP is

    minimise z'Hz / 2 + q'z   subject to   lower <= [z; C z] <= upper.

The active set is s_i = -1, 1 or 0 for each KKT index: at the lower bound, at the upper bound, or neither. Variables
with s_i != 0 are fixed at their bounds, and constraints with s_i = 0 have lambda_i = 0. With the free variables F,
the active constraints A at their bounds b, and the Lagrangian's gradient g = q + H z + C' lambda, an iteration solves

    [ H_FF  C_AF' ] [ dz_F      ]   [ -g_F        ]
    [ C_AF  0     ] [ dlambda_A ] = [ (b - C z)_A ]

and takes the full step. The factor is regularised, so an iteration that keeps the active set is a step of iterative
refinement. The multiplier of an active inequality, signed so that it should not be negative, is then

    mu_i = s_i lambda_i  for a constraint,      mu_i = -s_i g_i  for a variable.

The first iterations add every violated bound and drop every one with mu_i < 0. That is the primal-dual active-set
method (Hintermueller, Ito and Kunisch, 2002), which usually ends in one or two but can cycle. Later iterations, and
any whose multipliers have jumped, are *dual steps*: `_ratio_test` keeps the multipliers feasible and the dual cost
rising, so they cannot.

A solution is *certified* when it meets the KKT conditions, which for a convex QP prove it optimal:

    stationarity          r_d = max |g_F|          <= 10 tolerance * dual scale
    active constraints    r_p = max |(C z - b)_A|  <= 10 tolerance * primal scale
    inactive bounds       violation                <= max(tolerance * primal scale, 2 r_p)
    multipliers           -mu_i                    <= max(tolerance * dual scale, 2 r_d)

Complementarity holds by construction. The residuals are computed from H and C themselves, so the certificate does
not depend on the accuracy of the factor. `ActiveSetSettings` defines the scales, and a looser test of r_p for
when refinement has stalled.
"""

from typing import Any, NamedTuple

import numpy as np

from dmpc._kernels import ldl
from dmpc._kernels.coupling import add_transposed_product, write_product
from dmpc._kernels.jit import device_function, kernel
from dmpc._kernels.ldl import LDLBatch, add_step, batch_at, factorise, gather, scatter, scratch_vectors, substitute
from dmpc._kernels.simd import LANES, any_lane, as_scalars, broadcast, lane_max, lane_min, lanes_at, where


class ActiveSetSettings(NamedTuple):
    """In the maximum norm, with z0 the warm start and `data` the size of q and of the active bounds,

    primal scale = max(min(|z|, max_solution_to_data * data), warm_start_weight * |z0|) + data_weight * data + tiny
    dual scale = primal scale + multiplier_weight * max(|lambda|, data)
    """

    # With fewer, QPs that were about to settle go to the slower dual steps. With more, cycling wastes factorisations.
    primal_dual_iterations: int = 8
    # A dual step may drop only one bound, so some QPs need more than this. But by then an interior-point solver would
    # have finished, whatever the size, since its iterations cost a few of these and it needs a few dozen.
    max_iterations: int = 200
    # Multipliers that grow by this factor are taken for those of contradictory bounds. Acting on all their signs at
    # once would throw away the warm start. Nearer to one, ordinary QPs take the slower dual steps.
    multiplier_jump: float = 3.0

    # An unbounded QP runs off to a huge z, beside which any residual would look small without this cap.
    max_solution_to_data: float = 1e5
    # These three keep the scale positive, or a solution of exactly zero could never be certified. Larger ones would
    # cost a small solution its relative accuracy.
    warm_start_weight: float = 1e-4
    data_weight: float = 1e-6
    tiny: float = 1e-200
    # The rounding error of g grows with its terms. With more weight, large multipliers would hide an error in z.
    multiplier_weight: float = 1e-4

    # A violation or a negative multiplier within this multiple of the residual may be the error of the linear solve,
    # and acting on it could make a degenerate bound enter and leave for ever.
    residual_margin: float = 2.0
    # The residuals may exceed the tolerance by this factor. A smaller one costs more steps of refinement.
    residual_tolerance_factor: float = 10.0
    # Refinement has stalled after this many steps that leave more than this fraction of the residual. Stricter values
    # give up on ill-conditioned QPs that would converge, and looser ones spend longer on infeasible ones.
    max_stalls: int = 3
    stall_ratio: float = 0.7
    # The relative r_p that is accepted after a stall. A closed loop that rides a constraint arrives beyond it by the
    # last solve's tolerance, so its next QP is slightly infeasible. A larger value would hide true infeasibility.
    stalled_tolerance: float = 1e-6


SETTINGS = ActiveSetSettings()

# An agent's status. They are floats so that they fit in the lanes.
CERTIFIED, STALLED, UNFINISHED = 0.0, 1.0, 2.0


class _Residuals(NamedTuple):
    """Maximum norms, for each agent of a batch."""

    primal: Any  # r_p
    dual: Any  # r_d, or infinity if the solution is not finite
    bound_violation: Any
    negative_multiplier: Any
    z_norm: Any
    lambda_norm: Any


@kernel
def solve_qps(begin: int, end: int, scratch: Any, state: Any, inputs: Any, outputs: Any) -> int:
    """Solve the QPs of the batches from `begin` to `end`, and return how many agents lack a certificate.

    The linear cost is q = linear + G' prices. The outputs are z and, if there are prices, G z. A batch is `stale` if
    its matrices are new, and has `bounds_changed` if its bounds or its active set are.
    """
    storage, coupling, stale, bounds_changed, statuses = state
    linear, prices, limits = inputs
    z, Gz = outputs
    vectors = scratch_vectors(scratch)
    q, work = vectors[:2]
    uncertified = 0
    for number in range(begin, end):
        batch = batch_at(storage, number)
        gather(batch, linear, q, np.int64(0))  # for a literal, Numba would compile a second copy
        if len(prices):
            add_transposed_product(coupling, number, prices, q, work)
        if bounds_changed[number]:
            _repair_active_set(batch)
        status = lanes_at(statuses, number)
        status[0], bounds_changed[number] = _solve(batch, vectors, limits, stale[number], bounds_changed[number])
        stale[number] = False
        scatter(batch, batch.solution, z)
        if len(prices):
            write_product(coupling, number, batch.solution, Gz, work)
        for lane in range(LANES):
            uncertified += as_scalars(status)[lane] != CERTIFIED
    return uncertified


@device_function
def _solve(batch: LDLBatch, vectors: Any, limits: Any, stale: bool, active_set_changed: bool) -> Any:
    """Iterate on one batch. Return each agent's status, and whether the active set differs from the factorised one."""
    tolerance, max_iterations = limits
    q, work, feasible_mu, is_outdated = vectors
    status = broadcast(UNFINISHED)
    stalls = broadcast(0.0)
    last_error = broadcast(np.inf)
    min_scale = broadcast(0.0)
    usual_lambda_norm = broadcast(np.inf)
    has_feasible_mu = False
    for iteration in range(max_iterations):
        running = status == UNFINISHED
        if stale or active_set_changed:
            factorise(batch, work, is_outdated, stale, ldl.SETTINGS.static_regularisation)
            _impose_active_set(batch)
            add_step(batch, work, running & ~running)  # in no lane, so this only recomputes K w
        z_norm, data_norm = _newton_rhs(batch, q, work)
        if iteration == 0:
            min_scale = SETTINGS.warm_start_weight * z_norm
        substitute(batch, work, np.int64(0))
        add_step(batch, work, running)

        residuals = _kkt_residuals(batch, q)
        capped_norm = lane_min(residuals.z_norm, SETTINGS.max_solution_to_data * data_norm)
        primal_scale = lane_max(capped_norm, min_scale) + SETTINGS.data_weight * data_norm + SETTINGS.tiny
        dual_scale = primal_scale + SETTINGS.multiplier_weight * lane_max(residuals.lambda_norm, data_norm)
        primal_tol = lane_max(tolerance * primal_scale, SETTINGS.residual_margin * residuals.primal)
        dual_tol = lane_max(tolerance * dual_scale, SETTINGS.residual_margin * residuals.dual)

        changed = running & ((residuals.bound_violation > primal_tol) | (residuals.negative_multiplier > dual_tol))
        has_jumped = residuals.lambda_norm > SETTINGS.multiplier_jump * usual_lambda_norm
        usual_lambda_norm = where(has_jumped, usual_lambda_norm, residuals.lambda_norm)
        if any_lane(changed):
            if not has_feasible_mu:
                for i in range(batch.size):
                    feasible_mu[i] = 0.0
                has_feasible_mu = True
            is_cautious = changed & (has_jumped | (broadcast(iteration) >= SETTINGS.primal_dual_iterations))
            alpha = _ratio_test(batch, q, is_cautious, primal_tol, dual_tol, feasible_mu)
            changed = _update_active_set(batch, q, changed, alpha, primal_tol, dual_tol, feasible_mu)
        stale = False
        active_set_changed = any_lane(changed)

        error = lane_max(residuals.primal / primal_scale, residuals.dual / dual_scale)
        stalls = where(changed, 0.0, stalls + where(error < SETTINGS.stall_ratio * last_error, 0.0, 1.0))
        last_error = where(changed, np.inf, error)
        stalled = stalls >= SETTINGS.max_stalls
        accurate = error <= SETTINGS.residual_tolerance_factor * tolerance
        is_stationary = residuals.dual <= SETTINGS.residual_tolerance_factor * tolerance * dual_scale
        acceptable = stalled & is_stationary & (error <= SETTINGS.stalled_tolerance)
        outcome = where(accurate | acceptable, CERTIFIED, where(stalled, STALLED, UNFINISHED))
        status = where(running & ~changed, outcome, status)
        if not any_lane(status == UNFINISHED):
            break
    return status, active_set_changed


@device_function
def _repair_active_set(batch: LDLBatch) -> None:
    """Make every equality active, and every infinite bound inactive."""
    for i in range(batch.size):
        if_finite = where(abs(_bound(batch, i)) == np.inf, 0.0, batch.active_bound[i])
        batch.active_bound[i] = where(batch.lower[i] == batch.upper[i], 1.0, if_finite)


@device_function
def _bound(batch: LDLBatch, i: int) -> Any:
    """Return the value b_i of the bound that is active, or the lower bound if neither is."""
    return where(batch.active_bound[i] > 0, batch.upper[i], batch.lower[i])


@device_function
def _impose_active_set(batch: LDLBatch) -> None:
    """Put the fixed variables at their bounds, and zero the multipliers of the inactive constraints."""
    for i in range(batch.size):
        active = batch.active_bound[i] != 0
        if batch.is_constraint[i]:
            batch.solution[i] = where(active, batch.solution[i], 0.0)
        else:
            batch.solution[i] = where(active, _bound(batch, i), batch.solution[i])


@device_function
def _newton_rhs(batch: LDLBatch, q: Any, rhs: Any) -> Any:
    """Fill `rhs` with [-g; b - C z]. Return the norm of z, and that of the data: q and the active bounds."""
    z_norm = data_norm = broadcast(0.0)
    for i in range(batch.size):
        active = batch.active_bound[i] != 0
        if batch.is_constraint[i]:
            bound = _bound(batch, i)
            rhs[i] = where(active, bound - batch.product[i], 0.0)
            data_norm = lane_max(where(active, abs(bound), 0.0), data_norm)
        else:
            magnitude = abs(batch.solution[i])
            rhs[i] = -q[i] - batch.product[i]
            z_norm = lane_max(magnitude, z_norm)
            data_norm = lane_max(lane_max(where(active, magnitude, 0.0), abs(q[i])), data_norm)
    return z_norm, data_norm


@device_function
def _kkt_residuals(batch: LDLBatch, q: Any) -> _Residuals:
    """Measure how far the solution is from each of the KKT conditions."""
    primal = dual = violation = negative_mu = z_norm = lambda_norm = broadcast(0.0)
    nan_check = broadcast(0.0)  # `lane_max` passes over NaN, and a sum does not
    for i in range(batch.size):
        s = batch.active_bound[i]
        w = batch.solution[i]
        lower, upper = batch.lower[i], batch.upper[i]
        nan_check += w
        if batch.is_constraint[i]:
            Cz = batch.product[i]
            primal = lane_max(where(s != 0, abs(Cz - _bound(batch, i)), 0.0), primal)
            lambda_norm = lane_max(abs(w), lambda_norm)
            if any_lane(lower < upper):
                violation = lane_max(where(s == 0, lane_max(Cz - upper, lower - Cz), 0.0), violation)
                negative_mu = lane_max(where(lower < upper, -s * w, 0.0), negative_mu)
        else:
            g = q[i] + batch.product[i]
            dual = lane_max(where(s == 0, abs(g), 0.0), dual)
            violation = lane_max(lane_max(w - upper, lower - w), violation)
            negative_mu = lane_max(where(lower < upper, s * g, 0.0), negative_mu)
            z_norm = lane_max(abs(w), z_norm)
    dual_or_infinite = where(abs(nan_check) < np.inf, dual, np.inf)
    return _Residuals(primal, dual_or_infinite, violation, negative_mu, z_norm, lambda_norm)


@device_function
def _kkt_violation(batch: LDLBatch, q: Any, i: int, primal_tol: Any) -> Any:
    """Return which bound an inactive index violates (-1, 1 or 0), and mu_i if it is an active inequality (or 0)."""
    s = batch.active_bound[i]
    lower, upper = batch.lower[i], batch.upper[i]
    if batch.is_constraint[i]:
        value = batch.product[i]
        multiplier = batch.solution[i]
    else:
        value = batch.solution[i]
        multiplier = -q[i] - batch.product[i]
    violated = where(value > upper + primal_tol, 1.0, where(value < lower - primal_tol, -1.0, 0.0))
    return where(s == 0, violated, 0.0), where(lower < upper, s * multiplier, 0.0)


@device_function
def _ratio_test(batch: LDLBatch, q: Any, lanes: Any, primal_tol: Any, dual_tol: Any, feasible_mu: Any) -> Any:
    """Return how far the multipliers m = `feasible_mu` can move toward mu and stay non-negative; one in other lanes:

        alpha = min(1, min over mu_i < 0 of m_i / (m_i - mu_i)).

    It is the test of Goldfarb and Idnani (1983), who add one bound at a time.
    """
    alpha = broadcast(1.0)
    if any_lane(lanes):
        for i in range(batch.size):
            _, mu = _kkt_violation(batch, q, i, primal_tol)
            m = feasible_mu[i]
            alpha = lane_min(alpha, where(lanes & (mu < -dual_tol), m / (m - mu), 1.0))
    return alpha


@device_function
def _update_active_set(
    batch: LDLBatch, q: Any, lanes: Any, alpha: Any, primal_tol: Any, dual_tol: Any, feasible_mu: Any
) -> Any:
    """Move m to m + alpha (mu - m), and drop the bounds at which it reaches zero. If alpha = 1, add the violated ones.

    Returns the lanes that changed.
    """
    changed = lanes & ~lanes
    is_any_blocked = any_lane(alpha < 1)
    for i in range(batch.size):
        violated, mu = _kkt_violation(batch, q, i, primal_tol)
        m = feasible_mu[i]
        drop = mu < -dual_tol
        if is_any_blocked:
            drop &= m / (m - mu) <= alpha
        add = (violated != 0) & (alpha == 1)
        change = lanes & (drop | add)
        feasible_mu[i] = where(lanes, where(drop, 0.0, lane_max(m + alpha * (mu - m), 0.0)), m)
        batch.active_bound[i] = where(change, violated, batch.active_bound[i])
        changed |= change
    return changed
