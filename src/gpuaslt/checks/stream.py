"""Faults of the stream as a whole, with the channels that are not used: wrong slots, width or sample format."""

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import Analysis
from ..audio.per_stream import forget
from ..audio.ring import Chunk
from ..errors import option_named
from ..io.read.samples import as_float, by_channel
from ..limits import LARGEST_SAMPLE
from .health import DEAD_LEVEL
from .report import Report, Reports, listed

FIRST_LOOKS_S = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)  # a stream that is read wrongly is so from the start
LOOK_VALUES, LEAST_ROWS, LONGEST_LOOK_S = 2**14, 512, 0.25
WIDEST = 32  # channels, up to which a wrong count is looked for
PERIODIC = 20.0  # the F statistic of a pattern that repeats with another number of channels
WIDTH_COST = 5.0  # of chi-square, for each channel of a width: chance gives 1
ALTERNATING = 0.9  # the squared steps over two samples, against those over one
MIRRORED = 0.3  # the spectrum's likeness to its mirror image
LEAST_NOISINESS = 1.5  # the variance of the logarithms. Noise has 4.9; a tone, whose pattern repeats too, has none


class StreamChecks:
    """One array for all streams has one layout. So of its streams only one is watched, and those with other faults."""

    def __init__(self, reports: Reports, sample_rate: float) -> None:
        self._reports, self._rate, self._watched = reports, sample_rate, dict[int, StreamCheck]()
        self._last_start, self._any_misread = round(FIRST_LOOKS_S[-1] * sample_rate), False
        self._is_done = np.zeros(reports.streams, bool)
        self.raw = np.zeros(reports.streams, bool)  # whether it came with no header to say how to read it

    def restart(self, streams: Ints) -> None:
        self._is_done[streams] = self.raw[streams] = False
        forget(streams, self._watched)

    def pass_over(self, streams: Ints) -> None:
        """Another stream shows whether they are read rightly."""
        self._is_done[streams] = True

    def take(self, stream: int, block: Floats, position: int, unused: Ints) -> None:
        """A block of the whole stream, whose first sample has that number."""
        if self._is_done[stream] or not isinstance(block, np.ndarray):
            return
        self.raw[stream] |= block.dtype.kind in "iu"
        if stream not in self._watched and (self.raw[stream] or len(unused)):
            self._watched[stream] = StreamCheck(self._reports.of(stream), self._rate, position)
        if stream in self._watched:
            self._watched[stream].take(block, position, bool(self.raw[stream]), unused)
        self._is_done[stream] = position > 2 * self._last_start

    def take_all(self, blocks: Floats, positions: Ints, unused: Ints) -> None:
        if len(young := (~self._is_done).nonzero()[0]):
            chosen = young if self._any_misread else {young[0], *young[self._reports.have_spoken[young]]}
            for stream in map(int, chosen):
                self.take(stream, blocks[stream], int(positions[stream]), unused)
            self._is_done |= positions > 2 * self._last_start

    def judge(self, chunk: Chunk, analysis: Analysis, lead: int) -> list[tuple[int, int]]:
        """The streams that turn out to be misread in this chunk, each with the number of the frame."""
        misread = []
        for stream, check in list(self._watched.items()):
            first = int(chunk.first_frame[stream])
            for number in range(first, first + chunk.frames[stream]) if check.has_a_stretch else ():
                self._reports.at(stream, number)
                if check.judge(number * analysis.step + analysis.span - lead):
                    misread.append((stream, number))
                    self._any_misread = True
            if check.is_over:
                self._is_done[stream] = True
                del self._watched[stream]
        return misread


class StreamCheck:
    """It copies a few short stretches at fixed places, so what it finds does not depend on the blocks' lengths."""

    def __init__(self, report: Report, sample_rate: float, position: int) -> None:
        self._report, self._rate, self.raw = report, sample_rate, False
        self._starts = [start for at in FIRST_LOOKS_S if (start := round(at * sample_rate)) >= position]
        self._pieces: list[Floats] = []
        self._ready: list[tuple[int, Floats, Ints]] = []  # each between the number of its end and the unused channels

    @property
    def has_a_stretch(self) -> bool:
        return bool(self._ready)

    @property
    def is_over(self) -> bool:
        return not (self._starts or self._ready)

    def take(self, block: Floats, position: int, raw: bool, unused: Ints) -> None:
        self.raw, rows = raw, min(max(LOOK_VALUES // block.shape[1], LEAST_ROWS), round(LONGEST_LOOK_S * self._rate))
        while self._starts and self._starts[0] < position + len(block):
            first, missing = max(self._starts[0] - position, 0), rows - sum(map(len, self._pieces))
            if self._pieces and self._pieces[0].shape[1] != block.shape[1]:
                self._pieces, missing = [], rows
            self._pieces.append(np.array(as_float(block[first:][:missing])))
            if len(self._pieces[-1]) < missing:
                return
            self._ready.append((position + first + missing, np.concatenate(self._pieces), unused))
            self._pieces, self._starts = [], self._starts[1:]

    def judge(self, end: int) -> bool:
        """The stretches that end by this sample. Says whether one is misread, which ends the check."""
        while self._ready and self._ready[0][0] <= end:
            _, stretch, unused = self._ready.pop(0)
            if not abs(stretch).max() < LARGEST_SAMPLE:
                continue
            if self._wrong_format(stretch) or self._wrong_width(stretch) or self._wrong_slots(stretch, unused):
                self._starts, self._ready = [], []
                return True
        return False

    def _wrong_format(self, stretch: Floats) -> bool:
        """24 bits in the low bytes of 32, read as 32: the negative samples become the largest positive ones."""
        scaled = stretch * 2**7
        wraps = 0 <= scaled.min() <= scaled.max() < 1 and 0.1 < (scaled > 0.9).mean() < 0.9
        if wrong := bool(self.raw and wraps and (scaled < 0.1).mean() > 0.1):
            cure = option_named("format", "s24_32le")
            advice = f"the samples look like 24 bits in 32, as arecord's S24_LE has them; use {cure}"
            self._report.say("sample-format", advice)
        return wrong

    def _wrong_width(self, stretch: Floats) -> bool:
        width = stretch.shape[1]
        if true_width := self.raw and width <= WIDEST and (_repeating_width(stretch) or _doubled_width(stretch)):
            self._report.say(
                "channel-count",
                f"the stream seems to have {true_width} interleaved channels, but is read as {width}, so the tracks "
                f"are wrong. Use {option_named('stream_channels', true_width)}, "
                f"and name the microphones with {option_named('channels')}",
            )
        return bool(true_width)

    def _wrong_slots(self, stretch: Floats, unused: Ints) -> bool:
        if not len(unused):
            return False
        swing, used = np.ptp(by_channel(stretch), axis=1), self._report.names
        if len(np.unique(stretch[:, swing.argmax()])) <= 8:
            return False
        idle = swing < DEAD_LEVEL * swing[used].max() if swing[used].any() else swing == 0
        silent, sounding = used[idle[used]], unused[~idle[unused]]
        if len(silent) == len(used):
            self._report.say(
                "silence",
                f"all microphones are silent, while the unused {listed(sounding)} carry sound. The device may need its "
                f"raw firmware; or else name other channels with {option_named('channels')}",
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
                f"may be shifted, which would turn every bearing; check {option_named('channels')}",
                silent,
            )
        return bool(shifted)


def _repeating_width(stretch: Floats) -> int:
    """The number of channels that the stream really has, if it is another; else 0.

    Read with a wrong width, each column passes from one microphone to the next in a cycle. The size of its steps then
    repeats with the true width, which no row and no column explains.
    """
    width, squares = stretch.shape[1], np.diff(np.ascontiguousarray(stretch.T)) ** 2
    sizes = np.log(squares + np.float32(1e-4 * squares.mean() + 1e-30))
    sizes -= sizes.mean(axis=1, keepdims=True)
    sizes = (sizes - sizes.mean(axis=0)).T.ravel()
    best, best_score, variance, ones = 0, 0.0, float(sizes @ sizes) / len(sizes), np.ones(len(sizes), np.float32)
    for other in range(2, max(2 * width, 16) + 1):
        rounds = len(sizes) // other
        means = ones[:rounds] @ sizes[: rounds * other].reshape(rounds, other) / rounds
        explained = float(means @ means) / other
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
