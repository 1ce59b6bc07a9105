"""The choice of an integration scheme, and the derivatives of its repeated steps."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import controllers
import dmpc
from dmpc._model import BatchedFunction, Integrator, templates
from dmpc._model.integrators import SCHEMES_BY_COST

V = ca.SX.sym("v", 4)


def integrated(equations, continuous=(True, True), **how):
    (template,) = templates([(equations, V, None)])
    integrator = Integrator(equations, V, np.array(continuous), 0.5, dmpc.Discretisation(**how))
    return BatchedFunction(template, np.ones(4, dtype=bool), len(continuous), integrator)


def pendulum():
    """The last argument is its frequency, squared."""
    return integrated(ca.vertcat(V[1], V[2] - V[3] * ca.sin(V[0])))


@pytest.mark.parametrize("nonlinearity", [ca.sin, ca.erf], ids=["compiled", "left to CasADi"])
@pytest.mark.parametrize("continuous", [(True, True, True), (True, False, True)])
@pytest.mark.parametrize("how", [{"scheme": "rk4", "steps": 3}, {"scheme": "implicit", "steps": 2}])
def test_the_chain_rule_gives_casadis_derivatives_of_all_the_steps(nonlinearity, continuous, how):
    equations = ca.vertcat(V[2] - V[0] * V[3], V[0] ** 2 * V[1], V[1] - nonlinearity(V[0]))
    function = integrated(equations, continuous, **how)
    rng = np.random.default_rng(0)
    points, multipliers = rng.uniform(0.2, 1, (11, 4)), rng.standard_normal((11, 3))
    value, y = function.value_function(V), ca.SX.sym("y", 3)
    exact = ca.Function("exact", [V, y], [value, ca.jacobian(value, V), ca.hessian(ca.dot(y, value), V)[0]])

    for k, (found, entries, block) in enumerate(zip(*function.derivatives(points, multipliers), strict=True)):
        jacobian, hessian = np.zeros((3, 4)), np.zeros((4, 4))
        jacobian[function.jacobian_pattern] = entries
        hessian[np.ix_(function.nonlinear_args, function.nonlinear_args)] = block
        for ours, casadis in zip((found[:, None], jacobian, hessian), exact(points[k], multipliers[k]), strict=True):
            assert_allclose(ours, casadis.full(), rtol=1e-9, atol=1e-12)


def test_the_scheme_follows_the_plant_and_gets_coarser_again():
    function, steps = pendulum(), []
    for stiffness in (0.1, 10, 0.1):
        point = np.array([[1.0, 0, 0, stiffness]])
        function.calibrate(point, np.ones((1, 2)))
        exact = solve_ivp(lambda _, x, k=stiffness: [x[1], -k * np.sin(x[0])], (0, 0.5), [1, 0], rtol=1e-11, atol=1e-12)
        assert_allclose(function.values(point)[0], exact.y[:, -1], atol=1e-5)
        steps.append(function.scheme.steps)
    assert steps[0] == steps[2] < steps[1]


def test_a_state_that_is_small_for_its_scale_is_held_to_an_absolute_tolerance():
    equations, point = ca.vertcat(-0.1 * V[0], -4 * V[1] * (1 + V[0] ** 2)), np.array([[0.5, 1e-7, 0, 0]])
    relative, absolute = integrated(equations), integrated(equations)
    relative.calibrate(point)
    absolute.calibrate(point, np.ones((1, 2)))
    assert SCHEMES_BY_COST.index(absolute.scheme) < SCHEMES_BY_COST.index(relative.scheme)
    assert_allclose(absolute.values(point), relative.values(point), atol=1e-6)


def test_a_plan_that_runs_into_a_stiff_region_refines_the_scheme_before_the_plant_is_there():
    """A fed-batch reactor must stop growing at its limit, where the substrate runs out and its equation is stiff."""

    def rates(biomass, substrate, feed):
        growth = 0.02 * substrate / (0.05 + substrate) * biomass
        return [growth, 2 * feed - 2 * growth]

    net = dmpc.Network(1.0)
    reactor = net.subsystem("reactor")
    biomass, substrate = reactor.state("biomass", upper=3.7), reactor.state("substrate", lower=0.001)
    feed = reactor.input("feed", lower=0, upper=0.2)
    for state, rate in zip((biomass, substrate), rates(biomass, substrate, feed), strict=True):
        reactor.ode(state, rate)
    mpc = controllers.MPC(net, 12, rate_weight=1, stage_cost={"reactor": -biomass}, soft={"reactor.biomass": 100})

    x = [2.6, 0.6]
    for _ in range(16):
        decision = mpc.step(x)
        states = [x]
        for (u,) in decision.plan.u:
            states.append(solve_ivp(lambda _, z, u=u: rates(*z, u), (0, 1), states[-1], rtol=1e-9, atol=1e-11).y[:, -1])
        x = states[1]
    assert decision.plan.x[-1, 1] < 0.02 < 0.1 < decision.plan.x[0, 1]
    assert_allclose(decision.plan.x, states, atol=1e-3)
