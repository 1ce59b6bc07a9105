"""How `auto` moves between methods, and what it says of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import controllers
import dmpc
import plants


def convoy(**options):
    """Those behind want to go faster than those ahead, so the gaps close to their limit."""
    net, cars = dmpc.Network(), 12
    parts = [net.subsystem(f"car{i}") for i in range(cars)]
    x = [part.state("x", 2) for part in parts]
    for part, own in zip(parts, x, strict=True):
        part.next(own, np.array([[1, 0.5], [0, 1]]) @ own + np.array([0, 0.5]) * part.input("u", lower=-2, upper=1))
    gaps = {f"gap{i}": x[i - 1][0] - x[i][0] >= 10 for i in range(1, cars)}
    x0 = np.column_stack([-10.5 * np.arange(cars), np.zeros(cars)]).ravel()
    wanted = np.column_stack([np.zeros(cars), np.linspace(-2, 2, cars)]).ravel()
    return net, controllers.MPC(net, 15, Q=[0, 1], R=0.1, constraints=gaps, **options), x0, wanted


def test_weak_coupling_stays_with_the_method_of_fewest_rounds():
    net = plants.random_ring(6)
    mpc = controllers.MPC(net, 10, Q=1, R=1)
    dmpc.simulate(net, mpc, np.ones(30), 8)
    assert mpc.solver.name == "dual_quasi_newton"


def test_tight_coupling_moves_it_to_the_interior_point_method_and_it_says_why():
    net, mpc, x0, wanted = convoy()
    run = dmpc.simulate(net, mpc, x0, 8, reference=wanted)
    central = dmpc.simulate(net, convoy(solver="central")[1], x0, 8, reference=wanted)
    assert all(status is dmpc.Status.CONVERGED for status in run.status)
    assert_allclose(run.u, central.u, atol=1e-4)
    assert run.iterations[1:].max() <= 25
    assert "'interior_point', chosen because 'dual_quasi_newton' needed more than" in repr(mpc)
    assert "iterations do not grow with the coupling" in repr(mpc)


def test_the_choice_reads_no_clock_and_a_reset_forgets_it():
    net, mpc, x0, wanted = convoy()
    first, again = (dmpc.simulate(net, mpc, x0, 5, reference=wanted) for _ in range(2))
    assert_array_equal(first.iterations, again.iterations)
    assert_array_equal(first.u, again.u)
    mpc.reset()
    assert mpc.solver.name == "dual_quasi_newton"


def test_a_small_budget_keeps_the_first_method():
    net, mpc, x0, wanted = convoy(stop=dmpc.Stop(iterations=10), guard=False)
    dmpc.simulate(net, mpc, x0, 4, reference=wanted)
    assert mpc.solver.name == "dual_quasi_newton"


def test_a_long_chain_with_bounded_inputs_moves_it_to_the_reduced_gradient_method():
    masses = 60
    A = {(i, i): [[0.875, 0.25], [-0.5, 1]] for i in range(masses)}
    A |= {(i, j): [[0.0625, 0], [0.25, 0]] for i in range(masses) for j in (i - 1, i + 1) if 0 <= j < masses}
    net = dmpc.linear_network(A, {(i, i): [[0.0625], [0.25]] for i in range(0, masses, 3)}, input_bounds=(-0.5, 0.5))
    x0 = np.random.default_rng(0).uniform(-1, 1, 2 * masses)
    mpc = controllers.MPC(net, 25, Q=1, R=0.1, stop=dmpc.Stop(tolerance=1e-3))
    decision = mpc.step(x0)
    assert mpc.solver.name == "reduced_gradient"
    central = controllers.MPC(net, 25, Q=1, R=0.1, solver="central").step(x0)
    assert decision.cost == pytest.approx(central.cost, rel=1e-4)


def test_a_warm_start_shortens_the_interior_point_method():
    runs = []
    for warm_start in (True, False):
        net, mpc, x0, wanted = convoy(solver=dmpc.solvers.InteriorPoint(warm_start=warm_start))
        runs.append(dmpc.simulate(net, mpc, x0, 12, reference=wanted))
    warm, cold = runs
    assert_allclose(warm.u, cold.u, atol=1e-4)
    assert warm.iterations[3:].sum() < cold.iterations[3:].sum() / 2
