"""Whether a warm start should be shifted by a stage at all.

What happens at a fixed time moves a stage nearer in each sample. But what the end of the horizon causes stays where
it is, and near a steady state that is all there is to a plan. Shifting then spoils a warm start that was nearly right.
"""

import numpy as np

from dmpc._arrays import Array, Indices, Mask, or_infinite
from dmpc._comms import Exchange

MARGIN = 0.7  # holding is chosen once it has missed by less than this fraction of what shifting missed by


class ShiftOrHold:
    """Judges by which of the two would have come nearer to the last answer."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._earlier: Array | None = None

    def forget(self) -> None:
        self._earlier = None

    def should_hold(self, answer: Array, successors: Indices, weights: Array | Mask) -> bool:
        """At most one reduction. Call it with each sample's answer; `weights` say how much each entry counts."""
        earlier, self._earlier = self._earlier, answer
        if earlier is None:
            return False
        misses = (np.abs(answer - guess) @ weights for guess in (earlier, earlier.take(successors)))
        held, shifted = self._exchange.sum(*map(or_infinite, misses))
        return held < MARGIN * shifted
