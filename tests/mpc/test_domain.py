"""Starts at the edge of the model's domain or outside it, against closed forms and IPOPT on single shooting."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import controllers
import dmpc

SOLVERS = ["auto", "central"]
CONVERGED = dmpc.Status.CONVERGED


def cell(equation, *, dt=None, size=1, state=None, inputs=None):
    net = dmpc.Network(dt or 1.0)
    part = net.subsystem("cell")
    x, u = part.state("x", size, **(state or {})), part.input("u", size, **(inputs or {}))
    (part.ode if dt else part.next)(x, equation(x, u))
    return net


def tank(root=ca.sqrt):
    return cell(lambda x, u: u - root(x), dt=0.5, state={"lower": 0}, inputs={"lower": 0, "upper": 2})


def least_cost(following, x0, reference, guess, lower=-np.inf, upper=np.inf):
    """Over four stages with Q = 1 and R = 0.1, from a guess that is well inside the domain."""
    u = ca.SX.sym("u", len(x0), 4)
    x, cost = ca.DM(x0), 0.1 * ca.sumsqr(u)
    for k in range(4):
        cost += ca.sumsqr(x - reference)
        x = following(x, u[:, k])
    problem = {"x": ca.vec(u), "f": cost + ca.sumsqr(x - reference)}
    solver = ca.nlpsol("single", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    return float(solver(x0=guess, lbx=lower, ubx=upper)["f"])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("level", "root"), [(0, ca.sqrt), (1e-12, lambda x: x**0.3), (0.05, lambda x: ca.sqrt(ca.fmax(x, 0)))]
)
def test_an_empty_tank_is_filled_as_fast_as_the_pump_allows(level, root, solver):
    decision = controllers.MPC(tank(root), 3, Q=1, rate_weight=0.01, solver=solver).step([level], reference=1)
    right = solve_ivp(lambda _, x: 2 - float(root(x[0])), (0, 0.5), [level], rtol=1e-9, atol=1e-12)
    assert decision.status is CONVERGED
    assert decision.u[0] == pytest.approx(2, abs=1e-5)
    assert decision.plan.x[1, 0] == pytest.approx(right.y[0, -1], abs=3e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tank_is_drained_by_torricellis_law_and_filled_again(solver):
    mpc, x = controllers.MPC(tank(), 6, Q=1, rate_weight=0.01, solver=solver), [1.0]
    for k in range(1, 7):
        decision = mpc.step(x)
        x = decision.plan.x[1]
        assert decision.status is CONVERGED
        assert_allclose([x[0], decision.u[0]], [max(1 - k / 4, 0) ** 2, 0], atol=1e-3)
    assert mpc.step(x, reference=1).u[0] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    "flow",
    [
        lambda a, b: ca.sqrt(a),
        lambda a, b: ca.sqrt(a - b),
        lambda a, b: 0.5 * ca.sign(a - b) * ca.sqrt(4 * ca.fabs(a - b)),
    ],
    ids=["cascade", "difference", "either way"],
)
def test_an_empty_tank_is_filled_through_its_empty_neighbour(flow):
    net = dmpc.Network(0.5)
    first, second = net.subsystem("first"), net.subsystem("second")
    a, b = first.state("level", lower=0), second.state("level", lower=0)
    first.ode(a, first.input("pump", lower=0, upper=2) - flow(a, b))
    second.ode(b, flow(a, b) - 0.5 * ca.sqrt(b))
    decision = controllers.MPC(net, 4, Q=[0, 1], R=1e-3).step([0, 0], reference=[0, 2])
    assert decision.status is CONVERGED
    assert decision.u[0] == pytest.approx(2, abs=1e-4)
    for (a0, b0), (u,), (a1, b1) in zip(decision.plan.x, decision.plan.u, decision.plan.x[1:], strict=False):

        def with_neighbours_held(_, x, a0=a0, b0=b0, u=u):
            return u - float(flow(x[0], b0)), float(flow(a0, x[1])) - 0.5 * x[1] ** 0.5

        assert_allclose([a1, b1], solve_ivp(with_neighbours_held, (0, 0.5), [a0, b0], rtol=1e-7).y[:, -1], atol=3e-3)


def drag_by_angle(v):
    angle = ca.atan2(v[1], v[0])
    return ca.sumsqr(v) * ca.vertcat(ca.cos(angle), ca.sin(angle))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("drag", [lambda v: ca.norm_2(v) * v, lambda v: ca.hypot(v[0], v[1]) * v, drag_by_angle])
def test_drag_from_rest(drag, solver):
    def following(v, u):
        return v + 0.2 * (u - drag(v))

    decision = controllers.MPC(cell(following, size=2), 4, Q=1, R=0.1, solver=solver).step([0, 0], reference=[3, 4])
    assert decision.status is CONVERGED
    assert decision.cost == pytest.approx(least_cost(following, [0, 0], ca.DM([3, 4]), 1), rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_norms_in_the_cost_and_the_constraints_from_rest(solver):
    net = cell(lambda x, u: x + u, size=2)
    length = ca.norm_2(net["cell.u"])
    mpc = controllers.MPC(net, 1, Q=1, stage_cost={"cell": length}, constraints={"top": length <= 2}, solver=solver)
    assert_allclose(mpc.step([0, 0], reference=[3, 4]).u, [1.2, 1.6], atol=1e-5)
    mpc.reset()
    assert_allclose(mpc.step([0, 0], reference=[0.6, 0.8]).u, [0.3, 0.4], atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("effect", "bounds", "inside"),
    [
        (ca.sqrt, (0, 4), 1),
        (ca.log, (0, 4), 1),
        (lambda u: ca.log(u - 3), (-np.inf, np.inf), 5),
        (lambda u: -1 / u, (-4, 0), -1),
    ],
    ids=["root", "logarithm", "far from zero", "division"],
)
def test_an_input_of_zero_is_no_place_to_start(effect, bounds, inside, solver):
    def following(x, u):
        return 0.5 * x + effect(u)

    net = cell(following, inputs=dict(zip(("lower", "upper"), bounds, strict=True)))
    decision = controllers.MPC(net, 4, Q=1, R=0.1, solver=solver).step([0], reference=1)
    assert decision.status is CONVERGED
    assert decision.cost == pytest.approx(least_cost(following, [0], 1, inside, *bounds), rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_warm_start_that_a_parameter_has_put_outside_the_domain(solver):
    net = cell(lambda x, u: x + u)
    barrier = -ca.log(net["cell.u"] - net.subsystems[0].parameter("least"))
    mpc = controllers.MPC(net, 2, R=1, stage_cost={"cell": barrier}, solver=solver)
    for least in (0, 5, -1, 40):
        decision = mpc.step([0], parameters=[least])
        assert decision.status is CONVERGED
        assert decision.u[0] == pytest.approx((least + np.sqrt(least**2 + 2)) / 2, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_infeasibility_is_measured_from_outside_the_domain(solver):
    net = cell(lambda x, u: x + ca.log(u), state={"lower": 1}, inputs={"lower": 0, "upper": 2})
    with pytest.warns(dmpc.SolverWarning, match=r"missed by 0\.307 at stage 1"):
        assert controllers.MPC(net, 2, Q=1, R=1, solver=solver).step([0]).status is dmpc.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("x0", "faulty", "said", "mended"),
    [
        (-1, ca.sqrt, r"root of -1\..*ca\.sqrt\(ca\.fmax\(a, 0\)\)", lambda a: ca.sqrt(ca.fmax(a, 0))),
        (0, ca.log, r"logarithm of 0\..*ca\.log\(ca\.fmax\(a, 1e-9\)\)", lambda a: ca.log(ca.fmax(a, 1e-9))),
        (0, lambda b: 1 / b, r"divides by zero.*a \* b / \(b\*\*2 \+ 1e-6\)", lambda b: b / (b**2 + 1e-6)),
        (2, ca.asin, r"arcsine.*0\.999999", lambda a: ca.asin(ca.fmin(ca.fmax(a, -0.999999), 0.999999))),
        (800, lambda a: ca.sin(ca.exp(a)), r"overflows.*ca\.fmin\(a, 50\)", lambda a: ca.sin(ca.exp(ca.fmin(a, 50)))),
    ],
)
def test_a_model_that_is_not_defined_at_the_state_says_why_and_its_remedy_works(x0, faulty, said, mended):
    def step(function):
        return controllers.MPC(cell(lambda x, u: function(x) + u), 3, Q=1, R=0.01).step([x0], reference=0.5)

    with pytest.warns(dmpc.SolverWarning, match=f"in agent 'cell' at stage 0: it .*{said}"):
        assert step(faulty).status is dmpc.Status.FAILED
    assert step(mended).status is CONVERGED


def test_a_state_that_leaves_the_domain_within_a_sample_needs_a_shorter_one():
    def step(dt):
        net = cell(lambda x, u: ca.log(x) + u, dt=dt, inputs={"lower": 0, "upper": 0.1})
        return controllers.MPC(net, 2, Q=1, R=1).step([0.3], reference=0.3)

    with pytest.warns(dmpc.SolverWarning, match="within the sample.*shorten the sample time"):
        assert step(1.0).status is dmpc.Status.FAILED
    assert step(0.02).status is CONVERGED


def test_a_level_far_below_zero_is_not_passed_off_as_an_empty_tank():
    with pytest.warns(dmpc.SolverWarning, match="takes a root of -1"):
        assert controllers.MPC(tank(), 3, Q=1, R=1).step([-1]).status is dmpc.Status.FAILED
