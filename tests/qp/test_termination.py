import math

import numpy as np
import pytest

from dmpc import Stop
from dmpc._comms import Exchange
from dmpc._qp import Budget, IterateSize, measure_iterate, narrowest_range


@pytest.mark.parametrize(
    ("stop", "limit", "deadline"),
    [
        (Stop(), 500, math.inf),
        (Stop(iterations=7), 7, math.inf),
        (Stop(seconds=2), math.inf, 12),
        (Stop(iterations=900, seconds=2), 900, 12),
    ],
)
def test_the_methods_cap_holds_only_where_there_is_no_budget(stop, limit, deadline):
    budget = Budget.of(stop, iteration_cap=500, began=10)
    assert (budget.limit, budget.deadline, budget.used, budget.is_spent) == (limit, deadline, 0, False)


def test_a_budget_is_spent_by_iterations_or_by_time():
    counted, timed = Budget(2), Budget(math.inf)
    counted.residuals.append(1.0)
    assert not counted.is_spent
    counted.residuals.append(0.5)
    timed.is_late = True
    assert counted.is_spent
    assert timed.is_spent


@pytest.mark.parametrize(
    ("z", "narrowest", "initial", "expected"),
    [
        pytest.param([-2, 50], math.inf, 0, (2, 50, 50), id="the priority variable"),
        pytest.param([-2, 50], 0.5, 0, (0.5, 50, 50), id="a narrow range"),
        pytest.param([0, 50], math.inf, 0, (0.05, 50, 50), id="a priority variable of zero"),
        pytest.param([0, 0], math.inf, 50, (5e-5, 0.05, 50), id="an answer of zero"),
    ],
)
def test_what_a_tolerance_is_relative_to(z, narrowest, initial, expected):
    size = measure_iterate(Exchange(["a"]), np.array(z, dtype=float), np.array([True, False]), narrowest, initial)
    assert tuple(size) == pytest.approx(expected)


def test_a_threshold_never_goes_below_rounding():
    size = IterateSize(reference=2, magnitude=1e6)
    assert size.threshold(1e-3) == pytest.approx(2e-3)
    assert size.threshold(0) == pytest.approx(1e-7)


@pytest.mark.parametrize(("magnitude", "factor"), [(0, 1), (1e3, 1), (1e5, 1e-2), (1e12, 1e-4)])
def test_signals_far_from_zero_need_more_digits(magnitude, factor):
    assert IterateSize(1, magnitude).local_tolerance_factor == pytest.approx(factor)


def test_the_narrowest_range_leaves_out_fixed_variables():
    assert narrowest_range(np.array([1, 0, -np.inf, -2]), np.array([1, 3, 0, 2])) == 3
    assert narrowest_range(np.zeros(0), np.zeros(0)) == math.inf
