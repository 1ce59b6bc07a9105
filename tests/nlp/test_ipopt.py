import casadi as ca
import numpy as np
import pytest
from nlp.programs import OPTIMA, Program, W, hs6, hs7, hs71
from numpy.testing import assert_allclose, assert_array_equal

from dmpc._nlp import Ipopt, SolveOptions
from dmpc._qp import Budget, Termination


def solve(program, solver=None, budget=None):
    solver = solver or Ipopt(program)
    solver.start(program)
    return solver.solve(budget or Budget(10), SolveOptions(1e-8))


@pytest.mark.parametrize("make", [hs6, hs7, hs71])
def test_it_finds_the_published_optimum_with_the_multipliers_of_sqp(make):
    program, budget = make(), Budget(10)
    result = solve(program, budget=budget)
    assert (result.termination, budget.used) == (Termination.SMALL_RESIDUAL, 1)
    assert_allclose(result.iterate.variables, OPTIMA[make][0], atol=1e-5)
    program.assert_kkt(result.iterate)
    by_sqp = program.sqp().solve(Budget(1000), SolveOptions(1e-8))
    assert_allclose(result.iterate.multipliers, by_sqp.iterate.multipliers, atol=1e-5)


def test_a_failure_keeps_the_iterate():
    result = solve(Program(W[0] ** 2, [0.5], [W[0] ** 2], [4, 4], bounds=(-1, 1)))
    assert result.termination is Termination.LOCAL_QP_FAILED
    assert "Infeasible" in result.failure
    assert_array_equal(result.iterate.variables, [0.5])


def test_a_start_out_of_the_domain_is_reported():
    result = solve(Program(W[0] - ca.log(W[0]), [-1]))
    assert (result.termination, result.failure) == (Termination.NOT_FINITE, "the cost is not finite")


def test_it_follows_a_replaced_model_function_and_forgets_on_reset():
    first, second = (Program((W[0] - target) ** 2, [0]) for target in (1, 2))
    solver = Ipopt(first)
    assert_allclose(solve(first, solver).iterate.variables, [1], atol=1e-7)
    assert_allclose(solve(second, solver).iterate.variables, [2], atol=1e-7)
    solver.reset()
    assert np.isnan(solver.iterate.variables).all()
