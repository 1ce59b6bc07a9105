import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nlp.programs import OPTIMA, Program, W, hs7, hs71
from numpy.testing import assert_allclose, assert_array_equal

from dmpc._nlp import Iterate, Merit, NoRegularisation, SolveOptions, SQPSettings
from dmpc._qp import Budget, Termination

TIGHT = SolveOptions(1e-8)


def solve(solver, options=TIGHT):
    return solver.solve(Budget(20_000), options)


@pytest.mark.parametrize("accelerated", [False, True], ids=["plain", "accelerated"])
@pytest.mark.parametrize("armijo", [False, True], ids=["merit", "armijo"])
@pytest.mark.parametrize("make", OPTIMA)
def test_it_finds_the_published_optimum(make, armijo, accelerated):
    program = make()
    result = solve(program.sqp(armijo=armijo, accelerated=accelerated))
    variables, cost = OPTIMA[make]
    assert result.termination is Termination.SMALL_RESIDUAL
    assert_allclose(result.iterate.variables, variables, atol=1e-5)
    assert program.evaluate(result.iterate.variables)[0] == pytest.approx(cost, abs=1e-5)
    program.assert_kkt(result.iterate)


@settings(max_examples=10)
@given(st.integers(0, 2**31))
def test_it_finds_the_nearest_point_of_a_ball_from_any_start(seed):
    rng = np.random.default_rng(seed)
    direction = rng.standard_normal(3)
    direction /= np.linalg.norm(direction)
    distance = rng.uniform(1.5, 10)
    program = Program(ca.sumsqr(W[:3] - distance * direction), rng.uniform(-5, 5, 3), [ca.sumsqr(W[:3])], [-np.inf, 1])
    result = solve(program.sqp(accelerated=True))
    assert result.termination is Termination.SMALL_RESIDUAL
    assert_allclose(np.concatenate(result.iterate), [*direction, distance - 1], atol=1e-5)


@pytest.mark.parametrize("armijo", [False, True], ids=["merit", "armijo"])
def test_the_line_search_tames_a_newton_step_that_diverges(armijo):
    # A full step goes from w to -w^3.
    program = Program(ca.sqrt(1 + (W[0] - 1) ** 2), [4])
    result = solve(program.sqp(armijo=armijo))
    assert result.termination is Termination.SMALL_RESIDUAL
    assert_allclose(result.iterate.variables, [1], atol=1e-6)
    assert np.abs(np.array(program.visited) - 1).max() <= 3


def test_acceleration_makes_up_for_curvature_that_the_qp_overstates():
    counts = []
    for accelerated in (False, True):
        program = Program((W[0] - 1) ** 2 / 2 + 0.03 * (W[1] - 1) ** 2, [1.2, 1.2], curvature=1)
        result = solve(program.sqp(accelerated=accelerated))
        assert_allclose(result.iterate.variables, [1, 1], atol=1e-6)
        counts.append(len(program.visited))
    assert counts[0] > 200  # the error falls by 6% a step
    assert counts[1] < 20


def test_a_step_out_of_the_domain_is_halved_until_it_is_inside():
    # Newton's step goes from w to 2 w - w^2, and the last one that is allowed is taken on trust.
    program = Program(W[0] - ca.log(W[0]), [4])
    solver = program.sqp()
    assert solve(solver, SolveOptions(1e-8, max_linearisations=1)).termination is Termination.BUDGET
    result = solve(solver)
    assert_allclose(np.ravel(program.visited[:4]), [4, -8, -2, 1], atol=1e-3)
    assert result.termination is Termination.SMALL_RESIDUAL
    assert_allclose(result.iterate.variables, [1], atol=1e-6)


def test_the_halvings_have_a_limit():
    solver = Program(W[0] - ca.log(W[0]), [4]).sqp(settings=SQPSettings(max_nan_backtracks=1))
    solve(solver, SolveOptions(1e-8, max_linearisations=1))
    assert solve(solver).termination is Termination.NOT_FINITE


def test_a_start_out_of_the_domain_fails_at_once():
    budget = Budget(10)
    result = Program(W[0] - ca.log(W[0]), [-1]).sqp().solve(budget, TIGHT)
    assert (result.termination, result.failure, budget.used) == (Termination.NOT_FINITE, "the cost is not finite", 0)


@pytest.mark.parametrize("armijo", [False, True], ids=["merit", "armijo"])
def test_the_line_search_fails_if_every_step_goes_uphill(armijo):
    program = Program((W[0] - 1) ** 2, [3])
    program.merit = lambda variables, weights: Merit(-float(variables[0]), 0.0)
    result = solve(program.sqp(armijo=armijo, regularisation=NoRegularisation()))
    assert (result.termination, result.alpha) == (Termination.LINE_SEARCH_FAILED, 0)
    assert_array_equal(result.iterate.variables, [3])


def test_it_gives_up_at_its_own_limit_unless_the_whole_budget_is_to_be_run():
    few = SQPSettings(max_linearisations=3)
    program = Program(W[0] ** 4, [1])
    result = solve(program.sqp(settings=few))
    assert result.termination is Termination.SQP_LIMIT
    assert_allclose(result.iterate.variables, [(2 / 3) ** 3], atol=1e-5)

    budget = Budget(8)
    assert program.sqp(settings=few).solve(budget, SolveOptions(0)).termination is Termination.BUDGET
    assert budget.used == 8


def test_an_infeasible_linearisation_ends_the_solve():
    result = solve(Program(W[0] ** 2, [0.1], [W[0] ** 2], [4, 4], bounds=(-3, 3)).sqp())
    assert result.termination is Termination.LOCAL_QP_FAILED
    assert "a0" in result.failure
    assert_array_equal(result.iterate.variables, [0.1])


def test_a_callback_ends_the_solve_and_a_second_solve_resumes_it():
    interrupted, whole = hs7(), hs7()
    solver = interrupted.sqp()
    result = solve(solver, SolveOptions(1e-8, callback=lambda so_far: so_far.residual < 0.5))
    assert result.termination is Termination.CALLBACK
    assert 1e-4 < result.residual < 0.5
    assert solve(solver).termination is Termination.SMALL_RESIDUAL
    solve(whole.sqp())
    assert_allclose(interrupted.visited, whole.visited)


def test_the_iterate_is_the_next_warm_start_until_a_reset():
    program = hs71()
    solver = program.sqp()
    solve(solver)
    program.visited.clear()
    solver.start(program)
    assert solve(solver, SolveOptions(1e-6)).termination is Termination.SMALL_RESIDUAL
    assert len(program.visited) == 1

    solver.reset()
    solver.start(program)
    assert_array_equal(np.concatenate(solver.iterate), [1, 5, 5, 1, 0, 0])


def test_only_the_unknown_part_of_a_warm_start_is_guessed():
    program = hs71()
    solver = program.sqp()
    solver.warm_start(Iterate(np.array([2, np.nan, 3, np.nan]), np.zeros(2)))
    solver.start(program)
    assert_array_equal(solver.iterate.variables, [2, 5, 3, 1])
