"""Batched values and derivatives, against CasADi's own at one point at a time."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
from dmpc._model import BatchedFunction, Integrator, templates

Z = ca.SX.sym("z", 4)
VARYING = np.array([True, True, False, True])
GAINS = (0.3, 0.7, 1.9)
POINTS = np.random.default_rng(0).uniform(0.2, 1.0, (len(GAINS), 4))
MULTIPLIERS = np.random.default_rng(1).standard_normal((len(GAINS), 2))


def expression(gain, nonlinearity=ca.sin):
    return ca.vertcat(gain * nonlinearity(Z[0] * Z[1]) + Z[2] ** 2, Z[3] - Z[2] * Z[1])


def template_of(expressions):
    (template,) = templates([(member, Z, None) for member in expressions])
    return template


def dense_jacobians(function, nonzeros, width):
    jacobians = np.zeros((len(nonzeros), function.size, width))
    jacobians[:, *function.jacobian_pattern] = nonzeros
    return jacobians


def evaluate(result, symbols, point):
    return ca.Function("f", [symbols], [result])(point).full()


@pytest.mark.parametrize("nonlinearity", [ca.sin, ca.erf], ids=["compiled", "left to CasADi"])
def test_without_a_hessian_the_values_and_jacobian_are_casadis(nonlinearity):
    members = [expression(gain, nonlinearity) for gain in GAINS]
    template = template_of(members)
    function = BatchedFunction(template, VARYING, 2, None, hessian=False)
    points = np.hstack([POINTS, template.constants])
    values, nonzeros, hessians = function.derivatives(points, MULTIPLIERS)

    assert_array_equal(function.values(points), values)
    assert function.nonlinear_args.size == 0
    assert hessians.shape == (len(GAINS), 0, 0)
    assert sorted(zip(*function.jacobian_pattern, strict=True)) == [(0, 0), (0, 1), (1, 1), (1, 3)]
    jacobians = dense_jacobians(function, nonzeros, 4)
    for member, point, value, jacobian in zip(members, POINTS, values, jacobians, strict=True):
        assert_allclose(value, evaluate(member, Z, point).ravel(), rtol=1e-13)
        assert_allclose(jacobian, evaluate(ca.jacobian(member, Z), Z, point) * VARYING, rtol=1e-13)


def test_the_hessian_is_casadis_in_the_nonlinear_arguments():
    members = [expression(gain) for gain in GAINS]
    template = template_of(members)
    function = BatchedFunction(template, VARYING, 2, None)
    _, _, hessians = function.derivatives(np.hstack([POINTS, template.constants]), MULTIPLIERS)
    assert_array_equal(function.nonlinear_args, [0, 1])
    for member, point, multipliers, hessian in zip(members, POINTS, MULTIPLIERS, hessians, strict=True):
        expected, _ = ca.hessian(ca.dot(multipliers, member), Z)
        assert_allclose(hessian, evaluate(expected, Z, point)[:2, :2], rtol=1e-13)


def test_without_a_hessian_the_jacobian_follows_a_change_of_scheme():
    """The equation `x' = -rate x^2` has the solution `x / (1 + rate x t)`."""
    arguments = ca.SX.sym("v", 2)
    x, rate = ca.vertsplit(arguments)
    (template,) = templates([(-rate * x**2, arguments, None)])
    integrator = Integrator(template.expression, arguments, np.array([True]), 1.0, dmpc.Discretisation())
    function = BatchedFunction(template, np.array([True, True]), 1, integrator, hessian=False)
    point = np.array([1.0, 3.0])

    def checked_jacobian():
        _, nonzeros, hessians = function.derivatives(point[None], np.ones((1, 1)))
        (jacobian,) = dense_jacobians(function, nonzeros, 2)
        expected = ca.jacobian(function.value_function(arguments), arguments)
        assert_allclose(jacobian, evaluate(expected, arguments, point), rtol=1e-10)
        assert hessians.size == 0
        return jacobian

    coarse = checked_jacobian()
    pattern = function.jacobian_pattern
    first_scheme = function.scheme
    function.calibrate(point[None])
    assert function.scheme != first_scheme
    assert_array_equal(function.jacobian_pattern, pattern)
    assert_allclose(function.values(point[None]), [[1 / 4]], rtol=1e-5)
    assert_allclose(checked_jacobian(), [[1 / 16, -1 / 16]], rtol=1e-3)

    function.reset()
    assert_array_equal(checked_jacobian(), coarse)
    function.calibrate(point[None])
    function.keep_scheme()
    function.reset()
    assert_allclose(checked_jacobian(), [[1 / 16, -1 / 16]], rtol=1e-3)
