"""One sample of a nonlinear differential equation, as a few steps of a one-step method.

Only a single step is ever turned into instructions. So the number of steps can change at no cost.
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from dmpc._arrays import Array, Mask
from dmpc._model.discretisation import Discretisation
from dmpc._model.draining_roots import DrainingRoots
from dmpc._model.evaluator import Evaluator, Program
from dmpc._model.model import Model
from dmpc._model.one_step_methods import ONE_STEP_METHODS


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


class Integrator:
    """The value after one sample of the states whose right-hand sides are `equations`.

    The states are the first entries of `arguments`. Those that are `continuous` are integrated, while all the other
    arguments are held constant. For the other states, the equation is the next value already. Roots that drain
    their own argument are integrated as `DrainingRoots` says.

    Attributes
    ----------
    continuous : ndarray
        The states that are integrated.
    candidates : list of Scheme
        Those that `how` leaves a choice among, the cheapest first.
    step_length : SX
        The symbol for it in `step`.
    """

    def __init__(self, equations: ca.SX, arguments: ca.SX, continuous: Mask, dt: float, how: Discretisation) -> None:
        self._equations = equations
        self._arguments = arguments
        self.dt = dt
        self.continuous = np.flatnonzero(continuous)
        self.candidates = _allowed_schemes(how)
        self.step_length = ca.SX.sym("h")
        rows = self.continuous.tolist()
        self.roots = DrainingRoots(equations[rows, :], arguments[rows, :], arguments, dt, with_inflows=self.is_adaptive)
        if self.roots.exist:  # only the explicit schemes keep a level positive, so the others are a last resort
            self.candidates.sort(key=lambda scheme: scheme.method == "implicit")
        self._steps: dict[str, ca.SX] = {}  # by method
        self._evaluators: dict[str, Evaluator] = {}

    @property
    def is_adaptive(self) -> bool:
        return len(self.continuous) > 0 and len(self.candidates) > 1

    def mesh(self, scheme: Scheme) -> Array:
        """The length of each step."""
        return _mesh(scheme, self.dt)

    def step(self, method: str) -> ca.SX:
        """The continuous states after one step, and the equations of the others."""
        if method not in self._steps:
            rows = self.continuous.tolist()
            h = self.step_length
            rates = self.roots.right_hand_side(h if method == "rk4" else None)
            derivative = ca.Function("derivative", [self._arguments, h], [rates])

            def f(state: ca.SX) -> ca.SX:
                arguments = ca.SX(self._arguments)
                arguments[rows, :] = state
                return derivative(arguments, h)

            self._steps[method] = ca.densify(ca.SX(self._equations))
            if rows:
                self._steps[method][rows, :] = ONE_STEP_METHODS[method](f, self._arguments[rows, :], h)
        return self._steps[method]

    def evaluator(self, method: str) -> Evaluator:
        """Of `step`, at rows of the arguments followed by the step's length."""
        if method not in self._evaluators:
            self._evaluators[method] = Evaluator(self._step_function(method))
        return self._evaluators[method]

    def __call__(self, scheme: Scheme, points: Array) -> Array:
        """The next states, for each row of arguments."""
        return self.evaluator(scheme.method).iterate(points, self.mesh(scheme), self.continuous)[0]

    def path(self, scheme: Scheme, points: Array) -> Array:
        """For each step, the rows of arguments that it starts from, each followed by the step's length."""
        return self.evaluator(scheme.method).iterate(points, self.mesh(scheme), self.continuous, with_path=True)[1]

    def program(self, scheme: Scheme) -> Program | None:
        return self.evaluator(scheme.method).program(self.mesh(scheme), self.continuous)

    def expression(self, scheme: Scheme) -> ca.SX:
        """The next states, with all the steps written out."""
        step = self._step_function(scheme.method)
        rows = self.continuous.tolist()
        arguments = ca.SX(self._arguments)
        for h in self.mesh(scheme):
            arguments[rows, :] = step(arguments, h)[rows, :]
        states = ca.SX(self._equations)
        states[rows, :] = arguments[rows, :]
        return states

    def near_zero_function(self) -> ca.Function:
        """From the arguments and a step's length to whether that step rounds a draining root, or finds it at zero."""
        h = self.step_length
        return ca.Function("near_zero", [self._arguments, h], [ca.densify(self.roots.is_near_zero(h))])

    def _step_function(self, method: str) -> ca.Function:
        return ca.Function(method, [self._arguments, self.step_length], [self.step(method)], {"cse": True})


def whole_integrator(model: Model) -> Integrator:
    """The integrator of the network as one system, in the symbols `model.columns.symbols`."""
    equations = ca.vertcat(*model.equations)
    return Integrator(equations, model.columns.symbols, model.continuous, model.dt, model.discretisation)


@cache
def _mesh(scheme: Scheme, dt: float) -> Array:
    return np.diff(dt * np.linspace(0, 1, scheme.steps + 1) ** scheme.grading)


def _allowed_schemes(how: Discretisation) -> list[Scheme]:
    methods = ("rk4", "implicit") if how.scheme == "auto" else (how.scheme,)
    if how.steps is not None or how.scheme == "euler":
        return [Scheme(method, how.steps or 1) for method in methods]
    return [scheme for scheme in SCHEMES_BY_COST if scheme.method in methods]
