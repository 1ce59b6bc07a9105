"""An infeasible sample is found, named, survived and forgotten."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from networks import assert_optimal, integrators, random_case
from numpy.testing import assert_allclose

import controllers
import dmpc
from dmpc._methods import FEASIBILITY

SOLVERS = ["auto", "admm", "dual_fast_gradient", "central"]


def infeasible(mpc, x, match, **arguments):
    with pytest.warns(dmpc.SolverWarning, match=match):
        decision = mpc.step(x, **arguments)
    assert decision.status is dmpc.Status.INFEASIBLE
    assert decision.applied == "fallback"
    assert decision.violation > 0
    return decision


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(SOLVERS), st.sampled_from([1.5, 4, 100]))
def test_random_infeasible_states_are_found_and_forgotten(seed, solver, factor):
    case = random_case(seed, bounds="xu", shared=True)
    assume(case.optimum(0.99 * factor * case.x0) is None)
    mpc = case.mpc(solver=solver)
    decision = infeasible(mpc, factor * case.x0, r"agents 'a\d'.* missed by .* at stage \d")
    assert decision.iterations <= 2048
    assert (np.abs(decision.u) <= case.u_max).all()
    assert_optimal(case, mpc.step(case.x0))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_fallback_comes_as_close_as_it_can_and_still_serves_the_other_agents(solver):
    net = integrators(state={"upper": 0.5}, inputs={"lower": -1, "upper": 1})[0]
    mpc = controllers.MPC(net, 1, Q=1, R=1, solver=solver)
    decision = infeasible(mpc, [2, 0.4], r"upper bound of north\.x \(agents 'north'\) is missed by 0\.5 at stage 1")
    assert_allclose(decision.u, [-1, -0.2], atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("stop", [None, dmpc.Stop(iterations=2)])
def test_an_impossible_shared_constraint_is_named_whatever_the_budget(solver, stop):
    net, _, u = integrators(inputs={"lower": -1, "upper": 1})
    mpc = controllers.MPC(net, 3, Q=1, R=1, constraints={"demand": u[0] + u[1] >= 3}, solver=solver, stop=stop)
    decision = infeasible(mpc, [0, 0], r"'demand' \(agents 'north', 'south'\) is missed by 1 at stage 0")
    assert_allclose(decision.u, 1, atol=1e-3)


def test_a_small_budget_notices_infeasibility_over_several_samples():
    net, x, _ = integrators(inputs={"lower": -1, "upper": 1})
    options = {"constraints": {"total": x[0] + x[1] <= 1}, "stop": dmpc.Stop(iterations=5), "on_failure": "raise"}
    mpc = controllers.MPC(net, 3, Q=1, R=1, **options)
    mpc.step([0, 0])
    with pytest.raises(dmpc.SolverError, match=r"'total'.*missed by 7") as caught:
        [mpc.step([5, 5]) for _ in range(15)]
    assert_allclose(caught.value.result.u, -1, atol=1e-3)
    assert mpc.step([0.2, 0.2]).violation == 0


def test_a_terminal_constraint_out_of_reach():
    mpc = controllers.MPC(integrators(inputs={"lower": -1, "upper": 1})[0], 2, R=1, terminal="equality")
    infeasible(mpc, [0, 5], r"terminal constraint \(agents 'south'\) is missed by 3 at stage 2")


def test_bounds_that_the_rate_limit_cannot_reach_from_the_previous_input():
    mpc = controllers.MPC(integrators(1, inputs={"lower": 1, "upper": 2, "max_change": 0.1})[0], 2, Q=1)
    assert infeasible(mpc, [0], r"max_change of north\.u.*previous_input").u == 1
    assert mpc.step([0]).status is dmpc.Status.CONVERGED


@pytest.mark.parametrize("solver", ["auto", "central"])
def test_an_unbounded_cost_fails_with_a_finite_input(solver):
    net, _, u = integrators()
    with pytest.warns(dmpc.SolverWarning, match="weight or bounds"):
        decision = controllers.MPC(net, 2, stage_cost={"south": u[1]}, solver=solver).step([0, 0])
    assert decision.status is dmpc.Status.FAILED
    assert np.isfinite(decision.u).all()


def test_a_baseline_survives_its_own_infeasibility():
    net = integrators(state={"upper": 0.5}, inputs={"lower": -1, "upper": 1})[0]
    assert infeasible(controllers.MPC(net, 2, Q=1, solver="decentralised"), [2, 0], r"north\.x").u[0] == pytest.approx(
        -1
    )


def test_a_shortfall_that_cannot_be_proved_in_time_is_still_reported(monkeypatch):
    never_certain = replace(FEASIBILITY, proved=-1.0)
    monkeypatch.setattr("dmpc._methods.feasibility.FEASIBILITY", never_certain)
    monkeypatch.setattr("dmpc._shooting.feasibility.FEASIBILITY", never_certain)
    monkeypatch.setattr(dmpc.solvers.ADMM, "iteration_cap", 200)
    A = {(0, 0): 1.2, (0, 1): 0.3, (1, 1): 1.1, (1, 0): 0.3}
    net = dmpc.linear_network(A, {(0, 0): 1, (1, 1): 1}, state_bounds=(-3, 3), input_bounds=(-0.1, 0.1))
    with pytest.warns(dmpc.SolverWarning, match="upper bound of 0.x"):
        decision = controllers.MPC(net, 6, Q=1, R=1, solver="admm").step([1.0, 1.0])
    assert decision.status is dmpc.Status.FAILED
    assert "there may be none" in decision.message
