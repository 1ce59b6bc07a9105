"""The estimator where a square root is at zero."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dmpc
from controllers import MHE


def test_levels_are_found_from_a_prior_in_which_all_are_equal():
    def rates(h):
        flows = [1, *(0.5 * (h[i] - h[i + 1]) ** 0.5 for i in range(2)), 0.4 * h[2] ** 0.5]
        return [flows[i] - flows[i + 1] for i in range(3)]

    net = dmpc.Network(0.5)
    tanks = net.subsystem("tanks")
    levels = tanks.state("levels", 3, lower=0)
    tanks.ode(levels, ca.vertcat(*rates(levels)))
    net.sensor("gauges", levels[[0, 2]], covariance=1e-4)
    truth = solve_ivp(lambda _, h: rates(h), (0, 3), [0.3, 0.2, 0.1], t_eval=np.arange(7) / 2, rtol=1e-9).y.T
    found = MHE(net, 4, process_covariance=1e-5, prior_mean=0.0, on_failure="raise").run(truth[:, [0, 2]])
    assert_allclose(found.x[-1], truth[-1], atol=2e-3)
