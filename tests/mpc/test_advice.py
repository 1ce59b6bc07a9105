"""Warnings about a coarse discretisation, a missing cost, and a reference that has no effect."""

import re

import casadi as ca
import numpy as np
import pytest
import scipy.linalg as la
from networks import integrators

import controllers
import dmpc
import plants

pytestmark = pytest.mark.filterwarnings("error")


def chain(stiffness, units=(1, 1, 1), spring=lambda stretch: stretch, **how):
    """Masses with a spring between each two. Positions, speeds and forces are their true values times `units`."""
    net = dmpc.Network(0.2, discretisation=dmpc.Discretisation(**how))
    masses = [net.subsystem(f"m{k}") for k in range(len(stiffness) + 1)]
    p = [mass.state("p") for mass in masses]
    tension = [0, *(k * spring((b - a) / units[0]) for k, a, b in zip(stiffness, p, p[1:], strict=False)), 0]
    for k, mass in enumerate(masses):
        v = mass.state("v")
        mass.ode(p[k], v * units[0] / units[1])
        mass.ode(v, units[1] * (mass.input("u") / units[2] + tension[k + 1] - tension[k]))
    return net


def advice(net, **weights):
    """The state, the factor on the cost and the reach that the one warning gives."""
    with pytest.warns(UserWarning, match="Discretisation") as caught:
        controllers.MPC(net, 2, **weights)
    assert [warning.filename for warning in caught] == [__file__]
    state, factor, reach = re.search(r"around (\S+):.* ([\d.]+) times.*reach=(\d+)", str(caught[0].message)).groups()
    return state, float(factor), int(reach)


def test_the_loss_is_that_of_the_closed_loop_and_the_advice_removes_it():
    net, x0 = chain([25] * 3), np.random.default_rng(0).standard_normal(8)
    _, factor, reach = advice(net, Q=1, R=0.1)
    laplacian = np.diag([1, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    A = np.kron(np.eye(4), [[0, 1], [0, 0]]) + np.kron(laplacian, [[0, 0], [-25, 0]])
    exact = la.expm(0.2 * np.block([[A, np.kron(np.eye(4), [[0], [1]])], [np.zeros((4, 12))]]))[:8]
    optimum = x0 @ la.solve_discrete_are(exact[:, :8], exact[:, 8:], np.eye(8), 0.1 * np.eye(4)) @ x0

    def loss(mpc):
        x, cost = x0, 0
        for _ in range(40):
            u = mpc.step(x).u
            x, cost = exact @ np.append(x, u), cost + x @ x + 0.1 * u @ u
        return cost / optimum

    with pytest.warns(UserWarning, match="Discretisation"):
        assert loss(controllers.MPC(net, 1, Q=1, R=0.1, P="lqr", solver="central")) == pytest.approx(factor, rel=0.2)
    assert loss(controllers.MPC(chain([25] * 3, reach=reach), 1, Q=1, R=0.1, P="lqr", solver="central")) < 1.02


@pytest.mark.parametrize("spring", [lambda stretch: stretch, ca.sin], ids=["linear", "nonlinear"])
def test_units_make_no_difference(spring):
    units, how = np.array([1e5, 1e-4, 1e7]), {"scheme": "rk4", "steps": 2}
    weights = {"Q": units[:2] ** -2, "R": 0.1 * units[2] ** -2}
    assert advice(chain([25] * 2, units, spring, **how), **weights) == advice(chain([25] * 2, **how), Q=1, R=0.1)
    controllers.MPC(chain([1] * 2, units, spring, **how), 2, **weights)


def test_one_stiff_place_is_found_in_a_long_chain():
    state, _, _ = advice(chain([1] * 40 + [80] * 3 + [1] * 5), Q=1, R=0.1)
    assert state.partition(".")[0] in ("m40", "m41", "m42", "m43")


def test_a_cascade_is_too_coarse_only_for_a_controller_that_acts_hard():
    net = dmpc.linear_network({(0, 0): -0.1, (1, 0): 1, (2, 1): 1}, {(0, 0): 1}, dt=0.5, continuous=True)
    controllers.MPC(net, 2, Q=[0, 0, 1], R=10)
    assert advice(net, Q=[0, 0, 1], R=1e-3)[2] == 3
    assert advice(net.copy(discretisation=dmpc.Discretisation(reach=2)), stage_cost={"2": net["2.x"] ** 2})[2] == 3


def test_no_reach_is_advised_where_none_would_help_or_is_needed():
    controllers.MPC(chain([50] * 2, scheme="euler"), 2, Q=1, R=0.1)
    controllers.MPC(chain([50] * 2, whole=True), 2, Q=1, R=0.1)
    controllers.MPC(plants.power_network(whole=False), 2, Q=[500, 0.01, 0.01, 10], R=10)


def with_outputs():
    net, x, u = integrators(1)
    net.subsystems[0].output("pair", [2 * x[0], 3 * x[0]])
    net.subsystems[0].output("power", x[0] + u[0])
    return net


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"Q": 1}, "north.pair"),
        ({"Q": {"north.pair[0]": 1}}, "north.pair[1]"),
        ({"P": {"north.power": 1}}, "north.power"),
    ],
)
def test_a_reference_that_nothing_weighs_is_pointed_out_once(arguments, name):
    mpc = controllers.MPC(with_outputs(), 1, R=1, **arguments)
    with pytest.warns(UserWarning, match=re.escape(name)) as caught:
        before = [mpc.step([0], {name: 3}).u for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]
    mpc.update(Q={name: 1})
    assert mpc.step([0], {name: 3}).u > before[-1] + 0.5


@pytest.mark.parametrize("arguments", [{"Q": {"north.pair[0]": 1}}, {"P": {"north.pair": 1}}, {"offset_free": True}])
def test_a_reference_that_is_used_is_not(arguments):
    controllers.MPC(with_outputs(), 1, R=1, **arguments).step([0], {"north.pair": [2, 3]})


def test_an_update_can_leave_a_reference_or_the_whole_cost_without_a_weight():
    mpc = controllers.MPC(with_outputs(), 1, Q={"north.pair": 1}, R=1)
    mpc.update(Q=0)
    with pytest.warns(UserWarning, match=r"north\.pair"):
        mpc.step([0], {"north.pair": 1})
    with pytest.warns(UserWarning, match="no cost"):
        mpc.update(R=0)
    mpc.update(bounds={"north.u": (0, 1)})


def test_any_term_that_depends_on_the_plan_is_a_cost():
    net, x, _ = integrators(1, state={"upper": 1})
    for nothing in ({}, {"Q": 0, "P": "lqr"}, {"stage_cost": {"north": 3}}):
        with pytest.warns(UserWarning, match="no cost"):
            controllers.MPC(net, 1, **nothing)
    for cost in ({"rate_weight": 1}, {"soft": {"north.x": 1}}, {"terminal_cost": {"north": ca.cosh(x[0])}}):
        controllers.MPC(net, 1, **cost)
