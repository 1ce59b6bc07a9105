"""What passes for affine or quadratic when an expression calls a CasADi function."""

import casadi as ca
import pytest
from numpy.testing import assert_allclose

import dmpc
from dmpc._model import model_of
from dmpc._model.structure import affine, quadratic


def called(kind, function, **options):
    symbol = kind.sym("s")
    return ca.Function("called", [symbol], [function(symbol)], {"never_inline": True} | options)


def model_and_state():
    net = dmpc.linear_network({(0, 0): 1})
    return model_of(net), net["0.x"]


@pytest.mark.parametrize(
    "function",
    [
        called(ca.SX, ca.floor),
        called(ca.SX, ca.sign),
        called(ca.MX, lambda s: s < 1),
        called(ca.MX, lambda s: ca.fmod(s, 2)),
        called(ca.MX, lambda s: ca.low(ca.DM([0, 1, 2]), s)),
        called(ca.SX, called(ca.MX, called(ca.SX, ca.ceil))),
        called(ca.SX, ca.exp, is_diff_in=[False]),
        called(ca.MX, lambda s: ca.stop_diff(ca.exp(s), 1)),
    ],
)
def test_what_a_derivative_misses_is_not_taken_for_a_constant(function):
    model, x = model_and_state()
    for expression in (function(x), x + function(x)):
        assert affine(model, expression) is None
        assert quadratic(model, expression) is None


def test_a_smooth_call_leaves_a_cost_quadratic():
    model, x = model_and_state()
    found = quadratic(model, called(ca.SX, lambda s: 2 * s + 1)(x))
    assert_allclose([found.matrix.item(), found.linear.item(), found.constant], [0, 2, 1])
