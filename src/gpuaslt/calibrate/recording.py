"""A recording and a plan, through the calibration."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import plan_analysis
from ..audio.channels import ChannelMap
from ..checks.health import find_invalid
from ..checks.report import Report
from ..errors import InputError
from ..geometry.array import MicArray, spacings
from ..geometry.box import Box
from ..geometry.shape import aperture_m
from ..geometry.space import Volume
from ..io.read.recording import Recording
from ..io.read.samples import as_float, without_invalid
from .fit import Calibration, calibrate
from .model import choose_links, find_boards
from .utterances import find_utterances

PAIRS, PAIRS_EACH = 500, 8  # all of them up to 32 microphones; and beyond, at least this many for each
MOST_UTTERANCES = 120  # spread over the recording. More add time, and little else.
MOST_BOARDS = 256  # the solver's matrix grows with their square
AROUND_M = 3.0  # the talker's reach around the array, where no region is given


def calibrate_recording(
    recording: Recording,
    array: MicArray,
    region: Box | None,
    channels: Sequence[int] | None,
    speed_of_sound: float,
    single: bool,
    advance: Callable[[float], None],
) -> Calibration:
    """With `single`, each microphone moves by itself. `advance` is told the share of the work that is done."""
    plan, columns = array.positions, ChannelMap(array, channels, ()).columns(recording.channels)
    boards = np.arange(len(plan)) if single else _boards(plan)
    if len(plan) < 4 or boards.max() >= MOST_BOARDS:
        raise InputError(f"calibration needs 4 microphones at least, and takes {MOST_BOARDS} boards at most")
    volume = Volume(region or Box(plan.min(axis=0) - AROUND_M, plan.max(axis=0) + AROUND_M))
    analysis = plan_analysis(plan, False, recording.sample_rate, speed_of_sound, core=True)
    pairs = choose_links(plan, boards, max(PAIRS, PAIRS_EACH * len(plan)))
    report = Report(len(plan))
    report.names = columns

    def blocks() -> Iterator[Floats]:
        done = 0
        for block in recording.blocks(2**14):
            find_invalid(samples := as_float(block[:, columns]), report)
            yield without_invalid(samples)
            advance(0.5 * (done := done + len(block)) / (recording.samples or np.inf))

    heard = list(find_utterances(blocks(), analysis, pairs, 1.1 * aperture_m(plan) + 0.1))
    report.take(0)
    heard = heard[:: -(-len(heard) // MOST_UTTERANCES) or 1]
    return calibrate(plan, boards, volume, pairs, heard, lambda share: advance(0.5 + share / 2))


def _boards(plan: Floats) -> Ints:
    """Microphones that lie close together. Just two may do so by chance, unless others lie the same distance apart."""
    boards, apart = find_boards(plan), spacings(plan)
    twos = [np.flatnonzero(boards == board) for board in np.flatnonzero(np.bincount(boards) == 2)]
    gaps = np.array([apart[first, second] for first, second in twos])
    for (_, second), gap in zip(twos, gaps):
        if np.count_nonzero(abs(gaps - gap) < 0.002) == 1:
            boards[second] = boards.max() + 1
    return boards
