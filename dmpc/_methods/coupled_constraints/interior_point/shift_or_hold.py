"""Whether the last sample's active set should be shifted by a stage at all.

A limit that is reached at a fixed time moves a stage nearer in each sample. But one that is reached only because the
horizon ends stays at that end, and shifting would spoil a guess that was nearly right.
"""

import numpy as np

from dmpc._arrays import Array, Indices, Mask, or_infinite
from dmpc._comms import Exchange

MARGIN = 0.7  # holding is chosen once it has missed by less than this fraction of what shifting missed by


class ShiftOrHold:
    """Judges by which of the two would have come nearer to the last multipliers of the inequalities."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._earlier: Array | None = None

    def forget(self) -> None:
        self._earlier = None

    def should_hold(self, y: Array, successors: Indices, is_inequality: Mask) -> bool:
        """At most one reduction. Call it with each sample's multipliers."""
        earlier, self._earlier = self._earlier, y
        if earlier is None:
            return False
        held, shifted = self._exchange.sum(
            or_infinite(np.abs(y - earlier).sum(where=is_inequality)),
            or_infinite(np.abs(y - earlier.take(successors)).sum(where=is_inequality)),
        )
        return held < MARGIN * shifted
