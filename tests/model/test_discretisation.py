"""`reach`, and the steps of the explicit schemes, as a controller's prediction shows them."""

import casadi as ca
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import controllers
import dmpc
from dmpc._model import linear_dynamics, model_of

COUNT, DT = 5, 0.4
LAPLACIAN = np.diag([1, 2, 2, 2, 1]) - np.eye(COUNT, k=1) - np.eye(COUNT, k=-1)
X0 = np.random.default_rng(0).uniform(-1, 1, 2 * COUNT)


def derivative(x, u, cubic):
    """Masses on a line, of which those with a `cubic` term have a hardening spring to the ground."""
    p, v = x[0::2], x[1::2]
    force = u - 2 * LAPLACIAN @ p - 0.3 * LAPLACIAN @ v - cubic * p**3 + 0.1
    return [part[k] for k in range(COUNT) for part in (v, force)]


def masses(cubic, **how):
    net = dmpc.Network(DT, discretisation=dmpc.Discretisation(**how))
    parts = [net.subsystem(f"m{k}") for k in range(COUNT)]
    x = [part.state("x", 2) for part in parts]
    u = ca.vertcat(*(part.input("u", lower=0.5, upper=0.5) for part in parts))
    rates = derivative(ca.vertcat(*x), u, cubic)
    for k, part in enumerate(parts):
        part.ode(x[k], rates[2 * k : 2 * k + 2])
    return net


def integrated(cubic, reach):
    """Each mass by SciPy, with those that are `reach` or more links from it frozen."""
    following = np.zeros(2 * COUNT)
    for k in range(COUNT):
        moves = np.repeat(abs(np.arange(COUNT) - k) < reach, 2)
        solution = solve_ivp(lambda _, x, m=moves: m * derivative(x, 0.5, cubic), (0, DT), X0, rtol=1e-11, atol=1e-12)
        following[2 * k : 2 * k + 2] = solution.y[2 * k : 2 * k + 2, -1]
    return following


@pytest.mark.filterwarnings("ignore:.*Discretisation")
@pytest.mark.parametrize(
    ("nonlinear", "how"),
    [(0, {}), (0, {"reach": 3}), (0, {"reach": 10**9}), (1, {"reach": 2}), (1, {"reach": COUNT}), (5, {"reach": 2})],
    ids=str,
)
def test_what_lies_within_reach_is_integrated_and_the_rest_is_held(nonlinear, how):
    cubic = 1.0 * (np.arange(COUNT) < nonlinear)
    net = masses(cubic, **how, **({"scheme": "rk4", "steps": 6} if cubic.any() else {}))
    predicted = controllers.MPC(net, 1, R=1, stop=dmpc.Stop(iterations=1)).step(X0).plan.x[1]
    assert_allclose(predicted, integrated(cubic, how.get("reach", 1)), atol=1e-5 if cubic.any() else 1e-9)


def test_effects_cross_as_many_links_as_the_reach_and_tend_to_the_exponential():
    blocks = {(i, j): -LAPLACIAN[i, j] for i, j in zip(*np.nonzero(LAPLACIAN), strict=True)}
    net = dmpc.linear_network(blocks, dt=DT, continuous=True)
    distance = abs(np.subtract.outer(range(COUNT), range(COUNT)))
    errors = []
    for reach in range(1, COUNT + 1):
        model = model_of(net.copy(discretisation=dmpc.Discretisation(reach=reach)))
        A = linear_dynamics(model, whole=False)[0].toarray()
        assert_array_equal(A != 0, distance <= reach)
        assert_allclose(A.sum(axis=1), 1)  # a steady state stays one
        errors.append(abs(A - la.expm(-DT * LAPLACIAN)).max())
    assert (np.diff(np.log(errors)) < -1).all()
    assert errors[-1] < 1e-14


def test_a_discrete_state_is_held_whatever_the_reach():
    net = dmpc.Network(1.0, discretisation=dmpc.Discretisation(reach=3))
    a, b, c = (net.subsystem(name) for name in "abc")
    x, y, z = a.state("x"), b.state("y"), c.state("z")
    a.ode(x, y)
    b.next(y, z**2)
    c.ode(z, 1 + c.input("u", lower=0, upper=0))
    assert_allclose(controllers.MPC(net, 1, R=1).step([0, 2, 3]).plan.x[1], [2, 9, 4], atol=1e-9)


@pytest.mark.parametrize(
    ("how", "error"),
    [
        ({"reach": 0}, ValueError),
        ({"reach": 1.5}, TypeError),
        ({"reach": np.inf}, TypeError),
        ({"reach": True}, TypeError),
        ({"reach": 2, "whole": True}, ValueError),
    ],
)
def test_a_bad_reach_is_refused(how, error):
    with pytest.raises(error, match=r"reach.*whole=True"):
        dmpc.Discretisation(**how)


@pytest.mark.parametrize(
    ("rate", "how", "factor"),
    [
        (3, {"scheme": "euler"}, -2),
        (3, {"scheme": "euler", "steps": 2}, 0.25),
        (3, {"scheme": "rk4", "steps": 1}, 1.375),
        (3, {"scheme": "rk4"}, np.exp(-3)),
        (1e6, {"scheme": "rk4"}, 0),
        (3, {"scheme": "implicit", "steps": 1}, np.exp(-3)),
    ],
)
def test_the_schemes_on_a_linear_equation(rate, how, factor):
    net = dmpc.linear_network({(0, 0): -rate}, continuous=True, discretisation=dmpc.Discretisation(**how))
    assert linear_dynamics(model_of(net), whole=False)[0].toarray().item() == pytest.approx(factor, abs=1e-6)
