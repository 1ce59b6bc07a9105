"""`offset_free` meets what the reference names, in any units, and says so when it cannot."""

import warnings
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import integrators
from numpy.testing import assert_allclose

import controllers
import dmpc
from controllers._mpc import target_solver

pytestmark = pytest.mark.filterwarnings("error")


def heaters(units, leak=0.3, load=0.0):
    """Three rooms in a row, with a heater at each end. Each signal is its true value times one of the `units`."""
    net = dmpc.Network()
    rooms = [net.subsystem(name) for name in "abc"]
    symbols = [room.state("x") for room in rooms]
    x = [symbol / unit for symbol, unit in zip(symbols, units[:3], strict=True)]
    heat = [rooms[0].input("u") / units[3], load, rooms[2].input("u") / units[4]]
    for k, room in enumerate(rooms):
        exchange = sum(x[j] - x[k] for j in (k - 1, k + 1) if 0 <= j < 3)
        room.next(symbols[k], units[k] * ((1 - leak) * x[k] + 0.2 * exchange + heat[k]))
    rooms[0].output("linear", units[5] * (2 * x[0] + x[1] + 1))
    rooms[2].output("curved", units[6] * (x[2] + 0.1 * x[2] ** 3))
    return net


@settings(max_examples=settings().max_examples // 5)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["a.x", "b.x", "a.linear", "a.u"]),
    st.sampled_from(["c.x", "c.curved"]),
    st.sampled_from([0, 1e-9, 1]),
)
def test_any_two_signals_are_met_in_any_units_whatever_their_weights(seed, first, second, weight):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-6, 6, 7)
    unit = dict(zip(["a.x", "b.x", "c.x", "a.u", "c.u", "a.linear", "c.curved"], units, strict=True))
    Q = {name: weight * rng.integers(2) / unit[name] ** 2 for name in unit if not name.endswith("u")}
    mpc = controllers.MPC(heaters(units), 3, Q=Q, R=units[3:5] ** -2, offset_free=True)
    reference = {first: 1.5 * unit[first], second: 2 * unit[second]}
    run = dmpc.simulate(heaters(units, leak=0.35, load=0.2), mpc, [0, 0, 0], 45, reference=reference)
    assert_allclose([run[name][-1] for name in reference], list(reference.values()), rtol=1e-3)


def test_inputs_whose_weights_ignore_their_units_serve_all_the_same():
    units = [1, 1, 1, 1e-2, 1e3, 1, 1]
    mpc = controllers.MPC(heaters(units), 3, Q=1, R=1, offset_free=True)
    run = dmpc.simulate(heaters(units, load=0.2), mpc, [0, 0, 0], 50, reference={"a.x": 1, "b.x": 2})
    assert_allclose(run.x[-1, :2], [1, 2], rtol=1e-3)


def lags(gain=1.0, **bounds):
    """Two lags, of which the second follows the first."""
    net = dmpc.Network()
    part = net.subsystem("a")
    x, y = part.state("x"), part.state("y")
    part.next(x, 0.5 * x + gain * part.input("u", **bounds))
    part.next(y, 0.5 * y + x)
    return net


def test_a_whole_operating_point_gives_way_to_its_weighted_signal():
    point = dmpc.steady_state(lags(), {"a.y": 4})
    mpc = controllers.MPC(lags(), 5, Q={"a.y": 1}, R=10, P="lqr", offset_free=True)
    run = dmpc.simulate(lags(0.8), mpc, [0, 0], 50, reference=point, disturbance=[0, 0.5])
    assert_allclose([*run.x[-1], *run.u[-1]], [1.5, 4, 0.75 / 0.8], atol=1e-4)


def test_spare_inputs_share_the_work_by_their_weights():
    net = dmpc.Network()
    part = net.subsystem("a")
    x, u = part.state("x"), part.input("u", 3)
    part.next(x, 0.5 * x + ca.dot(ca.DM([1, 1, 1e-9]), u))
    run = dmpc.simulate(net, controllers.MPC(net, 3, Q=1, R=[1, 3, 1], offset_free=True), [0], 20, reference=8)
    assert_allclose(run.u[-1], [3, 1, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "reference", "said", "settled"),
    [
        ({"upper": 1}, {"a.y": 6}, r"a\.y at 4 for 6", [2, 4]),
        ({}, {"a.x": 5, "a.y": 0}, r"a\.x at 1 for 5, a\.y at 2 for 0", [1, 2]),
    ],
)
def test_a_reference_out_of_reach_is_reported_once(bounds, reference, said, settled):
    mpc = controllers.MPC(lags(**bounds), 10, Q=1, R=1e-3, offset_free=True)
    with pytest.warns(UserWarning, match=said) as caught:
        decisions = [mpc.step(settled, reference, previous_input=[settled[0] / 2]) for _ in range(3)]
    assert [warning.filename for warning in caught] == [__file__]
    assert all(decision.message == str(caught[0].message) for decision in decisions)
    assert decisions[-1].status is dmpc.Status.CONVERGED


def test_a_target_that_is_not_found_is_not_converged(monkeypatch):
    mpc = controllers.MPC(heaters(np.ones(7)), 3, Q=1, R=1, offset_free=True)
    with monkeypatch.context() as patch:
        patch.setattr(target_solver, "SETTINGS", replace(target_solver.SETTINGS, iterations=1))
        with pytest.warns(dmpc.SolverWarning, match="unfinished after 1 iterations"):
            assert mpc.step([0, 0, 0], {"b.x": 1}).status is dmpc.Status.STOPPED_EARLY
    decision = mpc.step([0, 0, 0], {"b.x": 1}, previous_input=[0, 0])
    assert (decision.status, decision.message) == (dmpc.Status.CONVERGED, "")


def test_bounds_that_allow_no_steady_state_are_reported_and_may_be_soft():
    net = integrators(1, inputs={"lower": 1})[0]
    with pytest.warns(dmpc.SolverWarning, match="did not find a steady state.*soft"):
        assert controllers.MPC(net, 3, Q=1, R=1, offset_free=True).step([0]).status is dmpc.Status.STOPPED_EARLY
    soft = controllers.MPC(net, 3, Q=1, R=1, offset_free=True, soft={"north.u": 1})
    assert soft.step([0]).status is dmpc.Status.CONVERGED


def test_an_integrator_that_no_weight_sees_is_reported():
    net = integrators()[0]
    mpc = controllers.MPC(net, 3, Q={"north": 1}, R=1, offset_free=True)
    with pytest.warns(UserWarning, match=r"south\.x at 0 for 2\. Weigh that in Q"):
        dmpc.simulate(net, mpc, [0, 0], 25, reference={"south.x": 2})
    mpc = controllers.MPC(net, 3, Q=1, R=1, offset_free=True)
    with warnings.catch_warnings(action="error"):
        assert dmpc.simulate(net, mpc, [0, 0], 25, reference={"south.x": 2}).x[-1, 1] == pytest.approx(2, abs=1e-4)
