"""The check from which CONVERGED comes, against methods that claim more than they have done."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import integrators
from qp.dense import random_qp

import controllers
import dmpc
from dmpc._qp import Budget, Errors, IterateSize, Termination, Verdict, stopped_early_message, tempered_scale
from dmpc.problems import ProblemClass
from dmpc.solvers import Iteration, Solver


class Idle(Iteration):
    def step(self):
        return 0.0


class Selfish(Iteration):
    def __init__(self, group):
        super().__init__(group)
        self.local = group.subproblems()

    def step(self):
        self.z = self.local.solve(self.group.linear)
        return 0.0


@dataclass(frozen=True)
class Boastful(Solver):
    """Its residual is always zero."""

    iteration: type
    name = "boastful"
    problem_classes = (ProblemClass.COUPLED_CONSTRAINTS, ProblemClass.COMMON_VARIABLE)

    def build(self, group):
        return self.iteration(group)


SUPPLY = dmpc.problems.CoupledConstraints([(1.0, [-2.0]), (1.0, [-6.0])], ([[[1.0]], [[1.0]]], None, 3.0))


@pytest.mark.parametrize("iteration", [Idle, Selfish], ids=["feasible but dear", "cheap but infeasible"])
def test_no_method_can_claim_convergence(iteration):
    assert dmpc.solve(SUPPLY, Boastful(iteration)).status is not dmpc.Status.CONVERGED

    net, _, u = integrators()
    mpc = controllers.MPC(net, 3, Q=1, R=1, constraints={"supply": u[0] + u[1] >= -1}, solver=Boastful(iteration))
    with pytest.warns(dmpc.SolverWarning):
        assert mpc.step([2, 3]).status is dmpc.Status.FAILED


def test_nor_can_one_for_the_estimator():
    net, x, _ = integrators()
    net.sensor("first", x[0], 0.01)
    net.sensor("second", x[1], 0.01)
    with pytest.warns(dmpc.SolverWarning):
        estimate = controllers.MHE(net, 2, process_covariance=1, solver=Boastful(Idle)).step([1, 2])
    assert estimate.status is dmpc.Status.FAILED


def test_an_answer_that_is_right_is_converged_whoever_found_it():
    net, _, u = integrators()
    mpc = controllers.MPC(net, 1, Q=1, R=1, constraints={"supply": u[0] + u[1] >= -9}, solver=Boastful(Selfish))
    decision = mpc.step([2, 4])
    assert decision.status is dmpc.Status.CONVERGED
    assert decision.u == pytest.approx([-1, -2])


def test_only_the_verdict_makes_the_status():
    root = Path(dmpc.__file__).parents[1]
    sources = [*root.glob("dmpc/**/*.py"), *root.glob("controllers/**/*.py")]
    is_made = re.compile(r"(return|=|\(|,|else) ?Status\.CONVERGED(?!:)")
    assert [path.name for path in sources if is_made.search(path.read_text(encoding="utf-8"))] == ["verdict.py"]


@pytest.mark.parametrize(
    ("verdict", "status"),
    [
        (Verdict(Termination.SMALL_RESIDUAL, Errors(1, 1)), dmpc.Status.CONVERGED),
        (Verdict(Termination.SMALL_RESIDUAL), dmpc.Status.STOPPED_EARLY),
        (Verdict(Termination.EXHAUSTED, Errors(0, 1.1)), dmpc.Status.STOPPED_EARLY),
        (Verdict(Termination.BUDGET, Errors(math.nan, 0)), dmpc.Status.STOPPED_EARLY),
        (Verdict(Termination.LINE_SEARCH_FAILED), dmpc.Status.STOPPED_EARLY),
        (Verdict(Termination.LOCAL_QP_FAILED), dmpc.Status.FAILED),
        (Verdict(Termination.NOT_FINITE), dmpc.Status.FAILED),
    ],
)
def test_what_each_verdict_means(verdict, status):
    assert verdict.status is status


@pytest.mark.parametrize(
    ("termination", "limit", "is_cap", "is_late", "reason"),
    [
        (Termination.BUDGET, 2, False, False, "2 iterations at residual 0.5: the budget ran out."),
        (Termination.BUDGET, 9, False, True, "time ran out."),
        (Termination.BUDGET, 9, True, False, "the linearisations that are allowed have been made."),
        (Termination.BUDGET, 2, True, False, "own cap. Allow more with Stop(iterations=...), or use solver='auto' in"),
        (Termination.LINE_SEARCH_FAILED, 9, True, False, "no step lowers the cost"),
    ],
)
def test_a_message_gives_the_true_reason(termination, limit, is_cap, is_late, reason):
    budget = Budget(limit, is_cap=is_cap)
    budget.residuals += [1.0, 0.5]
    budget.is_late = is_late
    assert reason in stopped_early_message(Verdict(termination), budget, 0.5, "admm")


@given(st.integers(0, 10**6), st.booleans())
def test_the_gap_vanishes_at_the_optimum_and_nowhere_else(seed, coupled_cost):
    problem = random_qp(seed, coupled_cost=coupled_cost)
    qp = problem.group()
    qp.set_vectors(problem.vectors())
    z, multipliers = problem.optimum()
    scale, size = problem.matrices().scale, IterateSize(1, 1, 1)
    assert qp.optimality_check(z).gap(multipliers, scale, size).value < 1e-8
    assert qp.optimality_check(0.9 * z).gap(multipliers, scale, size).value > 1e-3


def test_a_scale_is_continuous_as_the_weight_goes_to_zero():
    by_weight = np.append(np.logspace(-3, 9, 1201), np.inf)
    scale = tempered_scale(by_weight, np.full(len(by_weight), 2.0), 300)
    assert np.abs(np.diff(np.log10(scale))).max() < 0.0101
    assert (scale[by_weight <= 600] == by_weight[by_weight <= 600]).all()
    assert scale[-1] == 2
