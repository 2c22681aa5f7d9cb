"""Faults of the stream as a whole, with the channels that are not used: wrong slots, width or sample format."""

import numpy as np

from .._types import Floats, Ints
from ..formats.samples import as_float
from .health import DEAD_LEVEL
from .report import Report, listed

FIRST_LOOKS_S = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # a stream that is read wrongly is so from the start
LOOK_VALUES, LEAST_ROWS, LONGEST_LOOK_S = 2**14, 512, 0.25
WIDEST = 32  # channels, up to which a wrong count is looked for
PERIODIC = 20.0  # the F statistic of a pattern that repeats with another number of channels
WIDTH_COST = 5.0  # of chi-square, for each channel of a width: chance gives 1
ALTERNATING, MIRRORED = (
    0.9,
    0.3,
)  # the squared steps over two samples against one; the spectrum's likeness to its mirror
LEAST_NOISINESS = 1.5  # the variance of the logarithms. Noise has 4.9; a tone, whose pattern repeats too, has none


class StreamCheck:
    """It copies a few short stretches at fixed places, so what it finds does not depend on the blocks' lengths."""

    def __init__(self, report: Report, sample_rate: float) -> None:
        self._report, self._rate = report, sample_rate
        self.raw = False  # whether the stream came with no header to say how to read it
        self.misread = False
        self._starts = [round(at * sample_rate) for at in FIRST_LOOKS_S]
        self._pieces: list[Floats] = []
        self._ready: list[tuple[int, Floats]] = []  # each with the number of the sample at which it ends

    def take(self, block: Floats, position: int, used: int) -> None:
        """A block of the whole stream, whose first sample has that number. `used` of its channels are microphones."""
        self.raw = self.raw or block.dtype.kind in "iu"
        if not self.raw and block.shape[1] == used:
            return
        rows = min(max(LOOK_VALUES // block.shape[1], LEAST_ROWS), round(LONGEST_LOOK_S * self._rate))
        while self._starts and self._starts[0] < position + len(block):
            first, missing = max(self._starts[0] - position, 0), rows - sum(map(len, self._pieces))
            if self._pieces and self._pieces[0].shape[1] != block.shape[1]:
                self._pieces, missing = [], rows
            self._pieces.append(np.array(as_float(block[first:][:missing])))
            if len(self._pieces[-1]) < missing:
                return
            self._ready.append((position + first + missing, np.concatenate(self._pieces)))
            self._pieces, self._starts = [], self._starts[1:]

    def judge(self, end: int, unused: Ints) -> bool:
        """The stretches that end by this sample. Says whether there were any."""
        due = bool(self._ready) and self._ready[0][0] <= end
        while self._ready and self._ready[0][0] <= end:
            stretch = self._ready.pop(0)[1]
            if np.isfinite(stretch).all() and not self.misread:
                self.misread = self._wrong_format(stretch) or self._wrong_width(stretch)
                self.misread = self.misread or self._wrong_slots(stretch, unused)
        return due

    def _wrong_format(self, stretch: Floats) -> bool:
        """24 bits in the low bytes of 32, read as 32: the negative samples become the largest positive ones."""
        scaled = stretch * 2**7
        wraps = 0 <= scaled.min() <= scaled.max() < 1 and 0.1 < (scaled > 0.9).mean() < 0.9
        if wrong := bool(self.raw and wraps and (scaled < 0.1).mean() > 0.1):
            advice = "the samples look like 24 bits in 32, as arecord's S24_LE has them; use --format s24_32le"
            self._report.say("sample-format", advice)
        return wrong

    def _wrong_width(self, stretch: Floats) -> bool:
        width = stretch.shape[1]
        if true_width := self.raw and width <= WIDEST and (_repeating_width(stretch) or _doubled_width(stretch)):
            self._report.say(
                "channel-count",
                f"the stream seems to have {true_width} interleaved channels, but is read as {width}, so the tracks "
                f"are wrong. Use --stream-channels {true_width}, and name the microphones with --channels",
            )
        return bool(true_width)

    def _wrong_slots(self, stretch: Floats, unused: Ints) -> bool:
        swing, used = np.ptp(stretch, axis=0), self._report.names
        if len(np.unique(stretch[:, swing.argmax()])) <= 8:
            return False
        idle = swing < DEAD_LEVEL * swing[used].max() if swing[used].any() else swing == 0
        silent, sounding = used[idle[used]], unused[~idle[unused]]
        if len(silent) == len(used):
            self._report.say(
                "silence",
                f"all microphones are silent, while the unused {listed(sounding)} carry sound. The device may need its "
                "raw firmware; or else name other channels with --channels",
                silent,
            )
            return False
        # A stream that starts some slots on has as many idle slots at one end as it has lost microphones at the other.
        at_an_end = np.array_equal(silent, used[: len(silent)]) or np.array_equal(
            silent, used[::-1][: len(silent)][::-1]
        )
        if shifted := 0 < len(silent) <= len(sounding) and at_an_end and len(silent) == np.count_nonzero(idle):
            self._report.say(
                "unused-channels",
                f"there is no sound on {listed(silent)}, but there is on the unused {listed(sounding)}. The slots "
                "may be shifted, which would turn every bearing; check --channels",
                silent,
            )
        return bool(shifted)


def _repeating_width(stretch: Floats) -> int:
    """The number of channels that the stream really has, if it is another; else 0.

    Read with a wrong width, each column passes from one microphone to the next in a cycle. The size of its steps then
    repeats with the true width, which no row and no column explains.
    """
    width, squares = stretch.shape[1], np.diff(stretch.astype(float), axis=0) ** 2
    sizes = np.log(squares + 1e-4 * squares.mean() + 1e-30)
    sizes -= sizes.mean(axis=0)
    sizes = (sizes - sizes.mean(axis=1, keepdims=True)).ravel()
    best, best_score, variance = 0, 0.0, sizes.var()
    for other in range(2, max(2 * width, 16) + 1):
        rounds = len(sizes) // other
        explained = (np.ones(rounds) @ sizes[: rounds * other].reshape(rounds, other) / rounds).var()
        chi_square = explained * len(sizes) / max(variance - explained, 1e-9)
        is_noisy = variance - explained > LEAST_NOISINESS * (1 - 1 / width) / 2
        # A divisor of the true width explains less than it, and a multiple no more.
        score = chi_square - WIDTH_COST * other
        if is_noisy and chi_square > PERIODIC * (other - 1) and score > best_score:
            best, best_score = other, score
    return best


def _doubled_width(stretch: Floats) -> int:
    """Twice the width, if that is what the stream really has; else 0.

    Each column then alternates between two microphones. So every second sample is more alike than the next one, and
    the top of the spectrum is a mirror image of its bottom.
    """
    steps = [np.mean((stretch[lag:] - stretch[:-lag]) ** 2) for lag in (1, 2, 3)]
    if len(stretch) < LEAST_ROWS or steps[1] >= ALTERNATING * min(steps[0], steps[2]):
        return 0
    even = stretch[: len(stretch) // 2 * 2]
    spectra = np.fft.rfft((even - even.mean(axis=0)) * np.hanning(len(even))[:, None], axis=0)
    ripple = np.diff(np.log((abs(spectra) ** 2).mean(axis=1) + 1e-30))
    return 2 * stretch.shape[1] * bool(-ripple @ ripple[::-1] > MIRRORED * ripple @ ripple)
