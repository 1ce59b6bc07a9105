"""The quasi-Newton method on the inputs alone."""

import pickle

import casadi as ca
import numpy as np
import pytest
from awkward_networks import awkward_case, fault_in
from hypothesis import given
from hypothesis import strategies as st
from methods.helpers import budget, integrators
from networks import assert_optimal, random_case
from numpy.testing import assert_allclose

import controllers
import dmpc
import plants

SOLVER = "reduced_gradient"


def test_two_integrators_that_share_a_supply():
    """Each wants u = 1 and the supply is 1, so by symmetry each gets a half."""
    net, _, u = integrators()
    mpc = controllers.MPC(net, 1, P=1, R=1, constraints={"supply": u[0] + u[1] <= 1}, solver=SOLVER)
    assert_allclose(mpc.step([-2, -2]).u, [0.5, 0.5], atol=1e-5)


@pytest.mark.parametrize("bounds", ["u", "ux"])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_central_optimum(seed, bounds):
    case = random_case(seed, couple="xu", bounds=bounds)
    assert_optimal(case, case.mpc(solver=SOLVER).step(case.x0))


@pytest.mark.filterwarnings("ignore::dmpc.SolverWarning")
@given(st.integers(0, 10**6))
def test_it_never_says_what_is_not_so(seed):
    case = awkward_case(seed)
    decision = case.mpc(solver=SOLVER, stop=dmpc.Stop(iterations=150), guard=False).step(case.first_state)
    assert not (fault_in(case, decision) or "").startswith("false")


def test_it_solves_the_qps_of_a_nonlinear_plant():
    net, x0 = plants.oscillators(3), np.linspace(-0.5, 0.5, 6)
    found, central = (controllers.MPC(net, 8, Q=1, R=1, solver=name).step(x0) for name in (SOLVER, "central"))
    assert found.status is dmpc.Status.CONVERGED
    assert_allclose(found.plan.u, central.plan.u, atol=1e-4)


def test_an_iteration_takes_a_round_for_each_stage_and_direction():
    net, horizon = plants.random_ring(4), 7
    short, long = (controllers.MPC(net, horizon, Q=1, R=1, solver=SOLVER, stop=budget(k)) for k in (3, 4))
    assert long.step(np.ones(20)).rounds - short.step(np.ones(20)).rounds == 2 * horizon


def test_a_reset_or_a_pickle_changes_no_iterate():
    mpc = controllers.MPC(plants.random_ring(4), 5, Q=1, R=1, solver=SOLVER, stop=budget(4))
    first = mpc.step(np.ones(20))
    twin = pickle.loads(pickle.dumps(mpc))
    assert_allclose(twin.step(-np.ones(20)).plan.u, mpc.step(-np.ones(20)).plan.u, atol=1e-12)
    mpc.reset()
    assert_allclose(mpc.step(np.ones(20)).plan.u, first.plan.u, atol=1e-12)


def test_it_refuses_equalities_other_than_the_dynamics():
    net, x, _ = integrators()
    for options in ({"terminal": "equality"}, {"stage_cost": {"north": ca.sumsqr(x[0] - x[1])}}):
        with pytest.raises(ValueError, match=r"only equalities are the dynamics\. Choose one of: .*admm"):
            controllers.MPC(net, 3, Q=1, R=1, solver=SOLVER, **options)
