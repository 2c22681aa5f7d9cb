"""Runs of frames, of one stream or of many, that the device decides by itself: one submission, and one read."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._types import Floats, Voice
from ..audio.framing import IN_PLACE, Run, typed_like
from ..devices.sequence import ON_THE_DEVICE
from ..findings import Column, FindingsTable
from .constants import Fixed
from .decision_records import Cue, Outcome
from .records import dtype_of
from .runners import CALLS, KernelRunner

NO_FRAME = Cue(0, 0, 0, 0, 0, 0.0, 0.0, 0.0, 0, 0)
_ROWS, _ENTRIES = np.arange(2 * Fixed.MOST_ENTRIES), np.arange(Fixed.MOST_ENTRIES)
_FIRST_FOUND = dtype_of(Outcome).fields["found"][1] // 4  # type: ignore[index]
_FOUND = slice(_FIRST_FOUND, _FIRST_FOUND + len(_ROWS) * Column.COUNT)  # among an outcome's words


class Decided(NamedTuple):
    """One stream's run."""

    table: FindingsTable
    outcomes: Floats  # (frames,) of Outcome

    def looks(self) -> Iterator[tuple[Floats, Floats]]:
        """At the tracks that were reviewed: each one's place, and its pairs' peaks."""
        for outcome in self.outcomes[self.outcomes["was_reviewed"] != 0]:
            yield outcome["reviewed_point"].astype(float), outcome["peak_delays"]


class Submissions:
    """Streams `queue` their runs. The first to `submit` does so for all, and the first to `take` reads for all."""

    def __init__(self, runner: KernelRunner, with_voices: bool) -> None:
        self.runner, self._with_voices = runner, with_voices
        self._cues, self._decided = dict[int, list[Cue]](), dict[int, Decided]()
        self._counts: dict[int, int] = {}  # of each stream's frames that were submitted, and are not yet read
        self._buffer = self._packed = self._places = 0
        self._has_borrowed = False

    def place_for(self, run: Run, is_packed: bool) -> tuple[int, int]:
        """Where on the device the run's audio begins, and the place in the ring of its first outcome."""
        first_place, self._places = self._places + 1, self._places + run.frames
        if run.buffer == IN_PLACE:
            self._buffer, self._has_borrowed = 0, True
            self.runner.lend(run.samples)
            return 0, first_place
        if not is_packed:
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

    def abandon(self) -> None:
        """Forget all that is queued or not yet taken."""
        self._cues, self._decided, self._counts, self._packed, self._places = {}, {}, {}, 0, 0
        if self._has_borrowed:
            self.runner.lend(None)
            self._has_borrowed = False

    def take(self, stream: int) -> Decided:
        if self._counts:
            runner, counts, self._counts = self.runner, self._counts, {}
            outcomes = runner.backend.download(runner.arrays["ring"][: sum(counts.values())])
            if self._has_borrowed:  # the caller may want to free or resize its block
                runner.lend(None)
                self._has_borrowed = False
            self._decided = dict(zip(counts, _decided(outcomes, list(counts.values()), self._with_voices)))
        return self._decided.pop(stream)


def _decided(outcomes: Floats, frame_counts: list[int], with_voices: bool) -> Iterator[Decided]:
    """For each stream, whose frames follow each other in the ring."""
    tallies = outcomes["tally"].tolist()
    row_counts = [detections + tracks for detections, tracks, _, _ in tallies]
    # As plain words, which NumPy picks out several times faster than records.
    every_row = outcomes.view(np.int32).reshape(len(outcomes), -1)[:, _FOUND].reshape(len(outcomes), len(_ROWS), -1)
    words = every_row[np.greater.outer(row_counts, _ROWS)]
    rows = np.empty(words.shape)
    rows[:, : Column.WHOLE_NUMBERS] = words[:, : Column.WHOLE_NUMBERS]
    rows[:, Column.WHOLE_NUMBERS :] = words[:, Column.WHOLE_NUMBERS :].view(np.float32)
    voices = _voices(outcomes) if with_voices else []
    first_frame = first_row = 0
    for count in frame_counts:
        frames = slice(first_frame, first_frame + count)
        end_row = first_row + sum(row_counts[frames])
        yield Decided(FindingsTable(rows[first_row:end_row], tallies[frames], voices[frames]), outcomes[frames])
        first_frame, first_row = frames.stop, end_row


def _voices(outcomes: Floats) -> list[list[Voice]]:
    entries = outcomes["entries"][np.greater.outer(outcomes["entry_count"], _ENTRIES)].tolist()
    voices = (
        Voice(key, max(id_, 0), point, speed, silent_s, bool(id_), source)
        for key, id_, source, silent_s, speed, point in entries
    )
    return [list(islice(voices, count)) for count in outcomes["entry_count"].tolist()]
