"""One sample of a nonlinear differential equation as an expression, with a scheme that is checked for accuracy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from dmpc._arrays import Array, Mask
from dmpc._model.discretisation import Discretisation
from dmpc._model.draining_roots import DrainingRoots
from dmpc._model.model import Model
from dmpc._model.one_step_methods import ONE_STEP_METHODS

MaxReduction = Callable[..., Sequence[float]]  # as `Exchange.max`

TINY = 1e-300  # keeps a divisor from being zero
HUGE = 1e300  # stands for an error that is not finite


class Scheme(NamedTuple):
    """A one-step method and its mesh. Step `k` ends at the fraction `(k / steps) ** grading` of the sample."""

    method: str
    steps: int
    grading: int = 1


# A graded mesh resolves the fast transient that follows a change of input.
SCHEMES_BY_COST = (
    *(Scheme("rk4", steps) for steps in (1, 2, 3, 4, 6, 8)),
    Scheme("implicit", 1),
    Scheme("implicit", 2),
    Scheme("rk4", 16),
    Scheme("implicit", 4),
    Scheme("implicit", 4, grading=3),
    Scheme("rk4", 32),
    *(Scheme("implicit", steps, grading) for steps in (8, 16, 32) for grading in (1, 4)),
)


@dataclass(frozen=True)
class IntegratorSettings:
    """How a scheme is chosen. An error is that of one sample, relative to the scale of each state."""

    # The error that a newly chosen scheme must meet. Smaller makes every evaluation longer, and larger makes the
    # predictions worse.
    target_error: float = 1e-6
    # The estimated error above which the scheme is chosen anew. Nearer to the target, the choice is repeated for small
    # changes of the state; further from it, an inaccurate scheme stays in use.
    tolerated_error: float = 1e-5
    # The same under a time budget, or when no scheme meets the target. Smaller spends the budget on choosing, or buys
    # a costly scheme for little gain; larger keeps predictions that are plainly wrong.
    gross_error: float = 1e-2
    # If every scheme has a gross error, the cheapest within this factor of the best is taken. Smaller pays for a
    # marginal gain, and larger gives up a real one.
    near_best_factor: float = 2
    # The fewest steps once a root is near zero. An empty tank stays so in every scheme, which shows no error, but the
    # plan will fill it. These round the root within a hundredth of what it drains in a sample.
    steps_near_zero: int = 8
    # Of the first magnitudes seen, which are the nominal ones: the least scale of a state beside a draining root.
    # Judged by its own size, the last drop in a tank would be stiff for every explicit scheme.
    least_scale_near_zero: float = 1e-2
    # This stands for the exact solution. A coarser one would misjudge the finest candidates, and a finer one makes
    # each choice slower.
    reference: Scheme = Scheme("implicit", 128, grading=4)  # noqa: RUF009 (a tuple is immutable)


SETTINGS = IntegratorSettings()


def local_max(*values: float) -> Sequence[float]:
    """The max-reduction of a single process."""
    return values


class Integrator:
    """The value after one sample of the states whose right-hand sides are `equations`.

    The states are the first entries of `arguments`. Those that are `continuous` are integrated, while all the other
    arguments are held constant. For the other states, the equation is the next value already. Roots that drain
    their own argument are integrated as `DrainingRoots` says.

    Attributes
    ----------
    continuous : list of int
        The states that are integrated.
    scheme : Scheme
        The scheme in use. It starts as the cheapest that `how` allows, and `calibrate` refines it.
    expression : SX
        The next states under that scheme, in terms of `arguments`.
    """

    # `set_scheme` sets these three.
    scheme: Scheme
    expression: ca.SX
    # Only if `is_adaptive`: the scheme's result, that with twice the steps, and whether a root is near zero.
    _step_doubling: ca.Function

    def __init__(self, equations: ca.SX, arguments: ca.SX, continuous: Mask, dt: float, how: Discretisation) -> None:
        self._equations = equations
        self._arguments = arguments
        self._dt = dt
        self.continuous = np.flatnonzero(continuous).tolist()
        self._candidates = _allowed_schemes(how)
        rates, states = equations[self.continuous, :], arguments[self.continuous, :]
        self._roots = DrainingRoots(rates, states, arguments, dt, with_inflows=self.is_adaptive)
        if self._roots.exist:  # only the explicit schemes keep a level positive, so the others are a last resort
            self._candidates.sort(key=lambda scheme: scheme.method == "implicit")
        self._step_functions: dict[str, ca.Function] = {}  # by method
        self._state_scale: Array | float = 0.0  # the largest magnitude so far, by state and point
        self._least_scale: Array | None = None  # by state
        self.set_scheme(self._candidates[0])

    @property
    def is_adaptive(self) -> bool:
        """Whether `calibrate` can change the scheme."""
        return bool(self.continuous) and len(self._candidates) > 1

    def set_scheme(self, scheme: Scheme) -> None:
        """Use this scheme from now on."""
        self.scheme = scheme
        self.expression = ca.SX(self._equations)
        if not self.continuous:
            return
        coarse = self._integrate(scheme, self._arguments)
        self.expression[self.continuous] = coarse
        if self.is_adaptive:
            fine = self._integrate(scheme._replace(steps=2 * scheme.steps), self._arguments)
            is_near_zero = self._roots.is_near_zero(self._dt / scheme.steps)
            self._step_doubling = ca.Function("check", [self._arguments], [coarse, fine, is_near_zero])

    def reset_scale(self) -> None:
        """Discard the magnitudes of the states seen so far."""
        self._state_scale = 0.0

    def calibrate(self, points: Array, largest: MaxReduction = local_max, *, real_time: bool = False) -> bool:
        """Refine the scheme if it is inaccurate at these rows of arguments. Returns whether it changed.

        The error is estimated by step doubling, and `largest` maximises it over the processes that share the scheme.
        Choosing a scheme takes the time of many iterations, so under a time budget (`real_time`) only a gross error
        is worth it.
        """
        if not self.is_adaptive:
            return False
        count = len(points)
        # A process without points evaluates a dummy, since it must still take part in the reductions.
        columns = ca.DM(points.T if count else np.zeros((points.shape[1], 1)))
        coarse, fine, is_near_zero = (value.full()[:, :count] for value in self._step_doubling(columns))

        # A state that passes through zero is judged by the largest magnitude that it has had.
        states = points[:, self.continuous].T
        previous_scale = self._state_scale if np.shape(self._state_scale) == states.shape else 0.0
        if self._least_scale is None:
            nominal = np.abs(states).max(axis=1, keepdims=True, initial=0.0)
            self._least_scale = self._roots.exist * SETTINGS.least_scale_near_zero * np.where(nominal > 0, nominal, 1.0)
        self._state_scale = np.fmax(np.fmax(previous_scale, np.abs(states)), self._least_scale)

        error, is_unseen = largest(self._relative_error(coarse, fine), is_near_zero.any())
        scheme = self.scheme
        if error > (SETTINGS.gross_error if real_time else SETTINGS.tolerated_error):
            scheme = self._select_scheme(columns, count, largest)
        if is_unseen and not real_time and scheme.method == "rk4":
            scheme = scheme._replace(steps=max(scheme.steps, SETTINGS.steps_near_zero))
        if scheme == self.scheme:
            return False
        self.set_scheme(scheme)
        return True

    def _select_scheme(self, columns: ca.DM, count: int, largest: MaxReduction) -> Scheme:
        """The cheapest scheme, from the present one onward, that matches the reference at the first `count` columns."""
        reference = self._integrate(SETTINGS.reference, columns).full()[:, :count]
        is_defined = np.isfinite(reference).all(axis=0)  # where the equations themselves fail, no scheme is at fault
        reference = np.where(is_defined, reference, 0.0)

        is_last_resort = self._roots.exist and self.scheme.method == "implicit"  # and is left as soon as it can be
        candidates = self._candidates[0 if is_last_resort else self._candidates.index(self.scheme) :]
        errors: list[float] = []
        for scheme in candidates:
            if self._roots.exist and scheme.method == "implicit" and min(errors, default=HUGE) <= SETTINGS.gross_error:
                break
            result = self._integrate(scheme, columns).full()[:, :count]
            error = largest(self._relative_error(np.where(is_defined, result, 0.0), reference))[0]
            if error <= SETTINGS.target_error:
                return scheme
            errors.append(error)
        # Nonsmooth equations defeat every scheme, so a finer one is worth its cost only to escape a gross error.
        acceptable = max(SETTINGS.gross_error, SETTINGS.near_best_factor * min(errors))
        return candidates[np.argmax(np.array(errors) <= acceptable)]

    def _relative_error(self, result: Array, reference: Array) -> float:
        with np.errstate(all="ignore"):
            scale = np.maximum(self._state_scale, np.abs(reference))
            error = np.abs(result - reference) / (scale + TINY)
        return float(np.nan_to_num(error, nan=HUGE, posinf=HUGE).max(initial=0.0))

    def _integrate(self, scheme: Scheme, arguments: ca.SX | ca.DM) -> ca.SX | ca.DM:
        """The continuous states after one sample, for each column of arguments."""
        if scheme.method not in self._step_functions:
            self._step_functions[scheme.method] = self._step_function(scheme.method)
        step = self._step_functions[scheme.method]
        mesh = self._dt * np.linspace(0, 1, scheme.steps + 1) ** scheme.grading
        x = arguments[self.continuous, :]
        for h in np.diff(mesh):
            x = step(x, arguments, h)
        return x

    def _step_function(self, method: str) -> ca.Function:
        """One step of a method, as a function of the continuous states, the held arguments and the step length."""
        x = ca.SX.sym("x", len(self.continuous))
        h = ca.SX.sym("h")
        held = ca.SX.sym("v", self._arguments.numel())
        equations = self._roots.right_hand_side(h if method == "rk4" else None)
        derivative = ca.Function("derivative", [self._arguments, h], [equations])

        def f(state: ca.SX) -> ca.SX:
            arguments = ca.SX(held)
            arguments[self.continuous] = state
            return derivative(arguments, h)

        return ca.Function(method, [x, held, h], [ONE_STEP_METHODS[method](f, x, h)])


def whole_integrator(model: Model) -> Integrator:
    """The integrator of the network as one system, in the symbols `model.columns.symbols`."""
    equations = ca.vertcat(*model.equations)
    return Integrator(equations, model.columns.symbols, model.continuous, model.dt, model.discretisation)


def _allowed_schemes(how: Discretisation) -> list[Scheme]:
    """The schemes among which the user's settings leave a choice, the cheapest first."""
    methods = ("rk4", "implicit") if how.scheme == "auto" else (how.scheme,)
    if how.steps is not None or how.scheme == "euler":
        return [Scheme(method, how.steps or 1) for method in methods]
    return [scheme for scheme in SCHEMES_BY_COST if scheme.method in methods]
