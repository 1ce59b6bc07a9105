"""Every control method, with default settings, inside a controller."""

import pickle

import casadi as ca
import numpy as np
import pytest
from control_methods import BY_COST, BY_INPUTS, BY_ROWS, label
from methods.helpers import budget, integrators
from networks import Case, assert_optimal, random_case
from numpy.testing import assert_allclose

import controllers
import dmpc
from dmpc._methods import methods

every_method = pytest.mark.parametrize("solver", [*BY_ROWS, *BY_COST], ids=label)


def test_no_method_is_left_out():
    common = dmpc.problems.ProblemClass.COMMON_VARIABLE
    ours = {name: m.problem_classes for name, m in methods().items() if m.__module__.startswith("dmpc.")}
    assert {name for name, kinds in ours.items() if kinds and common not in kinds} <= {*BY_ROWS, *BY_INPUTS, *BY_COST}


@every_method
def test_a_cost_on_a_neighbours_state(solver):
    net, x, _ = integrators()
    mpc = controllers.MPC(net, 1, R=1, terminal_cost={"north": (x[0] - x[1]) ** 2}, solver=solver)
    assert_allclose(dmpc.simulate(net, mpc, [0, 3], 2).u, [[1, -1], [1 / 3, -1 / 3]], atol=1e-4)


@every_method
@pytest.mark.parametrize(
    "kind",
    [
        {"couple": "", "formation": True, "bounds": "ux"},
        {"couple": "u"},
        {"couple": "u", "formation": True, "semidefinite": True},
    ],
    ids=["shared cost", "input coupling", "semidefinite"],
)
def test_random_cooperative_networks(solver, kind):
    for seed in range(3):
        case = random_case(seed, **kind)
        assert_optimal(case, case.mpc(solver=solver).step(case.x0))


@every_method
def test_around_a_nonlinear_problem(solver):
    net = dmpc.Network()
    parts = [net.subsystem(f"pendulum{i}") for i in range(3)]
    angle = [part.state("angle") for part in parts]
    for part, a in zip(parts, angle, strict=True):
        speed = part.state("speed")
        torque = part.input("torque", lower=-1, upper=1)
        part.next(a, a + 0.3 * speed)
        part.next(speed, speed + 0.3 * (torque - ca.sin(a)))
    apart = {part.name: 2 * (angle[i] - angle[i - 1]) ** 2 for i, part in enumerate(parts)}
    ours, central = (
        controllers.MPC(net, 5, Q=1, R=0.5, stage_cost=apart, solver=name).step([2, 0, -1, 0.5, 0.3, 0])
        for name in (solver, "central")
    )
    assert ours.status is dmpc.Status.CONVERGED
    assert_allclose(ours.plan.u, central.plan.u, atol=1e-3)


@every_method
def test_unstable_agents_over_a_long_horizon(solver):
    agents = np.arange(2)
    ones = np.ones(2)
    case = Case(1.5 * np.eye(2), np.eye(2), agents, agents, ones, ones, np.array([1.0, -0.3]), 20, F=np.ones((2, 2)))
    first = case.optimum()[0][0]  # by then the horizon no longer matters
    case.horizon = 120
    decision = case.mpc(solver=solver).step(case.x0)
    assert decision.status is dmpc.Status.CONVERGED
    assert_allclose(decision.u, first, atol=1e-4)


@every_method
def test_progress_carries_over_from_one_iteration_a_sample(solver):
    net, x, _ = integrators()
    apart = {"north": (x[0] - x[1]) ** 2}
    mpc = controllers.MPC(net, 1, R=1, terminal_cost=apart, solver=solver, stop=budget(1), guard=False)
    assert_allclose([mpc.step([0, 3]).u for _ in range(80)][-1], [1, -1], atol=1e-2)


@every_method
def test_a_reset_or_a_pickle_changes_nothing(solver):
    case = random_case(4, couple="u", formation=True)
    mpc = case.mpc(solver=solver, stop=budget(30))
    first = [mpc.step(case.x0 * k).plan.u for k in (1, 0.7, -1)]
    mpc.reset()
    again = [mpc.step(case.x0).plan.u]
    mpc = pickle.loads(pickle.dumps(mpc))
    assert_allclose([*again, *(mpc.step(case.x0 * k).plan.u for k in (0.7, -1))], first, atol=1e-10)
