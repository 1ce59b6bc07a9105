"""The distributed interior-point method, its elimination tree, and when `auto` turns to it."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qp.dense import random_qp

import controllers
import dmpc
from dmpc._methods.coupled_constraints.interior_point import method
from dmpc._qp import Budget, ProblemClass
from dmpc.solvers import InteriorPoint


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_it_meets_the_kkt_conditions(seed, coupled_rows, coupled_cost):
    problem = random_qp(seed, coupled_rows=coupled_rows, coupled_cost=coupled_cost)
    form = ProblemClass.COUPLED_CONSTRAINTS if coupled_rows else ProblemClass.COUPLED_COST
    budget = Budget(100)
    result = problem.solver(InteriorPoint(), form).solve(budget, 1e-9)
    problem.assert_kkt(result.variables, result.multipliers, atol=1e-7)
    assert budget.used <= 25


def diffusion(graph, strength):
    A = {(i, j): [[strength / 4]] for i, j in graph.to_directed().edges}
    A |= {(i, i): [[1 - strength * graph.degree[i] / 4]] for i in graph}
    return dmpc.linear_network(A, {(i, i): [[1.0]] for i in graph if i % 3 == 0}, input_bounds=(-0.3, 0.3))


GRAPHS = {
    "ring": nx.cycle_graph(9),
    "star": nx.star_graph(4),
    "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4)),
    "two parts": nx.disjoint_union(nx.path_graph(4), nx.complete_graph(4)),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_messages_follow_the_links_and_iterations_do_not_grow_with_the_coupling(graph):
    for strength in (0.01, 1):
        net, x0 = diffusion(graph, strength), np.cos(np.arange(len(graph)))
        decision = controllers.MPC(net, 10, Q=1, R=0.01, solver="interior_point").step(x0)
        central = controllers.MPC(net, 10, Q=1, R=0.01, solver="central").step(x0)
        assert decision.status is dmpc.Status.CONVERGED
        assert_allclose(decision.plan.u, central.plan.u, atol=1e-5)
        assert decision.iterations <= 20
        assert {(int(a), int(b)) for a, b in decision.traffic} == set(graph.to_directed().edges)


def test_lost_messages_are_sent_again():
    net, x0 = diffusion(GRAPHS["ring"], 1), np.cos(np.arange(9))
    sure, lossy = (
        controllers.MPC(net, 5, Q=1, R=1, solver="interior_point", comms=comms).step(x0)
        for comms in (None, dmpc.Unreliable(loss=0.2))
    )
    assert_allclose(lossy.u, sure.u, atol=1e-6)
    assert lossy.rounds > sure.rounds


def only_just_feasible(**options):
    A = [[0.1, 1.1, 1.1], [-0.5, 0.8, -0.5], [0.9, -0.2, -0.7]]
    blocks = {(i, j): [[a]] for i, row in enumerate(A) for j, a in enumerate(row)}
    net = dmpc.linear_network(blocks, {(0, 0): [[1.0]]}, state_bounds=(-9.0194, 9.0194), input_bounds=(-1, 1))
    return controllers.MPC(net, 8, Q=[0.01, 1, 0], R=1, **options).step([-1.6, 1.7, 0.6])


def test_auto_turns_to_it_where_a_chosen_method_is_left_to_its_cap(monkeypatch):
    monkeypatch.setattr(dmpc.solvers.ADMM, "iteration_cap", 600)
    chosen = only_just_feasible(solver="admm")
    assert chosen.status is dmpc.Status.STOPPED_EARLY
    assert "use solver='auto' in place of 'admm'" in chosen.message

    decision = only_just_feasible()
    assert decision.status is dmpc.Status.CONVERGED
    assert decision.cost == pytest.approx(38.857, abs=0.01)  # by Clarabel


def test_it_refuses_factors_that_would_not_fit_and_admm_then_proves_infeasibility(monkeypatch):
    monkeypatch.setattr(method, "SETTINGS", method.InteriorPointSettings(max_stored_values=10))
    net = diffusion(GRAPHS["grid"], 1)
    with pytest.raises(ValueError, match=r"factors would hold .* Choose one of: .*admm"):
        controllers.MPC(net, 5, Q=1, R=1, solver="interior_point")
    mpc = controllers.MPC(net, 5, Q=1, R=1, constraints={"demand": net["0.u"] + net["3.u"] >= 1})
    with pytest.warns(dmpc.SolverWarning, match=r"Infeasible: constraint 'demand' .* missed by 0\.4 "):
        mpc.step(np.zeros(12))
