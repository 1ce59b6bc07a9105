"""Ctrl-C, pressed while CasADi is at work."""

import contextlib
import signal

import casadi as ca
import pytest
from scipy.optimize import minimize_scalar

import controllers
import dmpc
from dmpc._methods import IPOPT_OPTIONS
from dmpc._qp import QPSolver


class Keyboard(ca.Callback):
    """IPOPT calls it in each iteration, and it sends the signals that are waiting."""

    def __init__(self):
        super().__init__()
        self.waiting = []
        self.construct("keyboard", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index):
        return ca.Sparsity(0, 0)

    def eval(self, arguments):
        if self.waiting:
            signal.raise_signal(self.waiting.pop())
        return [0]


@pytest.fixture
def keyboard(monkeypatch):
    keyboard = Keyboard()
    monkeypatch.setitem(IPOPT_OPTIONS, "iteration_callback", keyboard)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    yield keyboard
    signal.signal(signal.SIGINT, before)


def central_controller(gain):
    net = dmpc.Network()
    part = net.subsystem("a")
    x = part.state("x")
    part.next(x, x + gain(part.input("u")))
    return controllers.MPC(net, 1, Q=1, P=1, R=1, solver="central")


@pytest.mark.parametrize("gain", [lambda u: u, ca.tanh], ids=["linear", "nonlinear"])
def test_ctrl_c_reaches_the_user_and_the_controller_goes_on(keyboard, gain):
    mpc = central_controller(gain)
    keyboard.waiting.append(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        mpc.step([1])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    decision = mpc.step([1])
    assert decision.status is dmpc.Status.CONVERGED
    assert decision.u[0] == pytest.approx(minimize_scalar(lambda u: u**2 + (1 + gain(u)) ** 2).x, abs=1e-6)


def test_a_users_own_handler_decides_what_happens(keyboard):
    mpc, presses = central_controller(lambda u: u), []

    def leave_on_the_second(number, frame):
        presses.append(number)
        if len(presses) == 2:
            raise KeyboardInterrupt("twice")

    signal.signal(signal.SIGINT, leave_on_the_second)
    keyboard.waiting.append(signal.SIGINT)
    assert mpc.step([1]).status is dmpc.Status.CONVERGED
    keyboard.waiting.append(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt, match="twice"):
        mpc.step([2])
    assert signal.getsignal(signal.SIGINT) is leave_on_the_second


@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_that_is_swallowed_anywhere_in_a_step_reaches_the_user(monkeypatch):
    solve = QPSolver.solve

    def swallow_and_solve(*arguments, **keywords):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return solve(*arguments, **keywords)

    mpc = controllers.MPC(dmpc.linear_network({(0, 0): 1}, {(0, 0): 1}), 1, Q=1, R=1)
    monkeypatch.setattr(QPSolver, "solve", swallow_and_solve)
    with pytest.raises(KeyboardInterrupt):
        mpc.step([1])
