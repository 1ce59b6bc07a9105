import dataclasses

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_equal
from ocp.statements import A_UNCOUPLED, A, B, Q, R, cost, random_trajectory, rows, tracking_ocp, two_agents

from dmpc._comms import Exchange
from dmpc._model import model_of
from dmpc._ocp import (
    Decentralisation,
    Elastic,
    StateSplitting,
    Tracking,
    coupled_cost_obstacle,
    read_weights,
    resplit_cost,
    steady_state_ocp,
    total_hessian,
    with_bounds,
    with_constraints,
    with_cost_expressions,
    with_soft_constraints,
)
from dmpc._shooting import MultipleShooting


def contents(value):
    """A deep copy of the arrays, as nested lists."""
    if dataclasses.is_dataclass(value):
        return [contents(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, tuple):
        return [contents(part) for part in value]
    if sp.issparse(value):
        return value.toarray()
    return value.copy() if isinstance(value, np.ndarray) else value


USES = {
    "with_bounds": lambda ocp, net: with_bounds(ocp, model_of(net), {"b.x": (0, 1)}),
    "with_constraints": lambda ocp, net: with_constraints(ocp, model_of(net), {"more": net["b.x"] ** 2 <= 1}),
    "with_cost_expressions": lambda ocp, net: with_cost_expressions(
        ocp, model_of(net), {"a": net["b.x"] ** 2, "b": net["b.x"] ** 4}, terminal=False
    ),
    "with_soft_constraints": lambda ocp, net: with_soft_constraints(ocp, {"b.u": 1, "c": 2, "a.u.max_change": 3}),
    "Tracking": lambda ocp, net: Tracking(ocp, model_of(net), read_weights(model_of(net), {"b.y": 1}, 1, None, 1)),
    "resplit_cost": lambda ocp, net: resplit_cost(ocp, 0, ocp.horizon - 1, "the cost"),
    "total_hessian": lambda ocp, net: total_hessian(ocp, 0, ocp.horizon - 1),
    "steady_state_ocp": lambda ocp, net: steady_state_ocp(ocp),
    "coupled_cost_obstacle": lambda ocp, net: coupled_cost_obstacle(ocp),
    "StateSplitting": lambda ocp, net: StateSplitting(ocp, Exchange("ab")).updated(ocp),
    "Decentralised": lambda ocp, net: Decentralisation(ocp, keeps_shared_constraints=True),
    "Elastic": lambda ocp, net: Elastic(ocp).penalised(np.ones(2)),
    "keeping_constraints": lambda ocp, net: ocp.keeping_constraints(np.array([4, 0, 0, 5])),
    "MultipleShooting": lambda ocp, net: MultipleShooting(ocp, Exchange("ab")).updated(ocp),
}


@pytest.mark.parametrize(
    ("use", "nonlinear"), [(use, False) for use in USES] + [(use, True) for use in USES if use != "StateSplitting"]
)
def test_nothing_changes_the_ocp_that_it_is_given(use, nonlinear):
    net = two_agents(A_UNCOUPLED, u_max=1, max_change=0.5)
    net.subsystems[1].output("y", ca.sin(net["b.x"]))
    limits = {"c": net["a.u"] <= 0.7, "d": (net["b.u"] ** 2 if nonlinear else net["b.u"]) <= 0.5}
    ocp = with_constraints(tracking_ocp(net, Q=np.eye(3) + 0.2, rate_weight=1), model_of(net), limits)
    before = contents(ocp)
    USES[use](ocp, net)
    assert_equal(contents(ocp), before)


def test_the_tables_state_the_dynamics_the_rate_limit_and_the_tracking_cost():
    P = np.array([[2, 1, 1], [1, 2, 1.5], [1, 1.5, 2]])
    ocp = tracking_ocp(two_agents(max_change=0.5), P=P, rate_weight=[3, 4])
    trajectory = random_trajectory(ocp)
    x, u = trajectory.x, trajectory.u
    change = np.diff([trajectory.u_prev, *u], axis=0)
    assert_allclose(rows(ocp, trajectory)[:-1], np.hstack([x[:-1] @ A.T + u @ B.T - x[1:], change[:, :1]]))

    reference = trajectory.stages[:, ocp.slices.reference]
    e, v = x - reference[:, :3], u - reference[:-1, 3:]
    expected = np.sum(Q * e[:-1] ** 2) + np.sum(R * v**2) + np.sum([3, 4] * change**2) + e[-1] @ P @ e[-1]
    assert cost(ocp, trajectory) == pytest.approx(expected)


def test_coupling_lists_who_reads_whom():
    net = two_agents()
    ocp, _ = with_cost_expressions(tracking_ocp(net), model_of(net), {"b": net["a.u"] ** 2}, terminal=False)
    assert [pairs.tolist() for pairs in ocp.coupling()] == [[[0, 1], [1, 0]], [[1, 0]]]


def test_only_hard_constraints_beyond_the_inputs_limits_can_be_infeasible():
    assert not tracking_ocp(two_agents(u_max=1, max_change=0.1)).can_be_infeasible
    bounded = tracking_ocp(two_agents(x_max=1))
    assert bounded.can_be_infeasible
    assert not with_soft_constraints(bounded, {"b.x": 1}).can_be_infeasible
