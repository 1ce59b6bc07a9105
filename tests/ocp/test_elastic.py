import numpy as np
import pytest
from numpy.testing import assert_array_equal
from ocp.statements import cost, simulated, tracking_ocp, two_agents, violation

from dmpc._model import model_of
from dmpc._ocp import Elastic, with_constraints, with_soft_constraints

NET = two_agents(x_max=0.5, u_max=1, max_change=1.5)
OCP = with_constraints(tracking_ocp(NET), model_of(NET), {"supply": NET["a.u"] + NET["b.u"] <= 0.2})
INPUTS = np.array([[1, 0.5], [0, -1], [1, -1], [0.9, -1]])


def test_slacks_equal_to_the_violations_make_a_plan_feasible_at_their_squares():
    elastic = Elastic(OCP)
    plan = simulated(OCP, INPUTS)
    stretched = elastic.forward(plan)
    assert violation(elastic.ocp, stretched) == pytest.approx(violation(OCP, plan))

    over_supply = (INPUTS.sum(axis=1) - 0.2).clip(0)
    past_bound = plan.x[1:, 2] - plan.x[1:, 2].clip(-0.5, 0.5)
    assert past_bound.min() < 0 < past_bound.max()
    stretched.stages[:-1, elastic.slacks[0]] = over_supply
    stretched.stages[1:, elastic.slacks[1]] = past_bound
    assert violation(elastic.ocp, stretched) < 1e-12
    assert_array_equal(elastic.inverse(stretched).values, plan.values)

    penalty = (np.sum((over_supply / 2) ** 2) + np.sum((past_bound / 5) ** 2)) / 2
    penalised = elastic.penalised(np.array([2.0, 5]))
    assert cost(penalised, stretched) == pytest.approx(penalty)


def test_input_limits_and_soft_constraints_do_not_stretch():
    elastic = Elastic(with_soft_constraints(OCP, {"supply": 1}))
    assert [elastic.ocp.constraint_label(row) for row in elastic.rows] == ["b.x"]
    assert_array_equal(elastic.ocp.variables.upper[OCP.slices.u], 1)
    assert not elastic.ocp.can_be_infeasible
