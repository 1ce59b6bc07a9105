"""Moving a guess to where the model and its derivatives are finite."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dmpc._arrays import Array, Indices, scattered, sum_at
from dmpc._comms import Halo
from dmpc._nlp import NotFinite, moved_inward
from dmpc._ocp import NONE, Trajectory
from dmpc._qp import gather_reports
from dmpc._shooting.linearisation import Linearisation
from dmpc._shooting.multiple_shooting import Bounds, MultipleShooting


@dataclass(frozen=True)
class RepairSettings:
    # How far inside the domain the first projection aims, as a fraction of the variables' widths. Nearer to its edge
    # the derivatives are enormous, and the sample's scaling would be taken from them.
    depth: float = 0.1
    shrinkage: float = 0.7  # of the depth with each further projection, for a domain that is narrower than that
    max_projections: int = 30  # by then the depth is a few millionths


SETTINGS = RepairSettings()


class DomainRepair:
    """Simultaneous projections onto the margins a(w) > 0 of the terms that are not finite (Cimmino's method)::

        w = clip(w + the mean over the violated margins of (depth |W a'|_1 - a) W^2 a' / |W a'|^2)

    W holds the variables' widths, since there are no scales before the first linearisation. A projection takes four
    rounds and a reduction. `trajectory_at` gives the trajectory of some variables, with its ghost entries.
    """

    def __init__(
        self, shooting: MultipleShooting, bounds: Bounds, trajectory_at: Callable[[Array], Trajectory]
    ) -> None:
        self._shooting = shooting
        self._lower, self._upper = bounds.lower, bounds.upper
        self._trajectory_at = trajectory_at
        self._size = size = len(shooting.ids)
        columns = shooting.columns
        ghosts = columns.agent[size:], columns.owner[size:], columns.ids[size:]
        self._halo = Halo(shooting.exchange, *ghosts, shooting.ids)

    def __call__(self, variables: Array, cold_guess: Array) -> Array:
        """Variables at which the model can be linearised. It raises `NotFinite` if it finds none."""
        exchange = self._shooting.exchange
        reports = []
        with exchange.reliably(), np.errstate(all="ignore"):
            for start in self._starts(variables, cold_guess):
                found, linearisation = self._projected(start)
                if found is not None:
                    return found
                reports.append(linearisation.non_finite())
        raise NotFinite(gather_reports(exchange, reports[0]))

    def _starts(self, variables: Array, cold_guess: Array) -> Iterator[Array]:
        """The nearest first. The later ones are for a margin with no gradient, and for a fault that has no margin."""
        lower, upper = self._lower, self._upper
        middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, cold_guess)
        for start in (variables, cold_guess, middle):
            yield start
            scatter = SETTINGS.depth * self._widths(start) * scattered(self._shooting.ids)
            yield moved_inward(start, scatter, lower, upper)

    def _projected(self, variables: Array) -> tuple[Array | None, Linearisation]:
        """Variables within the domain, or None if the projections end outside it; and the last linearisation."""
        shooting = self._shooting
        no_multipliers = np.zeros(len(shooting.constraint))
        for count in range(SETTINGS.max_projections):
            trajectory = self._trajectory_at(variables)
            linearisation = Linearisation(shooting, trajectory, no_multipliers)
            undefined = linearisation.undefined_lines()
            depth = SETTINGS.depth * SETTINGS.shrinkage**count
            step = self._step(trajectory, undefined, self._widths(variables), depth)
            moved = np.clip(variables + step, self._lower, self._upper)
            is_outside, has_moved = shooting.exchange.max(any(map(len, undefined)), (moved != variables).any())
            if not is_outside:
                return variables, linearisation
            if not has_moved:
                break
            variables = moved
        return None, linearisation

    def _step(self, trajectory: Trajectory, undefined: list[Indices], widths: Array, depth: float) -> Array:
        shooting = self._shooting
        widths = np.append(widths, self._halo.scatter(widths))
        total, count = np.zeros((2, len(widths)))
        for term, lines in zip(shooting.terms, undefined, strict=True):
            if not len(lines):
                continue
            domain = term.function.domain
            points = term.points(trajectory)[lines]
            margins = domain.margins(points)
            line, margin = np.nonzero(domain.is_violated(margins))
            columns = shooting.columns.find(term.agent[lines[line], None], term.ids[lines[line]])
            W = np.where(columns == NONE, 0.0, widths[columns])
            gradient = np.where(W > 0, W * domain.gradients(points)[line, margin, : W.shape[1]], 0.0)
            shortfall = depth * np.abs(gradient).sum(axis=1) - margins[line, margin]
            steps = W * gradient * (shortfall / (gradient**2).sum(axis=1))[:, None]
            moves = np.isfinite(steps) & (steps != 0)
            total += sum_at(columns[moves], steps[moves], len(total))
            count += np.bincount(columns[moves], minlength=len(count))
        total, count = (part[: self._size] + self._halo.accumulate(part[self._size :]) for part in (total, count))
        return total / np.maximum(count, 1)

    def _widths(self, variables: Array) -> Array:
        return np.minimum(self._upper - self._lower, np.maximum(np.abs(variables), 1.0))
