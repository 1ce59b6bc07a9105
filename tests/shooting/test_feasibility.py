import math

import pytest
from networks import integrators
from numpy.testing import assert_allclose
from ocp.statements import starting_at, tracking_ocp
from shooting.solving import solver_of

from dmpc._model import model_of
from dmpc._ocp import with_constraints
from dmpc._shooting import FeasibilityProblem, FeasibilityStart
from dmpc.solvers import ADMM, Central

METHODS = pytest.mark.parametrize("method", [ADMM(), Central()], ids=lambda m: m.name)


def feasibility(method, constraints=lambda xs, us: None):
    """Of two integrators with x <= 1 and |u| <= 1, and a function from the first state to an instance."""
    net, xs, us = integrators(state={"upper": 1}, inputs={"lower": -1, "upper": 1})
    ocp = with_constraints(tracking_ocp(net, 3, Q=1, R=1), model_of(net), constraints(xs, us))
    solver = solver_of(ocp, method)

    def start(x0):
        return FeasibilityStart(starting_at(ocp, x0), starting_at(ocp, x0).held(), solver.scales, 1e-6, math.inf)

    return FeasibilityProblem(solver.shooting, method, starting_at(ocp, 0.0)), start


@METHODS
def test_a_bound_out_of_reach_is_named_with_its_least_violation(method):
    problem, start = feasibility(method)
    result = problem.check(start([0, 3.5]))
    assert result.is_infeasible
    assert result.message == "the upper bound of south.x (agents 'a1') is missed by 1.5 at stage 1"
    assert_allclose(result.trajectory.x[:3, 1], [3.5, 2.5, 1.5], atol=1e-3)
    assert problem.check(start([0, 1.9])).is_infeasible is False


@METHODS
@pytest.mark.parametrize("power", [1, 3], ids=["linear", "nonlinear"])
def test_a_shared_constraint_names_both_agents(method, power):
    problem, start = feasibility(method, lambda xs, us: {"demand": (us[0] + 2) ** power + us[1] >= 3**power + 1.75})
    result = problem.check(start([-5, -5]))
    assert result.is_infeasible
    assert result.message == "constraint 'demand' (agents 'a0', 'a1') is missed by 0.75 at stage 0"


@METHODS
def test_the_least_violating_plan_is_otherwise_the_cheapest(method):
    problem, start = feasibility(method)
    instance = start([1, 3.5])
    plan = problem.cheapest(instance, problem.check(instance).bounds)
    assert_allclose(plan.u[:2, 1], -1, atol=2e-3)
    assert_allclose(plan.u[:, 0], [-8 / 13, -3 / 13, -1 / 13], atol=1e-6)  # by the Riccati recursion


@pytest.mark.parametrize(("excess", "is_infeasible"), [(-1e-9, False), (0, False), (1e-9, False), (1e-5, True)])
def test_the_edge_of_feasibility_is_found_to_the_tolerance(excess, is_infeasible):
    problem, start = feasibility(ADMM())
    result = problem.check(start([0, 2 + excess]))
    assert result.is_infeasible is is_infeasible
    assert result.trajectory.x[1, 1] <= result.bounds.upper.max(where=result.bounds.upper < 2, initial=0) < 1 + 2e-5
