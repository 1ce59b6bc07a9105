"""Time per sample beside PIQP and OSQP, on linear networks with tight coupling or unlike agents.

    python benchmarks/linear.py [CASE ...] [--size N] [--seed N]

Every solver replays the same ten closed-loop states, at the loosest of its tolerances 1e-2, 1e-3, ... for which
every input is right to 1e-3 of its range. The figure is the mean over the samples after the first, in the best of
three replays.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
import scipy.sparse as sp
from linear_networks import CASES, USUAL_SIZE, Array, Case
from linear_peers import CentralQP, Policy

import controllers
import dmpc

ACCURACY = 1e-3
SAMPLES = 10
REPLAYS = 3
PATIENCE = 30.0  # seconds, after which a solver that is not yet accurate is given up

Samples = list[tuple[Array, Array]]  # each state, with the exact input


def controller(case: Case, **options) -> tuple[controllers.MPC, dict[str, Array]]:
    """The case as a user would write it, and the schedules of its parameters."""
    net = dmpc.Network()
    edges = np.cumsum([(0, 0), *case.sizes], axis=0).tolist()
    agents = [(net.subsystem(f"a{i}"), *map(slice, edges[i], edges[i + 1])) for i in range(len(case.sizes))]
    xs, us = [], []
    for part, states, inputs in agents:
        lower, upper = (None, None) if case.x_bounds is None else case.x_bounds[:, states]
        xs.append(part.state("x", states.stop - states.start, lower=lower, upper=upper))
        lower, upper = case.u_bounds[:, inputs]
        us.append(part.input("u", len(lower), lower=lower, upper=upper) if len(lower) else ca.SX(0, 1))
    x, u = ca.vertcat(*xs), ca.vertcat(*us)

    following = times(case.A, x) + times(case.B, u)
    costs, soft, schedules = {}, {}, {}
    for (part, states, inputs), own_x, own_u in zip(agents, xs, us, strict=True):
        load = 0
        if case.load is not None:
            load = part.parameter("load", own_x.numel())
            schedules[f"{part.name}.load"] = case.load[:, states]
        part.next(own_x, following[states] + load)
        if case.price is not None and own_u.numel():
            costs[part.name] = ca.dot(part.parameter("price", own_u.numel()), own_u)
            schedules[f"{part.name}.price"] = case.price[:, inputs]
        if case.soft is not None:
            soft[f"{part.name}.x"] = case.soft

    shared = {"states": (case.state_rows, x), "inputs": (case.input_rows, u)}
    relations = {name: times(rows[0], symbols) <= rows[1] for name, (rows, symbols) in shared.items() if rows}
    problem = {"stage_cost": costs or None, "constraints": relations or None, "soft": soft or None}
    return controllers.MPC(net, case.horizon, Q=case.Q, R=case.R, **problem, **options), schedules


def times(matrix: sp.sparray, symbols: ca.SX) -> ca.SX:
    matrix = sp.csc_matrix(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return ca.densify(ca.DM(matrix) @ symbols)


def ours(case: Case, log: list, tolerance: float) -> Policy:
    """`log` is left with the controller and its decisions."""
    mpc, schedules = controller(case, stop=dmpc.Stop(tolerance=tolerance))
    log[:] = [mpc]

    def policy(t: int, x: Array) -> Array:
        ahead = {name: rows[t : t + case.horizon + 1] for name, rows in schedules.items()}
        log.append(mpc.step(x, reference=case.target, parameters=ahead or None))
        return log[-1].u

    return policy


def exact_samples(case: Case, policy: Policy) -> Samples:
    x, samples = case.x0, []
    for t, noise in enumerate(case.noise):
        u = policy(t, x)
        samples.append((x, u))
        x = case.A @ x + case.B @ u + noise + (0 if case.load is None else case.load[t])
    return samples


def replay(policy: Policy, case: Case, samples: Samples, deadline: float = np.inf) -> float:
    """The mean seconds of a sample; infinite if an input is inaccurate or late."""
    ranges = np.ptp(case.u_bounds, axis=0)
    seconds = []
    for t, (x, exact) in enumerate(samples):
        began = time.perf_counter()
        u = policy(t, x)
        seconds.append(time.perf_counter() - began)
        if not (np.abs(u - exact) / ranges).max() <= ACCURACY or time.perf_counter() > deadline:
            return np.inf
    return float(np.mean(seconds[1:]))


def loosest_tolerance(build: Callable[[float], Policy], case: Case, samples: Samples) -> float | None:
    deadline = time.perf_counter() + PATIENCE
    for tolerance in 10.0 ** -np.arange(2, 10):
        if time.perf_counter() < deadline and replay(build(tolerance), case, samples, deadline) < np.inf:
            return tolerance
    return None


def race(case: Case) -> str:
    qp, log = CentralQP(case), []
    samples = exact_samples(case, qp.piqp(1e-10))
    builders = {"dmpc": partial(ours, case, log), "PIQP": qp.piqp, "OSQP": qp.osqp}
    tolerances = {name: loosest_tolerance(build, case, samples) for name, build in builders.items()}
    if tolerances["dmpc"] is None:
        return "dmpc was never accurate"
    best = dict.fromkeys(builders, np.inf)
    for _ in range(REPLAYS):  # they take turns, since a shared machine's speed drifts
        for name, build in builders.items():
            if tolerances[name] is not None:
                best[name] = min(best[name], replay(build(tolerances[name]), case, samples))

    mpc, _, *decisions = log
    own = best.pop("dmpc")
    iterations = np.mean([decision.iterations for decision in decisions])
    rounds = np.mean([decision.rounds + decision.reductions for decision in decisions])
    peers = ", ".join(f"{name} {seconds / own:.3g}x" for name, seconds in best.items())
    return (
        f"dmpc {own * 1e3:.3g} ms at tolerance {tolerances['dmpc']:.0e} ({mpc.solver.name}, "
        f"{iterations:.0f} iterations, {rounds:.0f} rounds and reductions); {peers}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--size", type=int, help="agents; for the grid, the buses of an IEEE test case")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose among {', '.join(CASES)}")
    for name in arguments.cases or CASES:
        case = CASES[name](arguments.size or USUAL_SIZE[name], SAMPLES, arguments.seed)
        print(f"{name:10} {race(case)}", flush=True)


if __name__ == "__main__":
    main()
