"""An OCP solved through the face of the layer, with no controller around it."""

from dmpc._comms import Exchange
from dmpc._model import model_of
from dmpc._nlp import SolveOptions
from dmpc._ocp import Trajectory, with_constraints
from dmpc._qp import Budget
from dmpc._shooting import MultipleShooting, OCPSolver
from dmpc.solvers import ADMM


def shooting_of(ocp):
    return MultipleShooting(ocp, Exchange([f"a{i}" for i in range(ocp.variables.agent.max() + 1)]))


def solver_of(ocp, method=None, **options):
    return OCPSolver(shooting_of(ocp), method or ADMM(), Trajectory.zeros(ocp), **options)


def solve(solver, parameters=None):
    if parameters is not None:
        solver.start(parameters)
    result = solver.solve(Budget(20_000), SolveOptions(1e-9))
    assert result.termination.is_finished
    return result.trajectory


def ocp_of(case):
    """Of a `networks.Case`."""
    return case.mpc(solver="central")._parts.problem.ocp


def with_supply(ocp, net, least):
    return with_constraints(ocp, model_of(net), {"supply": net["a.u"] + net["b.u"] >= least})
