"""The guess of the next sample's answer."""

import numpy as np
from numpy.testing import assert_allclose

from dmpc._comms import Exchange
from dmpc._nlp import Iterate
from dmpc._shooting.shift_correction import ShiftCorrection

STAGES = np.arange(8.0)


def guesses(answers):
    correction = ShiftCorrection(Exchange("a"))
    for answer in answers:
        shifted = np.append(answer[1:], answer[-1])
        yield correction(Iterate(answer, -answer), Iterate(shifted, -shifted), np.ones(len(answer)))


def test_what_the_end_of_the_horizon_causes_is_kept_there():
    answers = [0.1 * (STAGES + t) + 2 ** (STAGES - 7) for t in range(4)]
    *first, guess = guesses(answers[:3])
    assert first == [None, None]
    assert_allclose(guess.variables, answers[3])
    assert_allclose(guess.multipliers, -answers[3])


def test_disturbances_are_not_carried_on():
    rng = np.random.default_rng(0)
    state, answers = 0.0, []
    for sign in (1, -1) * 5:
        state = 0.5 * state + sign * rng.uniform(0.5, 1)
        answers.append(state * 0.5**STAGES)
    assert list(guesses(answers)) == [None] * 10
