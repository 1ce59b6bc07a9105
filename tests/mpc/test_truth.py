"""Problems on which a status or a guarantee is easily untrue. Right values are by hand, HiGHS, Clarabel or IPOPT."""

import casadi as ca
import numpy as np
import pytest
from awkward_networks import awkward_case, broken_guarantee, fault_in, steerable_case
from control_methods import BY_ROWS
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import integrators
from numpy.testing import assert_allclose

import controllers
import dmpc

CONVERGED = dmpc.Status.CONVERGED
pytestmark = pytest.mark.filterwarnings("ignore::dmpc.SolverWarning")
seeds = st.integers(0, 10**6)


def scalar_agents(A, driven, **bounds):
    blocks = {(i, j): [[a]] for i, row in enumerate(A) for j, a in enumerate(row)}
    return dmpc.linear_network(blocks, {(i, i): [[1.0]] for i in driven}, **bounds)


@given(seeds)
def test_awkward_networks_are_solved_or_proved_infeasible(seed):
    case = awkward_case(seed)
    fault = fault_in(case, case.mpc().step(case.first_state))
    assert fault is None or (fault == "not proved infeasible" and case.margin > -1e-5)


@given(seeds, st.sampled_from([*BY_ROWS, "central"]))
def test_no_method_says_what_is_not_so(seed, solver):
    case = awkward_case(seed)
    decision = case.mpc(solver=solver, stop=dmpc.Stop(iterations=150), guard=False).step(case.first_state)
    assert not (fault_in(case, decision) or "").startswith("false")


@settings(max_examples=8)
@given(seeds, st.sampled_from(["auto", "admm", "dual_subgradient"]), st.sampled_from([1, 2, 5]))
def test_the_guarantee_lasts_with_a_terminal_equality(seed, solver, budget):
    assert broken_guarantee(steerable_case(seed), 80, solver=solver, stop=dmpc.Stop(iterations=budget)) is None


def test_an_iterate_that_diverges_over_the_samples_loosens_no_constraint():
    case = steerable_case(200)
    assert broken_guarantee(case, 60, solver="dual_fast_gradient", stop=dmpc.Stop(iterations=1)) is None


def test_a_plant_within_rounding_of_rest_keeps_its_feasible_plan():
    case = steerable_case(134)
    assert broken_guarantee(case, 200, solver="dual_fast_gradient", stop=dmpc.Stop(iterations=5)) is None


@pytest.mark.parametrize("solver", ["auto", "dual_subgradient"])
def test_an_unstable_plant_at_rest_is_never_kicked(solver):
    A = [[1.5, 0.4, -0.5], [0.8, 0.3, -0.1], [-0.6, -0.3, 0.8]]
    net = scalar_agents(A, [0, 1], state_bounds=(-5, 5), input_bounds=(-3, 3))
    mpc = controllers.MPC(net, 5, Q=1, R=1, terminal="equality", solver=solver, stop=dmpc.Stop(iterations=1))
    run = dmpc.simulate(net, mpc, [0.5] * 3, 200)
    assert run.violation.max() < 1e-6
    assert run.stage_cost.sum() <= run.cost[0] * (1 + 1e-6)
    assert np.abs(run.u[50:]).max() < 1e-5


def test_a_large_agent_with_a_linear_cost():
    net = dmpc.Network()
    site = net.subsystem("site")
    energy = site.state("energy", 4, lower=0, upper=366)
    buy, sell = site.input("buy", 4, lower=0, upper=50), site.input("sell", 4, lower=0, upper=36)
    site.next(energy, energy + 0.9 * buy - sell)
    mpc = controllers.MPC(net, 96, stage_cost={"site": site.parameter("price") * ca.sum1(buy - sell)}, solver="admm")
    decision = mpc.step([340] * 4, parameters={"site.price": 50 + 25 * np.sin(np.pi * np.arange(18, 115) / 12)})
    assert decision.status is CONVERGED
    assert decision.violation < 1e-4
    assert decision.cost == pytest.approx(-251855.88, rel=1e-5)


@pytest.mark.parametrize("solver", ["auto", "admm", "central"])
def test_a_tiny_weight_or_coupling_is_much_like_zero(solver):
    def decision(coupling, weight):
        net = dmpc.Network()
        a, b = net.subsystem("a"), net.subsystem("b")
        p, v, q, w = a.state("p"), a.state("v"), b.state("p"), b.state("v")
        a.next(p, p + v)
        a.next(v, v + a.input("u", lower=-1, upper=1))
        b.next(q, q + w)
        b.next(w, w + b.input("u", lower=-1, upper=1) + coupling * (p - q))
        mpc = controllers.MPC(net, 10, Q=[weight, 1, weight, 1], R=1, constraints={"gap": p - q >= 5}, solver=solver)
        return mpc.step([7, 1, 0, 1], reference=[0, 1, 0, 2])

    plain = decision(0, 0)
    for tiny in (decision(1e-7, 0), decision(1e-12, 0), decision(0, 1e-12)):
        assert tiny.status is CONVERGED
        assert tiny.violation < 1e-5
        assert tiny.cost == pytest.approx(4.16364, abs=1e-3)
        assert tiny.iterations <= 3 * plain.iterations


def test_a_constraint_is_held_to_its_own_size_beside_a_far_dearer_agent():
    net, _, u = integrators()
    small = {"small": u[1] + 1e-9 * u[0] >= -1e-3}
    decision = controllers.MPC(net, 5, Q=[1, 1e-6], R=[1, 1e-6], constraints=small, solver="admm").step([1e3, 1])
    assert decision.status is CONVERGED
    assert decision.violation < 1e-8
    assert decision.u[1] == pytest.approx(-1e-3, rel=1e-2)


def test_a_state_that_nothing_weighs_or_drives_may_be_large():
    net, x, _ = integrators()
    drift = net.subsystem("drift")
    far = drift.state("x")
    drift.next(far, far + 1e-12 * x[0])
    mpc = controllers.MPC(net, 5, Q=[1, 1, 0], R=1, constraints={"below": x[0] + x[1] <= far - 6})
    decision = mpc.step([0, 0, 5])
    assert decision.status is CONVERGED
    assert_allclose(decision.plan.x[1:, :2], -0.5, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "admm", "central"])
@pytest.mark.parametrize("shortfall", [1e-5, 1e-4, 0.3])
def test_the_fallback_exceeds_a_bound_no_more_than_it_must(solver, shortfall):
    net = scalar_agents([[1.0]], [0], state_bounds=(None, 1 - shortfall), input_bounds=(-1, 1))
    decision = controllers.MPC(net, 10, Q=1, R=0.1, solver=solver).step([2], reference=10)
    assert decision.status is dmpc.Status.INFEASIBLE
    assert decision.violation == pytest.approx(shortfall, rel=1e-2)
    assert_allclose(decision.plan.x[2:], 1 - shortfall, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "admm", "interior_point", "central"])
def test_a_bound_that_is_missed_by_less_than_the_tolerance_counts_as_met(solver):
    net = scalar_agents([[1.0]], [0], state_bounds=(None, 1), input_bounds=(-1, 1))
    decision = controllers.MPC(net, 10, Q=1, R=0.1, solver=solver).step([2 + 1e-7], reference=10)
    assert decision.status is CONVERGED
    assert decision.violation == pytest.approx(1e-7, rel=0.1)


def test_the_plan_of_a_violently_unstable_plant_is_the_one_solved_for():
    """No feedback holds a roll-out on this path, since the input is at its bound all the way."""
    net = dmpc.Network()
    part = net.subsystem("a")
    x = part.state("x")
    part.next(x, 3 * x - 2 + 0.1 * (x - 1) ** 2 + part.input("u", lower=0, upper=1))
    decision = controllers.MPC(net, 40, stage_cost={"a": -0.1 * x + (x - 1) ** 2}).step([1.0])
    assert decision.status is CONVERGED
    assert decision.cost == pytest.approx(-4, abs=0.01)
    states, inputs = decision.plan.x[:, 0], decision.plan.u[:, 0]
    assert_allclose(states[1:], 3 * states[:-1] - 2 + 0.1 * (states[:-1] - 1) ** 2 + inputs, atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "admm", "interior_point", "central"])
def test_a_cost_without_a_minimum_fails_and_its_remedy_works(solver):
    for bounds, status in (({}, dmpc.Status.FAILED), ({"lower": -1, "upper": 1}, CONVERGED)):
        net, _, u = integrators(inputs=bounds)
        decision = controllers.MPC(net, 3, Q=[0, 1], stage_cost={"north": u[0]}, solver=solver).step([0, 1])
        assert decision.status is status
        assert status is CONVERGED or "every input has a weight or bounds" in decision.message


@pytest.mark.parametrize("solver", ["auto", "admm", "central", "interior_point"])
def test_least_effort_ends_at_a_cost_of_zero_while_the_states_still_move(solver):
    net = dmpc.Network()
    a, b = net.subsystem("a"), net.subsystem("b")
    x, y = a.state("x", upper=1.5), b.state("y", lower=-3, upper=3)
    a.next(x, 0.9 * x + 0.3 * y + a.input("u", lower=-1, upper=1))
    b.next(y, 0.8 * y + b.input("u", lower=-1, upper=1))
    run = dmpc.simulate(net, controllers.MPC(net, 8, Q=0, R=1, solver=solver), [1, 2], 10)
    assert {str(status) for status in run.status} == {"converged"}
    assert run.x[:, 0].max() == pytest.approx(1.5, abs=1e-5)
    assert np.abs(run.u[-1]).max() < 1e-8
