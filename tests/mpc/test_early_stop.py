"""What holds however early the solver stops: feasibility, falling cost, an honest gap, and the clock."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from networks import integrators, random_case
from numpy.testing import assert_allclose

import controllers
import dmpc
import plants
from dmpc._comms import Exchange
from dmpc._methods import methods
from dmpc._qp import ProblemClass

seeds = st.integers(0, 10**6)


def named(problem_class):
    return [
        name
        for name, method in methods().items()
        if method.problem_classes == (problem_class,) and "dmpc" in method.__module__
    ]


CONSTRAINT_METHODS = [*named(ProblemClass.COUPLED_CONSTRAINTS), "interior_point"]
COST_METHODS = named(ProblemClass.COUPLED_COST)


def excess(case, plan):
    x = case.roll(plan.x[0], plan.u)
    assert_allclose(plan.x, x, atol=1e-9)
    over = np.abs(x[1:]) - case.x_max, np.abs(plan.u) - case.u_max, -case.supply - plan.u.sum(axis=1)
    return max(part.max() for part in over)


def assert_guaranteed(case, solver, budget):
    case.horizon = 12
    try:
        central = case.mpc(terminal="invariant", solver="central", on_failure="raise")
        central.step(case.x0)
    except (ValueError, dmpc.SolverError):  # no terminal set, or not within its reach
        assume(False)
    mpc = case.mpc(terminal="invariant", solver=solver, stop=dmpc.Stop(iterations=budget), on_failure="raise")
    x, before = case.x0, None
    for sample in range(8):
        decision = mpc.step(x)
        assert max(decision.violation, excess(case, decision.plan)) <= 1e-6
        assert decision.cost - central.step(x).cost <= decision.gap + 1e-8
        if sample:
            assert decision.iterations <= budget
            assert decision.cost <= before.cost - before.stage_cost + 1e-9
        x, before = case.A @ x + case.B @ decision.u, decision


@pytest.mark.parametrize("solver", CONSTRAINT_METHODS)
@pytest.mark.parametrize("budget", [1, 2, 5, 20])
@settings(max_examples=1)
@given(seed=seeds)
def test_the_guarantee_with_active_state_and_shared_constraints(solver, budget, seed):
    seed += budget + 100 * CONSTRAINT_METHODS.index(solver)  # the first that is drawn is always 0
    assert_guaranteed(random_case(seed, bounds="xu", shared=True, strength=0.15), solver, budget)


@pytest.mark.parametrize("solver", COST_METHODS)
@pytest.mark.parametrize("budget", [1, 2, 5, 20])
@settings(max_examples=1)
@given(seed=seeds)
def test_the_guarantee_with_a_coupled_cost(solver, budget, seed):
    seed += budget + 100 * COST_METHODS.index(solver)
    assert_guaranteed(random_case(seed, couple="", bounds="xu", formation=True), solver, budget)


@settings(max_examples=60)
@given(seeds, st.sampled_from(["auto", "admm"]), st.sampled_from([1, 3, 20, 1000]), st.booleans(), st.booleans())
def test_an_unguarded_stop_tells_the_truth(seed, solver, budget, semidefinite, formation):
    case = random_case(seed, bounds="xu", shared=True, semidefinite=semidefinite, formation=formation)
    decision = case.mpc(solver=solver, stop=dmpc.Stop(iterations=budget), guard=False).step(case.x0)
    assert decision.iterations <= budget
    assert decision.violation == pytest.approx(max(0, excess(case, decision.plan)), abs=1e-9)
    assert decision.cost == pytest.approx(case.cost(decision.plan.x, decision.plan.u))
    assert decision.cost - case.optimum()[1] <= decision.gap < np.inf
    assert (np.abs(decision.u) <= case.u_max).all()


@pytest.mark.parametrize("budget", [1, 5])
def test_the_guarantee_with_a_terminal_equality(budget):
    net, _, u = integrators(inputs={"lower": -1, "upper": 1})
    options = {
        "constraints": {"supply": u[0] + u[1] >= -1.2},
        "terminal": "equality",
        "stop": dmpc.Stop(iterations=budget),
    }
    run = dmpc.simulate(net, controllers.MPC(net, 8, Q=1, R=1, **options), [3, 5], 12, reference=[1, 0])
    assert run.violation.max() <= 1e-6
    assert (np.diff(run.cost) <= 1e-9 - run.stage_cost[:-1]).all()


def test_the_guarantee_around_a_reference_with_rate_limits():
    net, _, u = integrators(state={"lower": 0, "upper": 6}, inputs={"lower": -1, "upper": 1, "max_change": 0.3})
    options = {"constraints": {"supply": u[0] + u[1] >= -0.8}, "terminal": "invariant", "stop": dmpc.Stop(iterations=1)}
    run = dmpc.simulate(net, controllers.MPC(net, 15, Q=1, R=1, rate_weight=1, **options), [3, 5], 40, reference=[1, 2])
    assert run.violation.max() <= 1e-6
    assert (np.diff(run.cost) <= 1e-9 - run.stage_cost[:-1]).all()
    assert_allclose(run.x[-1], [1, 2], atol=1e-3)


def test_the_decision_says_which_plan_was_applied():
    case = random_case(5, bounds="xu", shared=True)
    guarded, bare = (case.mpc(solver="admm", stop=dmpc.Stop(iterations=1), guard=guard) for guard in (True, False))
    guarded, bare = (dmpc.simulate(case.net, mpc, case.x0, 6) for mpc in (guarded, bare))
    assert set(bare.applied) == {"solver"}
    assert bare.violation.max() > 1e-3
    assert {"blend", "incumbent"} & set(guarded.applied)
    assert guarded.violation.max() <= 1e-6


def test_five_iterations_a_sample_come_within_a_percent_on_the_ring():
    net, rng = plants.random_ring(10), np.random.default_rng(0)
    x0, noise = rng.uniform(-1.5, 1.5, 50), rng.uniform(-0.5, 0.5, (20, 50))
    early, central = (
        dmpc.simulate(net, controllers.MPC(net, 10, Q=1, R=1, **options), x0, 20, disturbance=noise).stage_cost.sum()
        for options in ({"stop": dmpc.Stop(iterations=5)}, {"solver": "central"})
    )
    assert early <= 1.01 * central


@given(seeds, st.sampled_from(["auto", "admm"]))
def test_stopping_on_the_gap(seed, solver):
    case = random_case(seed)
    decision = case.mpc(solver=solver, stop=dmpc.Stop(gap=0.05)).step(case.x0)
    assert decision.cost - case.optimum()[1] <= decision.gap <= 0.05
    assert decision.iterations <= case.mpc(solver=solver).step(case.x0).iterations


@pytest.mark.parametrize("plant", [plants.random_ring, plants.oscillators])
def test_a_time_budget_is_honoured_to_within_an_iteration(plant):
    """On the simulated clock, where only messages take time."""
    net, tick = plant(4), 1e-3
    options = {"stop": dmpc.Stop(tolerance=0, seconds=0.4), "comms": dmpc.Unreliable(seconds_per_round=tick)}
    mpc = controllers.MPC(net, 6, Q=1, R=1, **options)
    run = dmpc.simulate(net, mpc, np.full(mpc._model.states.size, 0.5), 5)
    assert (run.seconds <= 0.4 + 12 * tick).all()
    assert (run.seconds[1:] > 0.3).all()


def test_the_clock_is_read_after_every_iteration(monkeypatch):
    mpc = controllers.MPC(plants.random_ring(4), 6, Q=1, R=1, stop=dmpc.Stop(tolerance=0, seconds=100.5))
    ticks = iter(range(10**6))
    monkeypatch.setattr(Exchange, "clock", lambda self: next(ticks))
    decision = mpc.step(np.ones(20))
    assert 99 <= decision.iterations <= 101
    assert "time ran out" in decision.message


def test_nothing_is_compiled_in_the_first_sample():
    from numba.core import event

    for net in (plants.random_ring(2), plants.oscillators(5)):
        mpc = controllers.MPC(net, 4, Q=1, R=1, stop=dmpc.Stop(iterations=3))
        with event.install_recorder("numba:compiler_lock") as loading:
            mpc.step(np.full(10, 0.5))
        assert not loading.buffer
