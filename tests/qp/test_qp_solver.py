from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from qp.dense import DenseQP, random_qp, shared_resource

from dmpc._qp import Budget, ProblemClass, Successors, Termination
from dmpc.solvers import ADMM, Central, DualFastGradient, DualQuasiNewton, Jacobi

TIGHT = 1e-9


def solve(solver):
    result = solver.solve(Budget(20_000), TIGHT)
    assert result.termination is Termination.SMALL_RESIDUAL
    return result


@pytest.mark.parametrize("method", [ADMM(), DualFastGradient(), DualQuasiNewton(), Central()], ids=lambda m: m.name)
def test_the_answer_and_its_multiplier_are_in_the_users_units(method):
    result = solve(shared_resource().solver(method))
    assert_allclose(result.variables, [1, 2], atol=1e-6)
    assert_allclose(result.multipliers, [4], atol=1e-6)
    assert result.failure == ""


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.booleans())
def test_the_kkt_conditions_hold_whatever_the_scaling(seed, coupled_cost):
    problem = random_qp(seed, coupled_cost=coupled_cost)
    solver = problem.solver(ADMM())
    solver.update(problem.matrices(np.random.default_rng(seed).uniform(0.2, 2, 9)), problem.vectors())
    result = solve(solver)
    problem.assert_kkt(result.variables, result.multipliers)
    assert_allclose(result.variables, problem.optimum()[0], atol=1e-5)


def test_a_coupled_cost_gets_copies_only_if_the_method_takes_constraints():
    problem = random_qp(1, coupled_rows=False, coupled_cost=True)
    forms = (ADMM(), ProblemClass.COUPLED_CONSTRAINTS, 3), (Jacobi(), ProblemClass.COUPLED_COST, 0)
    for method, problem_class, copies in forms:
        group = problem.group(problem_class)
        assert (group.size, len(group.coupling.rows)) == (9 + copies, copies)
        result = solve(problem.solver(method, problem_class))
        assert_allclose(result.variables, problem.optimum()[0], atol=1e-6)
        assert len(result.multipliers) == len(problem.A)


def test_a_warm_start_gives_each_copy_its_originals_value():
    problem = random_qp(1, coupled_rows=False, coupled_cost=True)
    solver = problem.solver(ADMM())
    solver.update(problem.matrices(np.ones(9)), problem.vectors())
    solver.warm_start(np.arange(9.0))
    assert_array_equal(solver.z, [*range(9), 3, 6, 0])


def test_new_vectors_and_new_matrices_each_give_the_new_optimum():
    problem = random_qp(2)
    solver = problem.solver(ADMM())
    solve(solver)
    problem = replace(problem, linear=-problem.linear, upper=np.full(9, 0.6))
    solver.update(vectors=problem.vectors())
    problem.assert_kkt(*solve(solver)[1:3])

    problem = replace(problem, hessians=problem.hessians * np.array([5, 1, 0.3])[:, None, None], A=1.1 * problem.A)
    solver.update(matrices=problem.matrices())
    solver.update(vectors=problem.vectors())
    problem.assert_kkt(*solve(solver)[1:3])


@pytest.mark.parametrize("method", [ADMM(), DualFastGradient()], ids=lambda m: m.name)
def test_a_warm_start_at_the_optimum_survives_rescaling(method):
    problem = shared_resource()
    solver = problem.solver(method)
    solver.warm_start(np.array([1.0, 2]), np.array([4.0]))
    solver.update(problem.matrices(np.array([10, 0.1])), problem.vectors())
    assert_allclose(solver.z, [0.1, 20])
    assert_allclose(np.concatenate(solver.iterate), [1, 2, 4])
    budget = Budget(100)
    assert solver.solve(budget, 1e-6).termination is Termination.SMALL_RESIDUAL
    assert budget.used == 1


def test_new_matrices_clear_an_iterate_that_overflowed():
    problem = shared_resource()
    solver = problem.solver(ADMM())
    solver.warm_start(np.array([np.inf, 2]), np.array([np.nan]))
    solver.update(problem.matrices(), problem.vectors())
    assert_allclose(np.concatenate(solver.iterate), [0, 2, 0])


@pytest.mark.parametrize("method", [ADMM(), DualFastGradient(), DualQuasiNewton()], ids=lambda m: m.name)
def test_two_solves_are_one_that_was_resumed(method):
    whole, parts = (random_qp(3).solver(method) for _ in range(2))
    at_once, first, second = Budget(9), Budget(4), Budget(5)
    expected = whole.solve(at_once, 0)
    assert parts.solve(first, 0).termination is Termination.BUDGET
    assert_array_equal(parts.solve(second, 0).variables, expected.variables)
    assert first.residuals + second.residuals == at_once.residuals


@pytest.mark.parametrize("method", [ADMM(), DualFastGradient(), DualQuasiNewton()], ids=lambda m: m.name)
def test_a_reset_solver_iterates_as_a_new_one(method):
    problem = random_qp(4)
    used = replace(problem, linear=-30 * problem.linear).solver(method)
    used.solve(Budget(200), TIGHT)
    used.reset()
    assert not np.concatenate(used.iterate).any()
    assert used.result().residual == np.inf
    used.update(vectors=problem.vectors())
    expected = problem.solver(method).solve(Budget(6), 0)
    assert_allclose(used.solve(Budget(6), 0).variables, expected.variables, atol=1e-10)


def test_a_shift_moves_values_in_the_users_units():
    # Two agents with a variable at each of three stages, and a row between them at each stage.
    agent = np.repeat([0, 1], 3)
    hessians = np.array([np.diag((agent == i) * np.arange(1.0, 7)) for i in range(2)])
    free = np.full(6, np.inf)
    rows = np.hstack([np.eye(3), np.eye(3)]), np.zeros(3, dtype=np.int64), np.zeros(3), np.zeros(3)
    problem = DenseQP(agent, hessians, np.zeros(6), -free, free, *rows)
    solver = problem.solver(ADMM())
    solver.warm_start(np.arange(1.0, 7), np.array([10.0, 20, 30]))
    solver.shift(Successors.of(problem.structure(), stride=1))
    variables, multipliers = solver.iterate
    assert_allclose(variables, [2, 3, 3, 5, 6, 6])
    assert_allclose(multipliers, [20, 30, 30])


def test_an_infeasible_local_qp_names_its_agent():
    problem = random_qp(5)
    problem.row_lower[2] = 100
    result = problem.solver(ADMM()).solve(Budget(50), TIGHT)
    assert result.termination is Termination.LOCAL_QP_FAILED
    assert "a1" in result.failure
    assert "a0" not in result.failure


def test_infeasible_coupling_shows_as_a_stall():
    problem = replace(shared_resource(), lower=np.full(2, 2.0))
    result = problem.solver(ADMM()).solve(Budget(5000), TIGHT, stop_on_stall=True)
    assert result.termination is Termination.STALLED
