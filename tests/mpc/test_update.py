"""After any sequence of updates, a controller is the one that the same arguments would build."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import controllers
import dmpc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::dmpc.SolverWarning")


class Draws:
    """A random tree of agents with stable dynamics, and random arguments for its controller."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.sizes = rng.integers(1, 3, rng.integers(1, 4))
        agent = np.repeat(np.arange(len(self.sizes)), self.sizes)
        parent = np.array([rng.integers(max(k, 1)) for k in range(len(self.sizes))])
        is_linked = (agent[:, None] == agent) | (parent[agent][:, None] == agent) & (rng.random() < 0.7)
        self.A = rng.uniform(-0.45, 0.45, is_linked.shape) * is_linked + 0.2 * np.eye(len(agent))
        self.B = rng.uniform(0.5, 1.5, len(agent))[:, None] * (agent[:, None] == np.arange(len(self.sizes)))
        self.states = [f"a{k}.x" for k in range(len(self.sizes))]
        self.inputs = [f"a{k}.u" for k in range(len(self.sizes))]

    def network(self, bounds):
        net = dmpc.Network()
        parts = [net.subsystem(f"a{k}") for k in range(len(self.sizes))]
        x = [p.state("x", n, *bounds.get(f"{p.name}.x", ())) for p, n in zip(parts, self.sizes.tolist(), strict=True)]
        u = [part.input("u", 1, *bounds.get(f"{part.name}.u", ())) for part in parts]
        following = ca.sparsify(ca.DM(self.A)) @ ca.vertcat(*x) + ca.sparsify(ca.DM(self.B)) @ ca.vertcat(*u)
        for part, own, value in zip(parts, x, ca.vertsplit(following, [0, *self.sizes.cumsum().tolist()]), strict=True):
            part.next(own, value)
        parts[0].output("sum", x[0][0] + x[-1][-1] + 0.1 * u[0])
        parts[0].output("curved", x[0][0] + 0.1 * ca.tanh(x[0][0]))
        return net

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def weight(self, size):
        rng = self.rng
        root = rng.standard_normal((size, size))
        return self.pick(0, 10 ** rng.uniform(-1, 1), rng.random(size) * rng.integers(2, size=size), root @ root.T)

    def state_weight(self):
        by_name = {self.pick(*self.states): 1, "a0.sum": self.pick(0, 2), "a0.curved": self.pick(0, 0, 3)}
        return self.pick(self.weight(len(self.A)), by_name)

    def weights(self):
        """`R` or `rate_weight` is definite, so that the plan is unique."""
        count = len(self.inputs)
        efforts = [self.weight(count), self.pick(0.3, np.eye(count) + 0.4)]
        R, rate_weight = self.pick(efforts, efforts[::-1])
        P = self.pick(self.state_weight(), "lqr")
        return self.pick({"Q": self.state_weight()}, {"P": P}, {"R": R, "rate_weight": rate_weight})

    def bounds(self):
        pairs = (None, None), (-0.3, 0.4), (None, 0.2), (-1, None), (0.1, 0.1), (-2, 2)
        return {self.pick(*self.states): self.pick(*pairs[:4], pairs[5]), self.pick(*self.inputs): self.pick(*pairs)}

    def fixed_arguments(self):
        terminal = self.pick(None, None, None, "equality", "invariant")
        soft = self.pick({}, {self.states[0]: 5.0}, {self.inputs[0]: 2.0})
        return {
            "terminal": terminal,
            "soft": soft | ({"terminal": 10.0} if terminal else {}),
            "offset_free": self.pick(False, True),
            "solver": self.pick("auto", "auto", "admm", "central", "dual_fast_gradient", "jacobi"),
        }


def attempt(action, *arguments, **options):
    """The result, or the error with which the arguments are refused."""
    try:
        return action(*arguments, **options)
    except ValueError as error:
        return error


def assert_same_decisions(updated, new, x, reference):
    ours, theirs = (mpc.step(x, reference, previous_input=np.zeros(len(mpc._previous_input))) for mpc in (updated, new))
    if dmpc.Status.STOPPED_EARLY in (ours.status, theirs.status):  # a warm start may decide that
        return
    assert ours.status is theirs.status, (ours.message, theirs.message)
    if ours.status is dmpc.Status.CONVERGED:
        assert_allclose(ours.plan.u, theirs.plan.u, atol=2e-3)
        assert ours.cost == pytest.approx(theirs.cost, rel=2e-3, abs=1e-4)


@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 10**6))
@example(218)  # an output that joins two agents loses its weight
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_updated_controller_equals_a_new_one(seed):
    draws = Draws(seed)
    arguments, bounds = {"Q": 1, "R": 1} | draws.fixed_arguments(), dict.fromkeys(draws.inputs, (-3, 3))
    mpc = attempt(controllers.MPC, draws.network(bounds), 3, **arguments)
    assume(not isinstance(mpc, ValueError))  # the method does not take such problems
    x = draws.rng.uniform(-1, 1, len(draws.A))
    reference = {draws.pick("a0.sum", "a0.curved", draws.states[0]): 0.15}
    mpc.step(x, reference)
    for _ in range(4):
        weights, limits = draws.pick((draws.weights(), {}), (draws.weights(), draws.bounds()), ({}, draws.bounds()))
        new = attempt(controllers.MPC, draws.network(bounds | limits), 3, **arguments | weights)
        refusal = attempt(mpc.update, **weights, bounds=limits)
        if isinstance(new, ValueError) or refusal is not None:
            assert str(refusal) == str(new)
            continue
        arguments, bounds = arguments | weights, bounds | limits
        if arguments["offset_free"]:
            mpc.reset()  # the estimate and the target depend on the samples so far
        assert_same_decisions(mpc, new, x, reference)
        assert repr(mpc).partition("; solver")[0] == repr(new).partition("; solver")[0]


def test_a_rebuilt_controller_misses_no_sample_of_its_disturbance_estimate():
    draws = Draws(5)
    net, Q = draws.network({}), {"a0.curved": 1}
    updated, new = (controllers.MPC(net, 3, Q=weight, R=1, offset_free=True) for weight in (1, Q))
    reference = {name + "[0]" * bool(size > 1): 1 for name, size in zip(draws.states, draws.sizes, strict=True)}
    for sample, x in enumerate(draws.rng.uniform(-1, 1, (3, len(draws.A)))):
        if sample == 2:
            updated.update(Q=Q)
        ours, theirs = (mpc.step(x, reference, previous_input=np.zeros(len(draws.inputs))) for mpc in (updated, new))
    assert_allclose(ours.u, theirs.u, atol=1e-4)
