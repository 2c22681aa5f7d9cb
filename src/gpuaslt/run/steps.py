"""A recording as steps: a generator that gives blocks and takes their frames, so that many can run side by side."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..engine.instrumented import InstrumentedEngine
from ..errors import InputError
from ..io.read.recording import Recording
from ..results.columns import Columns, FrameTable
from ..results.frames import Fault, Frame

Reopen = Callable[[], AbstractContextManager[Recording]]


@dataclass(slots=True)
class Part:
    """One stream's frames in some tables."""

    tables: list[FrameTable]
    stream: int

    def frames(self) -> list[Frame]:
        return [frame for table in self.tables for frame in table.frames_of(self.stream)]

    def warnings(self) -> list[Fault]:
        own = (
            faults for one in self.tables for frame, faults in one.warnings.items() if one.streams[frame] == self.stream
        )
        return [fault for faults in own for fault in faults]


class Made(Part):
    """Frames that have been made already."""

    def __init__(self, frames: list[Frame]) -> None:
        super().__init__([], 0)
        self._frames = frames

    def frames(self) -> list[Frame]:
        return self._frames

    def warnings(self) -> list[Fault]:
        return [fault for frame in self._frames for fault in frame.warnings]


# It gives a block, or None for the flush, and takes their frames. Between those, it gives the frames that are results.
Steps = Generator[Floats | Part | None, Any, None]


def one_pass(engine: InstrumentedEngine, recording: Recording, progress: Callable[[float], None]) -> Steps:
    """`progress` is told how many seconds are done. The very last frame says what was missing of the recording."""
    for block in blocks_for(engine, recording):
        yield (yield block)
        progress(engine.received / recording.sample_rate)
    last = yield None
    if recording.losses:
        last = Made(last.frames() or [engine.closing_frame()])
        last.frames()[-1].warnings.extend(Fault("cut-short", (), loss) for loss in recording.losses)
    yield last


def taking(steps: Steps, take: Callable[[Part], Any]) -> Steps:
    """The same steps, whose results go to `take`. If that gives a Part, it is a result in their place."""
    answer = None
    with closing(steps), suppress(StopIteration):
        while True:
            if not isinstance(step := steps.send(answer), Part):
                answer = yield step
            elif isinstance(changed := take(step), Part):
                yield changed


def through(engine: InstrumentedEngine, steps: Steps) -> Iterator[Part]:
    """The results, from an engine that has no other stream."""
    answer = None
    with closing(steps), suppress(StopIteration):
        while True:
            if isinstance(step := steps.send(answer), Part):
                yield step
            else:
                answer = Made(engine.flush() if step is None else engine.process(step))


def blocks_for(engine: InstrumentedEngine, recording: Recording) -> Iterator[Floats]:
    """A block holds a few chunks of frames, so that each overlaps the work on the one before."""
    engine.expect(recording.channels, recording.raw, recording.samples)
    position, gaps = 0, deque(recording.gaps)
    for block in recording.blocks(max(4 * engine.chunk_samples, 2048)):
        while gaps and gaps[0].start < position + len(block):
            first, end = max(gaps[0].start - position, 0), min(gaps[0].stop - position, len(block))
            yield block[:first]
            engine.skip(end - first)
            block, position = block[end:], position + end
            if position < gaps[0].stop:
                break
            gaps.popleft()
        position += len(block)
        yield block
    if not position:
        raise InputError("the audio holds no samples")


def columns_of(
    parts: Sequence[tuple[int, Part]],
    of_a_table: Callable[[FrameTable, Ints], Columns],
    of_frames: Callable[[list[Frame], int], Columns],
) -> list[Columns]:
    """Of parts that each have a recording's number. A table is gone through once, for all the streams in it."""
    shared: dict[int, tuple[list[FrameTable], dict[int, int]]] = {}  # with each stream's recording
    for number, part in parts:
        shared.setdefault(id(part.tables), (part.tables, {}))[1][part.stream] = number
    found = [of_frames(part.frames(), number) for number, part in parts if isinstance(part, Made)]
    for tables, recordings in shared.values():
        numbers = np.full(max([*recordings, *(one.streams[-1] for one in tables)]) + 1, -1)
        numbers[list(recordings)] = list(recordings.values())
        for columns in (of_a_table(table, numbers[table.streams]) for table in tables):
            kept = columns["number"] >= 0
            found.append(columns if kept.all() else {name: values[kept] for name, values in columns.items()})
    return found
