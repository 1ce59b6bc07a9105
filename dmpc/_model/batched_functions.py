"""The values and derivatives of a nonlinear expression, for many agents and stages in one call."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from dmpc._arrays import Array, Indices, Mask
from dmpc._model.domain import Domain
from dmpc._model.evaluator import Evaluator
from dmpc._model.expression_templates import Template
from dmpc._model.integrators import Integrator, MaxReduction, local_max
from dmpc._model.singularities import with_finite_slopes


@dataclass(frozen=True)
class DerivativeSettings:
    """Which derivatives are worth building."""

    # A function with more instructions gets a zero Hessian, as in the Gauss-Newton method. With a larger limit the
    # Hessian costs more to build than it saves in iterations; with a smaller one, more problems converge only linearly.
    max_hessian_instructions: int = 20_000


SETTINGS = DerivativeSettings()


class BatchedFunction:
    """A template's value and derivatives at many points. A point is a row of its arguments and then its constants.

    The value is the first `size` entries of the template's expression or, with an `integrator`, of the states after
    one sample. Derivatives are taken with respect to the `varying` arguments. Without `hessian`, only first
    derivatives are built, and no argument counts as nonlinear. Without `finite_slopes`, a root or a norm at zero has
    no finite derivative, unless it is integrated.

    Attributes
    ----------
    value_function : casadi.Function
        The value at one point. Each change of the integration scheme makes a new one.
    jacobian_pattern : (ndarray, ndarray)
        For each structural nonzero of the Jacobian, the entry of the value and the argument.
    nonlinear_args : ndarray
        The arguments that the rows and columns of the Hessian stand for.
    """

    # `_build` sets these five.
    value_function: ca.Function
    jacobian_pattern: tuple[Indices, Indices]
    nonlinear_args: Indices
    _evaluate_value: Evaluator
    _evaluate_derivatives: Evaluator

    def __init__(
        self,
        template: Template,
        varying: Mask,
        size: int,
        integrator: Integrator | None,
        *,
        hessian: bool = True,
        finite_slopes: bool = True,
    ) -> None:
        self.size = size
        self.integrator = integrator
        self._initial_scheme = None if integrator is None else integrator.scheme
        self._point = ca.vertcat(template.arguments, template.constant_symbols)
        self._as_written = template.expression
        self._expression = with_finite_slopes(self._as_written, self._point) if finite_slopes else self._as_written
        self._varying = np.flatnonzero(varying)
        self._wants_hessian = hessian
        self._build()

    @cached_property
    def domain(self) -> Domain:
        """It is built on first use, since most solves never leave it."""
        return Domain(self._as_written, self._point, is_integrated=self.integrator is not None)

    def values(self, points: Array) -> Array:
        """The value, with a row for each point."""
        return self._evaluate_value(points)[0]

    def derivatives(self, points: Array, multipliers: Array) -> list[Array]:
        """For each point: the value, the Jacobian's nonzeros, and the Hessian of `multipliers @ value`."""
        values, jacobian, hessian = self._evaluate_derivatives(points, multipliers)
        order = len(self.nonlinear_args)
        return [values, jacobian, hessian.reshape(len(points), order, order)]

    def calibrate(self, points: Array, largest: MaxReduction = local_max, *, real_time: bool = False) -> bool:
        """Refine the integration scheme as `Integrator.calibrate` does. Returns whether the function changed."""
        changed = self.integrator is not None and self.integrator.calibrate(points, largest, real_time=real_time)
        if changed:
            self._build()
        return changed

    def keep_scheme(self) -> None:
        """Make the present integration scheme the one that `reset` returns to."""
        if self.integrator is not None:
            self._initial_scheme = self.integrator.scheme
        self.reset()

    def reset(self) -> None:
        """Undo the effects of `calibrate` since `keep_scheme`, or since construction."""
        if self.integrator is None or self._initial_scheme is None:
            return
        self.integrator.reset_scale()
        if self.integrator.scheme != self._initial_scheme:
            self.integrator.set_scheme(self._initial_scheme)
            self._build()

    def _build(self) -> None:
        """Differentiate the value under the present scheme, and prepare its evaluation."""
        expression = ca.SX(self._expression)
        if self.integrator is not None:
            integrated = self.integrator.continuous
            expression[integrated, :] = self.integrator.expression[integrated, :]
        value = ca.densify(expression[: self.size])
        variables = self._point[self._varying.tolist(), :]
        multipliers = ca.SX.sym("y", self.size)
        self.value_function = ca.Function("value", [self._point], [value])

        jacobian = ca.jacobian(value, variables)
        hessian = ca.SX(len(self._varying), len(self._varying))
        if self._wants_hessian and self.value_function.n_instructions() <= SETTINGS.max_hessian_instructions:
            hessian, _ = ca.hessian(ca.dot(multipliers, value), variables)
        nonlinear = np.unique(hessian.sparsity().row()).astype(np.int64)
        if self.integrator is not None and self.integrator.is_adaptive:
            # Only dense patterns are sure to stay the same when the scheme changes.
            jacobian = ca.densify(jacobian)
            nonlinear = np.arange(len(self._varying) if self._wants_hessian else 0)

        rows, columns = (np.array(indices, dtype=np.int64) for indices in jacobian.sparsity().get_triplet())
        self.jacobian_pattern = rows, self._varying[columns]
        self.nonlinear_args = self._varying[nonlinear]

        hessian_block = ca.densify(hessian[nonlinear.tolist(), nonlinear.tolist()])
        outputs = [ca.densify(ca.vec(output)) for output in (value, jacobian.nz[:], hessian_block)]
        self._evaluate_value = Evaluator(self.value_function)
        self._evaluate_derivatives = Evaluator(ca.Function("derivatives", [self._point, multipliers], outputs))
