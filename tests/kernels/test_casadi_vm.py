"""The virtual machine against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dmpc._kernels.casadi_vm import CasadiVM
from dmpc._model.evaluator import Evaluator


@pytest.mark.parametrize("extra", [lambda v: v, ca.erf], ids=["on the VM", "left to CasADi"])
@pytest.mark.parametrize("count", [0, 1, 150])
def test_a_function_is_evaluated_as_casadi_does(count, extra):
    x = ca.SX.sym("x", 2)
    y = ca.SX.sym("y")
    a, b = x[0], x[1]
    parts = [a + b, a - y, a * b, a / b, -a, a**2, 2 * b, 1 / y, ca.sqrt(a), ca.exp(b), ca.log(a), ca.sin(y), ca.cos(y)]
    parts += [ca.tanh(a), a**b, a**2.5, ca.fmin(ca.log(a), b), ca.fmax(b, ca.log(y)), a < b, a <= y, ca.SX(3.0)]
    parts += [ca.fabs(a), ca.sign(a), ca.sign(ca.fmax(a, 0)), ca.fmax(a, 0) == 0]
    function = ca.Function("f", [x, y], [ca.vertcat(*parts), ca.if_else(a < 0, extra(b), ca.sqrt(a))])
    assert (CasadiVM.of(function) is None) == (extra is ca.erf)
    points = np.random.default_rng(0).standard_normal((count, 3))
    found = np.hstack(Evaluator(function)(points[:, :2], points[:, 2:]))
    expected = [ca.vertcat(*function(point[:2], point[2])).full().ravel() for point in points]
    assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-14)
