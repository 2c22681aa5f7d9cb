"""Runs of frames, of one stream or of many, that the device decides by itself: one submission, and one read."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._types import Estimate, Floats, Observation, Voice
from ..audio.framing import Run, typed_like
from ..devices.sequence import ON_THE_DEVICE
from ..pipeline import Findings
from .constants import Fixed
from .decision_records import Cue
from .records import dtype_of
from .runners import CALLS, KernelRunner

NO_FRAME = Cue(0, 0, 0, 0, 0, 0.0, 0.0, 0.0, 0, 0)
_ENTRIES = np.arange(Fixed.MOST_ENTRIES)
_Entry = tuple[int, int, int, float, float, float, Floats, Floats, Floats]  # the fields of Told


class Decided(NamedTuple):
    """One frame."""

    observations: list[Observation]
    entries: list[_Entry]
    is_bad: int
    withholds: int
    look: tuple[Floats, Floats] | None  # at a track that was reviewed: its place, and its pairs' peaks

    def findings(self) -> Findings:
        """The surest track is the first."""
        tracks = sorted([one for one in self.entries if one[1] > 0], key=lambda one: -one[3])
        estimates = [
            Estimate(id_, point, velocity, covariance, silent_s <= Fixed.ACTIVE_S, source, power)
            for _, id_, source, _, silent_s, power, point, velocity, covariance in tracks
        ]
        return Findings(self.observations, estimates)

    def voices(self) -> list[Voice]:
        return [
            Voice(key, max(id_, 0), point, math.hypot(*velocity), silent_s, bool(id_), source)
            for key, id_, source, _, silent_s, _, point, velocity, _ in self.entries
        ]


class Submissions:
    """Streams `queue` their runs. The first to `submit` does so for all, and the first to `take` reads for all."""

    def __init__(self, runner: KernelRunner) -> None:
        self.runner, self._cues, self._decided = runner, dict[int, list[Cue]](), dict[int, list[Decided]]()
        self._counts: dict[int, int] = {}  # of each stream's frames that were submitted, and are not yet read
        self._buffer = self._packed = self._places = 0

    def place_for(self, run: Run, frames: int, is_framed_in_place: bool) -> tuple[int, int]:
        """Where on the device the run's audio begins, and the place in the ring of its first outcome."""
        first_place, self._places = self._places + 1, self._places + frames
        if is_framed_in_place:
            self._buffer = run.buffer
            return run.first_sample, first_place
        each = 4 // run.samples.itemsize  # of the run's samples, in the room of one of floats
        first_sample, self._packed = self._packed * each, self._packed + -(-len(run.samples) // each)
        typed_like(self.runner.buffers[0], run.samples)[first_sample : first_sample + len(run.samples)] = run.samples
        return first_sample, first_place

    def queue(self, stream: int, cues: list[Cue]) -> None:
        self._cues[stream] = cues

    def submit(self) -> None:
        if not self._cues:
            return
        runner, queued, self._cues = self.runner, self._cues, {}
        self._counts = {stream: len(cues) for stream, cues in queued.items()}
        frames, streams = range(max(self._counts.values())), range(min(queued), max(queued) + 1)
        rows = [NO_FRAME] * (len(frames) * runner.streams)
        for stream, cues in queued.items():
            rows[stream : stream + len(cues) * runner.streams : runner.streams] = cues
        runner.backend.upload(runner.arrays["cue"], np.array(rows, dtype_of(Cue)))
        if self._packed:
            runner.staging[0].send(self._packed)
        runner.staging[self._buffer].follow()
        self.launch(range(len(CALLS)), frames, streams)
        runner.backend.start()
        self._packed = self._places = 0

    def launch(self, stages: range, frames: range, streams: range) -> None:
        self.runner.sequences[self._buffer].run(ON_THE_DEVICE, stages, frames, streams)

    def take(self, stream: int) -> list[Decided]:
        if self._counts:
            runner, counts, self._counts = self.runner, self._counts, {}
            outcomes = runner.backend.download(runner.arrays["ring"][: sum(counts.values())])
            decided = _decided(outcomes, runner.model.sizes.pair_count)
            self._decided = {own: list(islice(decided, count)) for own, count in counts.items()}
        return self._decided.pop(stream)


def _decided(outcomes: Floats, pair_count: int) -> Iterator[Decided]:
    """All frames' records are turned into Python's values at once, which is far quicker than a frame at a time."""
    detection_counts, entry_counts = outcomes["detection_count"], outcomes["entry_count"]
    heard = outcomes["detections"][detection_counts[:, None] > _ENTRIES]
    told = outcomes["entries"][entry_counts[:, None] > _ENTRIES]
    observations = (
        Observation(point, covariance, coherence, significance, None, 0.0)
        for point, covariance, coherence, significance in zip(*_columns(heard))
    )
    entries = zip(*_columns(told))
    flags = (outcomes[name].tolist() for name in ("is_bad", "withholds", "was_reviewed"))
    for place, (detections, count, is_bad, withholds, was_reviewed) in enumerate(
        zip(detection_counts.tolist(), entry_counts.tolist(), *flags)
    ):
        look = None
        if was_reviewed:
            look = outcomes["reviewed_point"][place].astype(float), outcomes["peak_delays"][place, :pair_count]
        yield Decided(list(islice(observations, detections)), list(islice(entries, count)), is_bad, withholds, look)


def _columns(records: Floats) -> list[Floats]:
    columns = (records[name] for name in records.dtype.names or ())
    return [column.tolist() if column.ndim == 1 else column.astype(float) for column in columns]
