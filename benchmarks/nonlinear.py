"""Closed loops of nonlinear plants, timed beside IPOPT.

    python benchmarks/nonlinear.py [CASE ...]

Each solver runs its own loop at tolerance 1e-4, since the two may find different local optima. The figure is the mean
time of a sample, the first included, in the best of three loops. The loops' costs are given beside it.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from nonlinear_peer import Functions, Ipopt
from nonlinear_plants import CASES, Problem

import controllers
import dmpc

TOLERANCE = 1e-4
LOOPS = 3

Policy = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, bool]]  # as a call of `Ipopt`


class Loop(NamedTuple):
    seconds: float  # of a sample
    cost: float
    converged: int


def controller(problem: Problem) -> controllers.MPC:
    """The problem as a user would write it, with the default discretisation."""
    net = dmpc.Network(problem.dt)
    parts = [net.subsystem(f"a{i}") for i in range(len(problem.agents))]
    X, U = [], []
    for part, agent in zip(parts, problem.agents, strict=True):
        X.append(part.state("x", agent.nx, lower=agent.xl, upper=agent.xu))
        U.append(part.input("u", agent.nu, lower=agent.ul, upper=agent.uu) if agent.nu else None)
    for part, x, rate in zip(parts, X, problem.f(X, U), strict=True):
        part.ode(x, rate)

    def named(costs: dict) -> dict | None:
        return {f"a{i}": cost for i, cost in costs.items()} or None

    return controllers.MPC(
        net,
        problem.N,
        Q=problem.flat("Q"),
        P=problem.flat("P"),
        R=problem.flat("R"),
        rate_weight=problem.flat("rate") if problem.flat("rate").any() else None,
        stage_cost=named(problem.stage(X, U)),
        terminal_cost=named(problem.terminal(X)),
        constraints={name: value >= 0 for name, value in problem.positive(X).items()} or None,
        stop=dmpc.Stop(tolerance=TOLERANCE),
    )


def as_policy(mpc: controllers.MPC, problem: Problem) -> Policy:
    reference = {f"a{i}.x": agent.xr for i, agent in enumerate(problem.agents)}
    reference |= {f"a{i}.u": agent.ur for i, agent in enumerate(problem.agents) if agent.nu}

    def policy(x: np.ndarray, previous_input: np.ndarray) -> tuple[np.ndarray, bool]:
        decision = mpc.step(x, reference=reference, previous_input=previous_input)
        return decision.u, decision.status is dmpc.Status.CONVERGED

    return policy


def closed_loop(problem: Problem, functions: Functions, policy: Policy) -> Loop:
    x, previous_input = problem.flat("x0"), problem.flat("u0")
    seconds, cost, converged = 0.0, 0.0, 0
    for _ in range(problem.samples):
        began = time.perf_counter()
        u, has_converged = policy(x, previous_input)
        seconds += time.perf_counter() - began
        cost += float(functions.stage(x, u, previous_input))
        converged += has_converged
        x, previous_input = functions.plant(x, u).full().ravel(), u
    return Loop(seconds / problem.samples, cost, converged)


def race(problem: Problem) -> str:
    functions = Functions(problem)
    our_loops, their_loops = [], []
    for _ in range(LOOPS):  # they take turns, since a shared machine's speed drifts
        mpc = controller(problem)
        our_loops.append(closed_loop(problem, functions, as_policy(mpc, problem)))
        their_loops.append(closed_loop(problem, functions, Ipopt(problem, functions, TOLERANCE)))
    ours, theirs = min(our_loops), min(their_loops)
    return (
        f"dmpc {ours.seconds * 1e3:.3g} ms ({mpc.solver.name}); IPOPT {theirs.seconds / ours.seconds:.3g}x; "
        f"costs {ours.cost:.6g} and {theirs.cost:.6g}; {ours.converged} and {theirs.converged} "
        f"of {problem.samples} converged"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(CASES)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose among {', '.join(CASES)}")
    for name in arguments.cases or CASES:
        print(f"{name:16} {race(CASES[name]())}", flush=True)


if __name__ == "__main__":
    main()
