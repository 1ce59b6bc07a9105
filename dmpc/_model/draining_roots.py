"""Roots that drive their own argument to zero, as an outflow does a level, in a form that can be integrated.

The equation a' = -c sqrt(a) reaches zero in finite time, and is infinitely stiff there. So every step of fixed length
overshoots into negative a, although the true solution never does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import casadi as ca
import numpy as np

from dmpc._model.singularities import (
    POWERS,
    SINGULAR,
    base_and_exponent,
    finite_slope,
    floor_of,
    is_sum_of_squares,
    power,
    rewritten,
    with_finite_slopes,
    with_one_sided_signs,
)


@dataclass(frozen=True)
class RootSettings:
    # The step's length times the rate of decay that rounded roots may have together. The Runge-Kutta method is stable
    # up to 2.78, and keeps a level positive up to 2. A smaller value rounds more than it must.
    stiffness: float = 2.0
    # A root of fmax(a, f) with at least this f has been rounded by the model's author, and is left as it is. A smaller
    # one only keeps it from being NaN.
    least_floor: float = 1e-6


SETTINGS = RootSettings()


class DrainingRoots:
    """The right-hand sides `equations` of the `states`, which are among the `arguments`.

    A root r = a^p, with 0 < p < 1, drains at the rate c = -(da/dx)(df/dr) where that is positive. Within the time t it
    can empty an argument of about reach(t) = (c t)^(1 / (1 - p)).

    `with_inflows` treats the other roots beside a draining one alike, such as the outflow of a neighbour upstream.
    Their rate is taken to be |da/dv| |df/dr|, over all arguments v, which is right between tanks of like size. So it
    is only for a scheme whose error is checked.

    Attributes
    ----------
    exist : bool
        Whether any root acts on its own argument.
    """

    def __init__(self, equations: ca.SX, states: ca.SX, arguments: ca.SX, dt: float, *, with_inflows: bool) -> None:
        self._equations = with_one_sided_signs(equations, arguments)
        self._arguments = arguments
        self._dt = dt
        self._rates: dict[int, tuple[ca.SX, int]] = {}  # by root: c, and how many roots act on its argument
        self._find_rates(states, with_inflows)
        self.exist = bool(self._rates)

    def right_hand_side(self, step: ca.SX | None) -> ca.SX:
        """The equations, with each such root continued down to -reach(dt). Below that it is NaN.

        For an explicit `step`, a root is rounded off within about reach(step): it follows the parabola through zero
        that meets it with its slope, and below zero the tangent. The rounding vanishes with the step, so it is part of
        the scheme's error. Without a step, a root is zero below zero.
        """

        def continued(index: int, a: ca.SX, p: float) -> ca.SX:
            if index not in self._rates:
                return power(a, ca.SX(p))
            rate = self._rates[index][0]
            is_within_reach = a >= -((rate * self._dt) ** (1 / (1 - p)))
            root = power(ca.if_else(is_within_reach * (a < 0), 0, a), ca.SX(p))
            if step is None:
                return root
            run = self._run(index, p, step)
            is_rounded = is_within_reach * (a < run ** (1 / (1 - p))) * (run > 0)
            run = ca.if_else(is_rounded, run, 1)
            parabola = a / run * (2 - p - (1 - p) * ca.fmax(a, 0) / run ** (1 / (1 - p)))
            return ca.if_else(is_rounded, parabola, root)

        return self._with_roots(continued)

    def is_near_zero(self, step: ca.SX) -> ca.SX:
        """Whether any such root is where an explicit step of this length rounds it, or at zero."""
        conditions = [ca.SX(0)]

        def note(index: int, a: ca.SX, p: float) -> ca.SX:
            if index in self._rates:
                conditions.append(a <= self._run(index, p, step) ** (1 / (1 - p)))
            return power(a, ca.SX(p))

        if self.exist:
            self._with_roots(note)
        return ca.mmax(ca.vertcat(*conditions))

    def _run(self, index: int, p: float, step: ca.SX) -> ca.SX:
        """a / a^p where the parabola meets the root. The parabola's slope at zero is (2 - p) over this."""
        rate, acting = self._rates[index]
        return (2 - p) * acting * step * rate / SETTINGS.stiffness

    def _find_rates(self, states: ca.SX, with_inflows: bool) -> None:
        bases, offsets = [], []

        def offset(index: int, a: ca.SX, p: float) -> ca.SX:
            bases.append(a)
            offsets.append(ca.SX.sym("offset"))
            return power(a, ca.SX(p)) + offsets[-1]

        equations = self._with_roots(offset)
        if not offsets:
            return
        r = ca.vertcat(*offsets)
        df_dr, a = ca.substitute([ca.jacobian(equations, r), ca.vertcat(*bases)], [r], [ca.SX.zeros(r.shape)])
        # A floor such as fmax(a, 0) is looked through, or the rate, and with it the rounded root, would jump there.
        a = with_finite_slopes(rewritten(a, self._arguments, (ca.OP_FMAX,), _without_floor), self._arguments)
        feedback = ca.jacobian(a, states) @ df_dr
        acting = np.bincount(feedback.sparsity().row(), minlength=len(bases))
        for index in range(len(bases)):
            if not feedback[index, index].is_zero():
                self._rates[index] = ca.fmax(-feedback[index, index], 0), int(acting[index])
        if self._rates and with_inflows:
            gains = ca.sum2(ca.fabs(ca.jacobian(a, self._arguments))) * ca.sum1(ca.fabs(df_dr)).T
            self._rates = {index: (gains[index], 1) for index in range(len(bases))} | self._rates

    def _with_roots(self, replace_root: Callable[[int, ca.SX, float], ca.SX]) -> ca.SX:
        """The equations with finite slopes. Each root is replaced, given its number, its argument and its exponent."""
        numbers = count()

        def replace(operation: int, operands: list[ca.SX]) -> ca.SX | None:
            if operation in POWERS:
                base, exponent = base_and_exponent(operation, operands)
                can_drain = not is_sum_of_squares(base) and floor_of(base) < SETTINGS.least_floor
                if can_drain and exponent.is_constant() and 0 < float(exponent) < 1:
                    return replace_root(next(numbers), base, float(exponent))
            return finite_slope(operation, operands)

        return rewritten(self._equations, self._arguments, SINGULAR, replace)


def _without_floor(operation: int, operands: list[ca.SX]) -> ca.SX | None:
    varying = [operand for operand in operands if not operand.is_constant()]
    return varying[0] if len(varying) == 1 else None
