"""Audio that is held back: to make up for channels that are late, or to wait a little for its poses."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Floats, Ints
from ..errors import InputError
from ..io.read.samples import as_float, beside

HALF_TAPS = 16  # of the windowed sinc that shifts by a part of a sample
WHOLE = 0.02  # of a sample: a delay that is this near to a whole number is taken as one


def microphone_delays(given: Mapping[int, float], stated_s: Sequence[float], columns: Ints, rate: float) -> Floats:
    """In samples. The user's are `given` by the stream's channels, and win over a geometry file's, by microphone."""
    if strays := set(given) - set(columns.tolist()):
        raise InputError(f"a delay is given for channel {min(strays)}, which is not one of the microphones")
    stated = np.multiply(stated_s or np.zeros(len(columns)), rate)
    return np.array([given.get(column, own) for column, own in zip(columns.tolist(), stated)])


class Aligner:
    """Sample n of a channel that is d samples late becomes what the stream has at n + d. So the output lags."""

    def __init__(self, delays: Floats) -> None:
        self._groups: list[tuple[Floats, int, Floats]] = []  # channels, the offset of their first tap, and the taps
        for delay in np.unique(delays).tolist():
            first, taps = round(delay), np.ones(1)
            if abs(delay - first) > WHOLE:
                first = math.floor(delay) - HALF_TAPS + 1
                offsets = first + np.arange(2 * HALF_TAPS) - delay
                taps = np.sinc(offsets) * np.cos(np.pi / 2 * offsets / HALF_TAPS) ** 2
            self._groups.append((np.flatnonzero(delays == delay), first, taps.astype(np.float32)))
        self._back = max(0, *(-first for _, first, _ in self._groups))
        self.lag = max(0, *(first + len(taps) - 1 for _, first, taps in self._groups))
        self._held: Floats | None = None

    def push(self, block: Floats) -> Floats:
        block = as_float(block)
        if not len(block):
            return block
        held = np.repeat(block[:1], self._back, axis=0) if self._held is None else beside(self._held, block)
        samples = np.concatenate([held, block])
        count = max(len(samples) - self._back - self.lag, 0)
        aligned, self._held = np.empty_like(samples[:count]), samples[count:].copy()
        with np.errstate(all="ignore"):
            for channels, first, taps in self._groups:
                own = samples[self._back + first :, channels]
                aligned[:, channels] = sum(tap * own[index : index + count] for index, tap in enumerate(taps.tolist()))
        return aligned

    def drain(self) -> Floats:
        """What is still held, at the end of the audio or before a gap. The late channels repeat their last sample."""
        if self._held is None:
            return np.zeros((0, 0), np.float32)
        rest = self.push(np.repeat(self._held[-1:], self.lag, axis=0))
        self._held = None
        return rest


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
