"""A better guess of the next sample's answer than the shifted one.

What happens at a fixed time moves a stage nearer in each sample. But what the end of the horizon causes stays where it
is, so shifting misses it by about the same each time. Near a steady state that is most of the first SQP step.
"""

import numpy as np

from dmpc._arrays import Array, or_infinite
from dmpc._comms import Exchange
from dmpc._nlp import Iterate

MARGIN = 0.7  # a correction is made if the last would have left less than this fraction of the miss


class ShiftCorrection:
    """guess = the shifted answer + by how much the last shifted answer missed this one, if the misses repeat."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self.forget()

    def forget(self) -> None:
        self._shifted: Iterate | None = None
        self._miss: Array | None = None

    def __call__(self, answer: Iterate, shifted: Iterate, scale: Array) -> Iterate | None:
        """At most one reduction, for each sample's answer: the guess, unless it is the shifted answer."""
        last_shifted, self._shifted = self._shifted, shifted
        if last_shifted is None:
            return None
        last_miss, miss = self._miss, answer.variables - last_shifted.variables
        self._miss = miss
        if last_miss is None:
            return None
        errors = (np.abs(error / scale).sum() for error in (miss - last_miss, miss))
        corrected, plain = self._exchange.sum(*map(or_infinite, errors))
        if not corrected < MARGIN * plain:
            return None
        return Iterate(shifted.variables + miss, shifted.multipliers + answer.multipliers - last_shifted.multipliers)
