"""The signs that a plan may be a saddle point, to which a symmetry has held the solver.

The iterates from a symmetric guess all stay in the symmetry's subspace, since the gradient has no part across it. So a
saddle point shows as a direction in which a nonlinear term's arguments never move over the whole horizon, and in
which the Lagrangian curves downward. An ordinary plan has no such direction, and pays only for finding that out.
"""

from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array, Indices, Mask
from dmpc._model import BatchedFunction
from dmpc._nlp import NLPResult, diagonal_dominance_margin
from dmpc._ocp import NONE, Trajectory
from dmpc._qp import Entries
from dmpc._shooting.multiple_shooting import Bounds, MultipleShooting
from dmpc._shooting.sparsity import TermInstances, TermSparsity


@dataclass(frozen=True)
class SymmetrySettings:
    # A direction is unexplored if the plan moves along it by less than this fraction of its size. A larger asymmetry
    # grows by more than the default tolerance in a step, so the solver leaves the saddle point unaided.
    least_spread: float = 1e-4
    # And by less than this fraction of the next wider direction. The spreads of any smooth plan fall to nothing, but
    # by a factor of ten or a hundred at a time.
    gap: float = 1e-4


SETTINGS = SymmetrySettings()


class HiddenDescent:
    """At a result whose `trajectory` has its ghost entries up to date, with a `scale` for each column. Two rounds."""

    def __init__(
        self, shooting: MultipleShooting, bounds: Bounds, trajectory: Trajectory, result: NLPResult, scale: Array
    ) -> None:
        self._shooting = shooting
        self._trajectory = trajectory
        self._multipliers = result.iterate.multipliers
        self._scale = scale
        self._least_spread = result.size.threshold(SETTINGS.least_spread)

        variables = result.iterate.variables
        room = np.minimum(variables - bounds.lower, bounds.upper - variables)
        self._is_at_bound = self._by_column(room <= self._least_spread * scale[: len(room)]) > 0
        self._convexity = self._by_column(self._cost_convexity())

    def signs(self) -> Array:
        """Two numbers for each member of this group's terms, which are zero unless it has unexplored directions.

        One is the most negative scaled curvature along those, with the quadratic cost's, summed over the stages. The
        other is the size of the multipliers at stages where a root is at zero, where no derivative can be trusted.
        """
        terms = zip(self._shooting.terms, self._shooting.sparsity, strict=True)
        parts = (self._of_term(term, sparsity) for term, sparsity in terms if sparsity.block_columns.size)
        return np.concatenate([np.zeros(0), *(part.ravel() for part in parts)])

    def _of_term(self, term: TermInstances, sparsity: TermSparsity) -> Array:
        function = term.function
        stages = term.term.last - term.term.first + 1

        def by_member(lines: Array) -> Array:
            return lines.reshape(len(lines) // stages, stages, *lines.shape[1:])

        scale = np.where(sparsity.block_columns == NONE, 0.0, self._scale[sparsity.block_columns])
        points = term.points(self._trajectory)
        unexplored = self._unexplored(by_member(points[:, function.nonlinear_args]), by_member(scale).max(axis=1))
        signs = np.zeros((len(unexplored), 2))
        members = np.flatnonzero(unexplored.any(axis=(1, 2)))
        if not len(members):
            return signs

        lines = (stages * members[:, None] + np.arange(stages)).ravel()
        points, scale, multipliers = points[lines], scale[lines], term.weights(self._multipliers)[lines]
        hessians = by_member(self._scaled_hessians(function, points, multipliers, sparsity.block_columns[lines], scale))
        basis = unexplored[members, None]
        least_curvatures = np.linalg.eigvalsh(_finite(basis.swapaxes(2, 3) @ hessians @ basis))[..., 0]
        signs[members, 0] = np.maximum(-least_curvatures, 0).sum(axis=1)
        if function.domain.is_root.any():
            is_at_zero = _has_root_at_zero(function, points, self._least_spread * scale)
            signs[members, 1] = by_member(np.abs(multipliers).sum(axis=1) * is_at_zero).sum(axis=1)
        return signs

    def _scaled_hessians(
        self, function: BatchedFunction, points: Array, multipliers: Array, columns: Indices, scale: Array
    ) -> Array:
        """With the quadratic cost's curvature, and without the variables that the term presses against a bound."""
        _, jacobian, hessians = map(_finite, function.derivatives(points, multipliers))
        row, argument = function.jacobian_pattern
        gradient = (multipliers[:, row] * jacobian) @ (argument[:, None] == function.nonlinear_args)
        is_pressed = self._is_at_bound[columns] & (np.abs(gradient * scale) > self._least_spread)
        scale = np.where(is_pressed, 0.0, scale)
        hessians += self._convexity[columns][:, :, None] * np.eye(columns.shape[1])
        return scale[:, :, None] * hessians * scale[:, None, :]

    def _unexplored(self, arguments: Array, scale: Array) -> Array:
        """For each member, an orthonormal basis of the scaled directions in which it is still, among zero columns."""
        count, stages, _ = arguments.shape
        moves = _finite((arguments - arguments[:, :1]) / np.where(scale > 0, scale, np.inf)[:, None])
        variances, directions = np.linalg.eigh(moves.swapaxes(1, 2) @ moves / stages)
        spreads = np.sqrt(variances[:, ::-1].clip(0))  # the widest first
        wider = np.hstack([np.full((count, 1), np.inf), spreads[:, :-1]])
        is_gap = (spreads <= self._least_spread) & (spreads <= SETTINGS.gap * wider)
        is_gap[:, max(stages - 1, 2) :] = False  # a few stages span few directions, whatever the plan
        return directions[:, :, ::-1] * np.logical_or.accumulate(is_gap, axis=1)[:, None, :]

    def _cost_convexity(self) -> Array:
        """For each of the group's variables, the curvature that the quadratic cost can spare."""
        shooting = self._shooting
        quadratic = shooting.quadratic_cost.hessian
        row, column = (index[: len(quadratic)] for index in shooting.structure.hessian)
        scale = self._scale
        margin = diagonal_dominance_margin(Entries(row, column), quadratic * scale[row] * scale[column], len(scale))
        return (margin / scale**2)[: len(shooting.ids)]

    def _by_column(self, own: Array | Mask) -> Array:
        """One round: from a value for each of the group's variables to one for each column, ghosts included."""
        shooting = self._shooting
        by_entry = np.zeros(self._trajectory.flat.size)
        by_entry[shooting.ids] = own
        with shooting.exchange.reliably():
            shooting.columns.ghosts.update(by_entry)
        return by_entry[shooting.columns.ids]


def _has_root_at_zero(function: BatchedFunction, points: Array, slack: Array) -> Mask:
    """For each point: whether a move of its nonlinear arguments by `slack` could take a root's argument to zero."""
    domain = function.domain
    gradients = _finite(domain.gradients(points)[:, :, function.nonlinear_args])
    reach = np.einsum("pma,pa->pm", np.abs(gradients), slack)
    return (domain.is_root & (np.abs(domain.margins(points)) <= reach)).any(axis=1)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
