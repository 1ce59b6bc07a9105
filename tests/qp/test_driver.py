"""The loop, run through a `QPSolver` on a method whose residuals are given in advance."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from qp.dense import shared_resource

from dmpc._qp import Budget, Iteration, QPSolver, Solver, Termination, throttled

LOCAL_FAILURE = "no answer"


class ScriptedIteration(Iteration):
    """Its iterate has size one, so a tolerance is also the threshold. The last residual is repeated."""

    def __init__(self, group, residuals):
        super().__init__(group)
        self.residuals = itertools.chain(residuals, itertools.repeat(residuals[-1]))

    def step(self):
        self.z = np.ones(self.group.size)
        residual = next(self.residuals)
        if residual == LOCAL_FAILURE:
            self.group.local_failure = LOCAL_FAILURE
            return 0.0
        return residual


@dataclass(frozen=True)
class Scripted(Solver):
    residuals: list
    understatement: float = 1.0

    def build(self, group):
        iteration = ScriptedIteration(group, self.residuals)
        iteration.understatement = self.understatement
        return iteration


def run(residuals, *, iterations=1000, tolerance=1e-6, understatement=1.0, **options):
    budget = Budget(iterations)
    result = shared_resource().solver(Scripted(residuals, understatement)).solve(budget, tolerance, **options)
    return result.termination, budget.used


@pytest.mark.parametrize(
    ("residuals", "options", "termination", "used"),
    [
        ([1, 1e-3, 2e-6, 1e-6, 0], {}, Termination.SMALL_RESIDUAL, 4),
        ([1, 0], {"iterations": 2}, Termination.SMALL_RESIDUAL, 2),
        ([1, 0], {"callback": lambda residual: residual == 0}, Termination.SMALL_RESIDUAL, 2),
        ([1e-6, 2e-7, 5e-8], {"understatement": 10.0}, Termination.SMALL_RESIDUAL, 3),
        ([1], {"iterations": 7}, Termination.BUDGET, 7),
        ([1], {"iterations": 0}, Termination.BUDGET, 1),
        ([0], {"iterations": 5, "tolerance": 0}, Termination.BUDGET, 5),
        ([3, 2, 1], {"callback": lambda residual: residual < 2.5}, Termination.CALLBACK, 2),
        ([1], {"stop_on_stall": True}, Termination.STALLED, 64),
        ([1] * 40 + [0.4], {"stop_on_stall": True}, Termination.STALLED, 128),
        ([1], {"iterations": 200}, Termination.BUDGET, 200),
        ([1, LOCAL_FAILURE], {}, Termination.LOCAL_QP_FAILED, 2),
        ([1, 1, math.nan], {}, Termination.NOT_FINITE, 3),
        ([math.inf], {}, Termination.NOT_FINITE, 1),
    ],
)
def test_why_and_when_the_loop_ends(residuals, options, termination, used):
    assert run(residuals, **options) == (termination, used)


def test_the_stopping_test_does_not_depend_on_the_count_of_iterations():
    for count in (1, 100, 900):
        assert run([1] * (count - 1) + [9e-7]) == (Termination.SMALL_RESIDUAL, count)


def test_the_deadline_is_kept_to_within_an_iteration():
    qp = shared_resource().group()
    iterates = []
    qp.exchange.clock = lambda: len(iterates)
    budget = Budget(math.inf, deadline=2.5)
    result = QPSolver(Scripted([1]), qp, iterates.append).solve(budget, 1e-6)
    assert (result.termination, budget.used, budget.is_late) == (Termination.BUDGET, 3, True)


def test_over_a_lossy_network_convergence_must_be_confirmed():
    qp = shared_resource().group()
    solver = QPSolver(Scripted([0, 0, 1, 1, 0]), qp)
    qp.exchange.lossy = True
    budget = Budget(100)
    assert solver.solve(budget, 1e-6).termination is Termination.SMALL_RESIDUAL
    assert budget.residuals == [0, 0, 1, 1, 0, 0, 0]


def test_a_failure_is_reported_once_and_not_carried_into_the_next_solve():
    solver = shared_resource().solver(Scripted([LOCAL_FAILURE, 0]))
    assert solver.solve(Budget(5), 1e-6).failure == LOCAL_FAILURE
    result = solver.solve(Budget(5), 1e-6)
    assert (result.termination, result.failure) == (Termination.SMALL_RESIDUAL, "")


def test_a_callback_sees_the_solve_in_progress():
    solver = shared_resource().solver(Scripted([3, 2, 1]))
    seen = []
    solver.solve(Budget(3), 1e-6, lambda residual: seen.append(solver.result(residual=residual)))
    assert [result.residual for result in seen] == [3, 2, 1]
    assert {result.termination for result in seen} == {Termination.IN_PROGRESS}


def test_a_throttled_check_comes_at_growing_intervals():
    callback = throttled(lambda residual: True)
    assert [count for count in range(1, 30) if callback(0.0)] == [1, 2, 3, 4, 5, 7, 9, 12, 15, 19, 24]
