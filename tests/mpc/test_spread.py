"""The controller on many processes, and over a network that loses messages."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run_ranks, when_thorough
from networks import assert_optimal, random_case
from numpy.testing import assert_allclose

import controllers
import dmpc
import plants


@pytest.mark.parametrize(("ranks", "assignment"), [(2, []), (3, ["2012"]), when_thorough(4, [])])
def test_every_part_of_the_controller_is_the_same_on_many_ranks(ranks, assignment):
    assert run_ranks(ranks, Path(__file__).with_name("on_ranks.py"), *assignment, timeout=240).stdout == "alike\n"


@pytest.mark.parametrize(
    "comms", [{"loss": 0.3}, {"loss": 0.1, "delay": 3}, {"loss": 0.1, "outages": {("0", "1"): [0]}}]
)
def test_the_ring_reaches_the_central_answer_on_an_unreliable_network(comms):
    net, x = plants.random_ring(10), np.random.default_rng(0).uniform(-1.5, 1.5, 50)
    mpc = controllers.MPC(net, 10, Q=1, R=1, comms=dmpc.Unreliable(**comms), stop=dmpc.Stop(iterations=1500))
    central = controllers.MPC(net, 10, Q=1, R=1, solver="central")
    assert mpc.solver.tolerates_loss
    for sample in range(3):
        decision = mpc.step(x)
        if sample or "outages" not in comms:
            assert decision.status is dmpc.Status.CONVERGED
        if decision.status is dmpc.Status.CONVERGED:
            assert_allclose(decision.u, central.step(x).u, atol=1e-4)
        x = decision.plan.x[1]


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_networks_reach_the_optimum_with_lost_messages(seed):
    case = random_case(seed, shared=True, formation=seed % 2)
    decision = case.mpc(comms=dmpc.Unreliable(loss=0.3, seed=seed)).step(case.x0)
    assert_optimal(case, decision)
    assert_allclose(decision.plan.x, case.roll(case.x0, decision.plan.u), atol=1e-9)


def test_a_nonlinear_network_converges_with_lost_messages():
    net, x = plants.oscillators(4), np.linspace(-1, 1, 8)
    lossy = controllers.MPC(net, 8, Q=1, R=0.5, comms=dmpc.Unreliable(loss=0.3)).step(x)
    assert lossy.status is dmpc.Status.CONVERGED
    assert_allclose(lossy.u, controllers.MPC(net, 8, Q=1, R=0.5, solver="central").step(x).u, atol=1e-4)


def test_a_method_that_needs_every_message_is_refused():
    with pytest.raises(ValueError, match=r"lost or late.*admm"):
        controllers.MPC(plants.random_ring(3), 3, Q=1, solver="dual_fast_gradient", comms=dmpc.Unreliable(loss=0.1))


def test_losses_repeat_after_a_reset():
    net = plants.random_ring(4)
    mpc = controllers.MPC(net, 5, Q=1, R=1, comms=dmpc.Unreliable(loss=0.4, seed=3), stop=dmpc.Stop(iterations=4))
    first = mpc.step(np.ones(20)).plan.u
    mpc.reset()
    assert_allclose(mpc.step(np.ones(20)).plan.u, first, atol=1e-13)
