"""Symmetric starts, against closed forms and IPOPT on single shooting."""

import casadi as ca
import numpy as np
import pytest
from launch import run_ranks
from numpy.testing import assert_allclose, assert_array_equal

import controllers
import dmpc
import plants
from dmpc._shooting.nlp import ShootingNLP

SOLVERS = ["auto", "central"]
CONVERGED = dmpc.Status.CONVERGED


def drive(x, u):
    return x + 0.4 * ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])


def swing(x, u):
    speed = x[1] + 0.2 * (u - ca.sin(x[0]))
    return ca.vertcat(x[0] + 0.2 * speed, speed)


def plant(following, states, inputs):
    net = dmpc.Network()
    part = net.subsystem("it")
    x = part.state("x", states)
    part.next(x, following(x, part.input("u", inputs, lower=-1, upper=1)))
    return net


def nearest_minimum(following, x0, plan, state_cost):
    """The cost over twelve stages with R = 0.1, from a disturbed plan. It is lower if the plan is a saddle point."""
    u = ca.SX.sym("u", *plan.u.T.shape)
    x, cost = ca.DM(x0), 0.1 * ca.sumsqr(u)
    for k in range(12):
        cost += state_cost(x)
        x = following(x, u[:, k])
    problem = {"x": ca.vec(u), "f": cost + state_cost(x)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "mu_init": 1e-4}}
    return float(ca.nlpsol("single", "ipopt", problem, options)(x0=plan.u.ravel() + 0.05, lbx=-1, ubx=1)["f"])


def robots(count, **bounds):
    net, places = dmpc.Network(), []
    for name in "ab"[:count]:
        robot = net.subsystem(name)
        places.append(robot.state("place", 2))
        robot.next(places[-1], places[-1] + robot.input("move", 2, **bounds))
    return net, places


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("heading", [0, 0.7])
def test_a_robot_rests_at_its_goal_and_turns_when_that_moves_to_its_side(heading, solver):
    mpc = controllers.MPC(plant(drive, 3, 2), 12, Q=[1, 1, 0], R=0.1, solver=solver)
    x0, goal = [0, 0, heading], [-2 * np.sin(heading), 2 * np.cos(heading), 0]
    for _ in range(2):
        assert_allclose(mpc.step(x0).u, 0, atol=1e-6)
    decision = mpc.step(x0, reference=goal)
    assert decision.status is CONVERGED
    right = nearest_minimum(drive, x0, decision.plan, lambda x: ca.sumsqr(x[:2] - goal[:2]))
    assert decision.cost == pytest.approx(right, rel=1e-6)
    assert decision.cost < 26  # half of what resting costs


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_robot_for_which_moving_does_not_pay_stays_at_rest(solver):
    mpc = controllers.MPC(plant(drive, 3, 2), 12, Q=[1, 1, 0], R=30, solver=solver)
    for _ in range(2):
        decision = mpc.step([0, 0, 0], reference=[0, 2, 0])
        assert decision.status is CONVERGED
        assert_allclose(decision.u, 0, atol=1e-8)


@pytest.mark.parametrize("options", [{"linearisations": 1}, {"stop": dmpc.Stop(iterations=3)}])
def test_under_a_budget_the_robot_turns_in_later_samples(options):
    net = plant(drive, 3, 2)
    run = dmpc.simulate(net, controllers.MPC(net, 12, Q=[1, 1, 0], R=0.1, **options), [0] * 3, 25, reference=[0, 2, 0])
    assert_allclose(run.x[-1, :2], [0, 2], atol=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_hanging_pendulum_swings_up_the_same_way_every_time(solver):
    net = plant(swing, 2, 1)
    depth = {"it": 1 + ca.cos(net["it.x"][0])}
    mpc = controllers.MPC(net, 12, R=0.1, stage_cost=depth, terminal_cost=depth, solver=solver)
    decision = mpc.step([0, 0])
    right = nearest_minimum(swing, [0, 0], decision.plan, lambda x: 1 + ca.cos(x[0]))
    assert decision.cost == pytest.approx(right, rel=1e-6)
    assert decision.cost < 25  # hanging costs 26
    mpc.reset()
    assert_array_equal(mpc.step([0, 0]).plan.u, decision.plan.u)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_obstacle_on_the_axis_is_passed_when_it_comes_into_view(solver):
    net, (place,) = robots(1, lower=-0.4, upper=0.4)
    mpc = controllers.MPC(net, 5, Q=1, R=0.1, constraints={"clear": ca.sumsqr(place) >= 1}, solver=solver)
    run = dmpc.simulate(net, mpc, [-4.1, 0], 22, reference=[2, 0])
    assert np.linalg.norm(run.x, axis=1).min() == pytest.approx(1, abs=1e-5)
    assert_allclose(run.x[-1], [2, 0], atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("distance", [ca.sumsqr, ca.norm_2])
def test_robots_at_one_place_can_part(distance, solver):
    net, (a, b) = robots(2)
    mpc = controllers.MPC(net, 2, Q=1, R=1, constraints={"apart": distance(a - b) >= 1}, solver=solver)
    decision = mpc.step([0] * 4)
    assert decision.status is CONVERGED
    assert decision.cost == pytest.approx(1.5, abs=1e-5)  # each moves a half, and stays there


def test_an_ordinary_closed_loop_is_never_nudged(monkeypatch):
    monkeypatch.delattr(ShootingNLP, "scattered_step")
    net, x0 = plants.oscillators(5), np.random.default_rng(1).uniform(-1, 1, 10)
    assert set(dmpc.simulate(net, controllers.MPC(net, 15, Q=1, R=0.1, P=10), x0, 30).status) == {CONVERGED}


ON_RANKS = """
import casadi as ca, controllers, dmpc
from mpc.test_symmetry import assert_allclose, robots

net, (a, b) = robots(2, lower=-0.4, upper=0.4)
head_on = {"constraints": {"apart": ca.sumsqr(a - b) >= 1}}
outside = {"terminal_cost": {"a": -ca.log(a[1] - b[1] - 1)}}
for options in (head_on, outside):
    alone, spread = (
        controllers.MPC(net, 3, Q=1, R=1, comms=comms, **options).step([1, 0, -1, 0], reference=[-1, 0, 1, 0])
        for comms in (None, dmpc.MPI())
    )
    assert spread.status is dmpc.Status.CONVERGED and abs(spread.plan.u[:, 1]).max() > 0.1
    assert_allclose(spread.plan.u, alone.plan.u, atol=1e-4)
"""


def test_the_nudge_and_the_repair_do_not_depend_on_the_ranks():
    run_ranks(2, ON_RANKS, timeout=240)
