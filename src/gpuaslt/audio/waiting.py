"""Audio that waits a little for its poses."""

import numpy as np

from .._types import Floats
from ..formats.samples import as_float, beside

LONGEST_WAIT_S = 0.25  # of newer audio


class WaitingAudio:
    def __init__(self, sample_rate: float) -> None:
        self._rate, self._held = sample_rate, list[Floats]()

    def __len__(self) -> int:
        return sum(map(len, self._held))

    def push(self, block: Floats, end_s: float, posed_s: float) -> Floats:
        """Take a block that ends at one time, while the poses end at the other. Gives what need wait no longer."""
        pieces, waiting = (
            [*(beside(one, block) for one in self._held), block],
            round(np.clip(end_s - posed_s, 0, LONGEST_WAIT_S) * self._rate),
        )
        self._held = []
        while pieces and waiting:
            piece = pieces.pop()
            ready = max(len(piece) - waiting, 0)
            self._held.insert(0, as_float(piece[ready:]).copy())  # a copy, since the caller may fill the block anew
            waiting -= len(piece) - ready
            pieces += [piece[:ready]] * bool(ready)
        self._held = [piece for piece in self._held if len(piece)]
        return _joined(pieces)

    def drain(self) -> Floats:
        pieces, self._held = self._held, []
        return _joined(pieces)


def _joined(pieces: list[Floats]) -> Floats:
    return pieces[0] if len(pieces) == 1 else np.concatenate(list(map(as_float, pieces)) or [np.zeros((0, 0))])
