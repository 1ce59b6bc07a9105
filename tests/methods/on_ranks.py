"""Run under mpiexec: every control method, spread over the ranks, must do what it does in one process."""

import sys

import casadi as ca
import numpy as np
from control_methods import BY_COST, BY_INPUTS, BY_ROWS
from mpi4py import MPI
from numpy.testing import assert_allclose

import controllers
import dmpc
import plants

comms = dmpc.MPI(assignment=[int(rank) for rank in sys.argv[1]] if len(sys.argv) > 1 else None)
rng = np.random.default_rng(0)


def assert_same_effort(one, many, solver):
    for field in ("status", "iterations", "rounds", "reductions", "bytes", "traffic"):
        assert getattr(many, field) == getattr(one, field), (solver, field, getattr(many, field), getattr(one, field))


def closed_loop(net, x, solver, options, where):
    stop = dmpc.Stop(iterations=5 if solver == "dual_interior_point" else 28)
    mpc = controllers.MPC(net, 4, solver=solver, stop=stop, comms=where, **options)
    for _ in range(3):
        decision = mpc.step(x)
        yield decision
        x = decision.plan.x[1] + 0.01


def compare(net, x, solvers, **options):
    """All ranks run each method together, and then divide the runs in one process among them."""
    together = [(solver, list(closed_loop(net, x, solver, options, comms))) for solver in solvers]
    for solver, decisions in together[MPI.COMM_WORLD.rank :: MPI.COMM_WORLD.size]:
        for one, many in zip(closed_loop(net, x, solver, options, None), decisions, strict=True):
            assert_allclose(many.plan.u, one.plan.u, rtol=0, atol=1e-9, err_msg=str(solver))
            assert_same_effort(one, many, solver)


ring = plants.random_ring(4)
x0 = rng.uniform(-1, 1, 20)
supply = {"supply": ring["1.u"][0] + ring["2.u"][0] + ring["3.u"][0] <= -0.2}
apart = {"0": ca.sumsqr(ring["0.x"][:2] - ring["2.x"][:2])}
plain = dmpc.solvers.PrimalSubgradient(slack_price=100.0)
compare(ring, x0, [*BY_ROWS, plain], Q=1, R=1, constraints=supply, stage_cost=apart, guard=False)
compare(ring, x0, BY_INPUTS, Q=1, R=1, constraints=supply, guard=False)

B = {(i, j): rng.uniform(0.5, 1, (2, 1)) for i in range(4) for j in range(4) if i - j in (0, 1)}
chain = dmpc.linear_network({(i, i): [[1, 0.3], [0, 1]] for i in range(4)}, B, input_bounds=(-0.4, 0.4))
compare(chain, x0[:8], BY_COST, Q=1, R=0.1)

swings = plants.oscillators(4)
compare(swings, x0[:8], ["dual_fast_gradient"], Q=1, R=1, guard=False, linearisations=1)

# Left to converge, `auto` changes its method alike on all ranks.
together = {"oscillator0": ca.sumsqr(swings["oscillator0.p"] - swings["oscillator1.p"])}
one, many = (controllers.MPC(swings, 8, Q=[0, 1], R=0.01, stage_cost=together, comms=c) for c in (None, comms))
assert_allclose(dmpc.simulate(swings, many, x0[:8], 5).u, dmpc.simulate(swings, one, x0[:8], 5).u, atol=1e-4)
assert many.solver.name == one.solver.name == "interior_point"

costs = [(1.0, rng.normal(size=2)) for _ in range(4)]
blocks = list(rng.normal(size=(4, 3, 2)))
for problem in (
    dmpc.problems.CoupledConstraints(costs, (blocks, [0, 0.1, -np.inf], [0, 0.2, -0.1]), lower=-0.5),
    dmpc.problems.CoupledCost(costs, (blocks, 1.0), lower=-0.5),
    dmpc.problems.CommonVariable(costs, lower=0),
):
    one, many = (dmpc.solve(problem, stop=dmpc.Stop(iterations=6), comms=c, history="x") for c in (None, comms))
    assert_allclose(many.history.x, one.history.x, rtol=0, atol=1e-9)
    assert_allclose(many.prices, one.prices, rtol=0, atol=1e-9)
    assert_same_effort(one, many, problem)
    assert_allclose(dmpc.solve(problem, "central", comms=comms).x, dmpc.solve(problem, comms=comms).x, atol=1e-4)
impossible = dmpc.problems.CoupledConstraints(costs, ([[1, 1]] * 4, 9, None), upper=1)
for solver in ("auto", "dual_interior_point"):
    assert "is missed by 1." in dmpc.solve(impossible, solver, comms=comms).message
if comms.is_root:
    print("alike")
