"""Many recordings in the same launches. As one ends, the next takes its stream. One that fails harms no other."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from .._types import Floats
from ..devices.host import usable_cores
from ..errors import InputError, OutputError, TooManyStreamsError
from ..formats.recording import Recording
from ..geometry.array import for_channels
from ..group import InstrumentedGroup
from ..instrumented import InstrumentedEngine
from ..results import Frame
from .settings import EngineSettings
from .tracking import Reopen

Steps = Generator[Floats, list[Frame], None]  # gives each block, and takes its frames
Follow = Callable[[int, Recording, InstrumentedEngine], Steps]  # is told the recording's number
MOST_GROUPS = 4  # of different sample rates, beyond which those that are idle are closed


@dataclass
class _Stream:
    number: int  # of its recording
    steps: Steps
    files: ExitStack
    frames: Any = None  # of its last block


class _Streams:
    """A group, and what each of its streams is following."""

    def __init__(self, settings: EngineSettings, sample_rate: float, count: int) -> None:
        try:
            self.group: InstrumentedGroup = settings.group(sample_rate, count)
        except TooManyStreamsError as error:
            self.group = settings.group(sample_rate, max(error.fitting // 2, 1))
        self.busy: dict[int, _Stream] = {}
        self._used: set[int] = set()

    def free_stream(self) -> int | None:
        stream = next((one for one in range(len(self.group.engines)) if one not in self.busy), None)
        if stream is not None:
            if stream in self._used:
                self.group.restart(stream)
            self._used.add(stream)
        return stream

    def advance(self) -> Iterator[tuple[int, InputError | OutputError]]:
        """By one block each. Gives the failures."""
        blocks: list[Floats | None] = [None] * len(self.group.engines)
        for stream, one in list(self.busy.items()):
            try:
                blocks[stream] = one.steps.send(one.frames)
            except (StopIteration, InputError, OutputError) as end:
                self.busy.pop(stream).files.close()
                if not isinstance(end, StopIteration):
                    yield one.number, end
        for stream, frames in enumerate(self.group.process(blocks)):
            if stream in self.busy:
                self.busy[stream].frames = frames

    def close(self) -> None:
        with self.group:
            for one in self.busy.values():
                one.files.close()


def side_by_side(
    settings: EngineSettings, recordings: Sequence[Reopen], follow: Follow, most_streams: int
) -> dict[int, InputError | OutputError]:
    """Gives the failures, by the recordings' numbers. Settings that suit no recording at all are raised."""
    failures: dict[int, InputError | OutputError] = {}
    groups: dict[tuple[float, int], _Streams] = {}
    unsuited: InputError | None = None
    with ThreadPoolExecutor(usable_cores()) as readers, ExitStack() as stack:
        opening = ((number, readers.submit(_opened, one, readers)) for number, one in enumerate(recordings))
        waiting = deque(islice(opening, usable_cores()))

        @stack.callback
        def close_all() -> None:
            for streams in groups.values():
                streams.close()
            for _, future in waiting:
                if not future.exception():
                    future.result()[1].close()

        while waiting or any(one.busy for one in groups.values()):
            while waiting and sum(len(one.busy) for one in groups.values()) < most_streams:
                number, future = waiting[0]
                try:
                    recording, files = future.result()
                    streams = _group_for(recording, settings, groups, min(most_streams, len(recordings) - number))
                except InputError as error:
                    failures[number] = error
                    if not future.exception():
                        unsuited = error
                        files.close()
                else:
                    if (stream := streams.free_stream()) is None:
                        break
                    steps = files.enter_context(closing(follow(number, recording, streams.group.engines[stream])))
                    streams.busy[stream] = _Stream(number, steps, files)
                waiting.popleft()
                waiting += islice(opening, 1)
            for streams in groups.values():
                failures.update(streams.advance() if streams.busy else ())
    if unsuited and not groups:
        raise unsuited
    return failures


def _group_for(
    recording: Recording, settings: EngineSettings, groups: dict[tuple[float, int], _Streams], count: int
) -> _Streams:
    if settings.arguments.get("channels") is None:
        settings = replace(settings, array=for_channels(settings.array, recording.channels))
    if (key := (recording.sample_rate, len(settings.array))) not in groups:
        made = _Streams(settings.changed(seconds=recording.seconds), recording.sample_rate, count)
        for idle in [one for one, streams in groups.items() if len(groups) >= MOST_GROUPS and not streams.busy]:
            groups.pop(idle).close()
        groups[key] = made
    return groups[key]


def _opened(reopen: Reopen, readers: Executor) -> tuple[Recording, ExitStack]:
    """Each block is read and decoded while the one before it is tracked."""
    files = ExitStack()
    recording = files.enter_context(reopen())

    def blocks(samples: int) -> Iterator[Floats]:
        source = recording.blocks(samples)
        ahead = readers.submit(next, source, None)
        files.callback(lambda: ahead.exception())  # a file is not closed while it is read
        while (block := ahead.result()) is not None:
            ahead = readers.submit(next, source, None)
            yield block

    return recording if recording.is_in_memory else replace(recording, blocks=blocks), files
