"""Each hand-written kernel beside the library call that could replace it.

    python benchmarks/kernels.py

A figure is the library's time over ours, on data of the size that a ring of that many agents has.
"""

import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numba
import numpy as np
import scipy.sparse as sp
from workloads import Ring

import dmpc
from dmpc import _kernels
from dmpc._kernels import active_set, threads
from dmpc._kernels.jit import without_dispatch

HORIZON = 10
REPEATS = 7


def ratio(library: Callable[[], object], ours: Callable[[], object], calls: int) -> float:
    """The two take turns, since the machine's speed drifts."""
    times = [[timeit.timeit(function, number=calls) for function in (library, ours)] for _ in range(REPEATS)]
    library_time, our_time = np.min(times, axis=0)
    return library_time / our_time


def array_kernels(agents: int) -> dict[str, float]:
    work = Ring(agents)
    rng = np.random.default_rng(0)
    calls = max(20_000 // agents, 20)
    dynamics = sp.csr_array(sp.hstack([work.whole_A, work.whole_B]))
    states, width = dynamics.shape
    trajectory = rng.standard_normal((HORIZON + 1, width))
    z = trajectory.ravel().copy()
    is_input = np.tile(np.arange(width) >= states, HORIZON + 1)
    lower, upper = np.full(len(z), -work.x_max), np.full(len(z), work.x_max)  # most plans are feasible
    scale = np.ones(len(z))
    errors = sp.csr_array(sp.eye_array(len(z)) - sp.eye_array(len(z), k=width))  # a signal less its reference
    weight = sp.csr_array(sp.eye_array(len(z)))
    our_errors, our_weight = _kernels.COOMatrix(errors), _kernels.COOMatrix(weight)
    our_dynamics = _kernels.StageMap(dynamics)
    no_inputs = _kernels.InputLaw(*np.zeros((3, 0)), sp.csr_array((0, states)))

    def cost() -> tuple[float, float]:
        residuals = errors @ z
        weighted = weight @ residuals
        return residuals @ weighted, residuals[:width] @ weighted[:width]

    def roll_out() -> None:
        for k in range(HORIZON):
            trajectory[k + 1, :states] = dynamics @ trajectory[k]

    def norms() -> tuple[float, ...]:
        magnitudes = np.abs(z)
        violations = np.maximum(lower - z, z - upper)
        return np.nanmax(magnitudes[is_input]), np.nanmax(magnitudes), violations.max(), (violations / scale).max()

    def our_norms() -> tuple[float, ...]:
        return *_kernels.max_norms(z, is_input), *_kernels.max_violation(z, lower, upper, scale)

    return {
        "a plan's cost (SciPy)": ratio(cost, lambda: our_weight.quadratic_form(our_errors @ z, width), calls),
        "a roll-out (SciPy)": ratio(
            roll_out, lambda: our_dynamics.roll_out(trajectory, trajectory, z[:0], no_inputs), calls
        ),
        "norms and violations (NumPy)": ratio(norms, our_norms, calls),
    }


@numba.njit(parallel=True)
def _solve_in_parallel(ranges, scratches, state, inputs, outputs):
    kkt, coupling, stale, bounds_changed, statuses = state  # a parallel loop cannot capture nested tuples
    linear, prices, (tolerance, iterations) = inputs
    uncertified = 0
    for k in numba.prange(len(ranges)):
        whole_state = kkt, coupling, stale, bounds_changed, statuses
        data = linear, prices, (tolerance, iterations)
        uncertified += active_set.solve_qps(ranges[k, 0], ranges[k, 1], scratches[k], whole_state, data, outputs)
    return uncertified


def thread_pools(agents: int) -> dict[str, float]:
    """Whole samples of 25 iterations, with another way of running the agents' QPs on several threads."""
    work = Ring(agents)
    mpc = work.mpc(stop=dmpc.Stop(tolerance=0, iterations=25))
    executor = ThreadPoolExecutor()
    our_run = threads.run

    def by_executor(function, arguments, *common):
        others = [executor.submit(function, *own, *common) for own in arguments[1:]]
        return [function(*arguments[0], *common), *(future.result() for future in others)]

    def by_numba(function, arguments, *common):
        if function is not without_dispatch(active_set.solve_qps):  # the other kernels are a small part of the work
            return [function(*own, *common) for own in arguments]
        ranges = np.array([own[:2] for own in arguments])
        return [_solve_in_parallel(ranges, tuple(own[2] for own in arguments), *common)]

    def sample(run=our_run) -> None:
        with mock.patch.object(threads, "run", run):
            mpc.reset()
            mpc.step(work.x0)

    sample(by_numba)  # which compiles it
    return {
        "a sample (concurrent.futures)": ratio(lambda: sample(by_executor), sample, 3),
        f"a sample (Numba's {numba.threading_layer()})": ratio(lambda: sample(by_numba), sample, 3),
    }


if __name__ == "__main__":
    for agents in (10, 100, 1000):
        figures = array_kernels(agents) | (thread_pools(agents) if agents == 1000 else {})
        for name, figure in figures.items():
            print(f"{agents:5} agents  {name:32} {figure:5.2f}")
