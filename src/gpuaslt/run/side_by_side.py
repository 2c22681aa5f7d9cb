"""Many recordings in the same launches. As one ends, the next takes its stream. One that fails harms no other."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from .._types import Floats
from ..devices import cuda
from ..devices.host import usable_cores
from ..engine.instrumented import InstrumentedEngine, InstrumentedGroup
from ..errors import InputError, OutputError, TooManyStreamsError
from ..geometry.array import for_channels
from ..io.read.recording import Recording
from .settings import EngineSettings
from .steps import Part, Reopen, Steps

MOST_GROUPS = 4  # of different sample rates, beyond which those that are idle are closed
CPU_STREAMS_PER_CORE, GPU_CHANNELS = 16, 4096  # that fill a device
MOST_OPEN_FILES = 128


Follow = Callable[[int, Recording, InstrumentedEngine], Steps]  # is told the recording's number


@dataclass
class _Stream:
    number: int  # of its recording
    steps: Steps
    files: ExitStack
    part: Any = None  # of its last block


class _Streams:
    """A group, and what each of its streams is following."""

    def __init__(self, settings: EngineSettings, sample_rate: float, count: int) -> None:
        try:
            self.group: InstrumentedGroup = settings.group(sample_rate, count)
        except TooManyStreamsError as error:
            self.group = settings.group(sample_rate, max(error.fitting // 2, 1))
        self.busy, self.free = dict[int, _Stream](), deque(range(len(self.group.engines)))

    def advance(self) -> Iterator[tuple[int, InputError | OutputError]]:
        """By one block each. Gives the failures."""
        streams, blocks, ending, ended = self.group.streams, dict[int, Any](), list[int](), list[int]()
        for stream, one in list(self.busy.items()):
            try:
                if (block := one.steps.send(one.part)) is None:
                    ending.append(stream)
                else:
                    blocks[stream] = streams.checked(stream, block)  # type: ignore[arg-type]
            except (StopIteration, InputError, OutputError) as end:
                self.busy.pop(stream).files.close()
                ended.append(stream)
                if not isinstance(end, StopIteration):
                    yield one.number, end
        tables, last_tables = streams.process(blocks), streams.flush(np.sort(ending)) if ending else []
        for stream, one in self.busy.items():
            one.part = Part(tables, stream)
        for stream in ending:
            self.busy[stream].part = Part(last_tables, stream)
        for stream in ended:
            streams.restart(stream)
        self.free += sorted(ended)

    def close(self) -> None:
        with self.group:
            for one in self.busy.values():
                one.files.close()


def wants_a_gpu(settings: EngineSettings) -> bool:
    backend = str(settings.arguments.get("backend", "auto"))
    return backend.startswith("cuda") or (backend == "auto" and cuda.has_driver())


def streams_for(settings: EngineSettings, are_files: bool) -> int:
    """That keep the device busy."""
    on_a_gpu = max(GPU_CHANNELS // len(settings.array), 16)
    streams = on_a_gpu if wants_a_gpu(settings) else CPU_STREAMS_PER_CORE * usable_cores()
    return min(streams, MOST_OPEN_FILES) if are_files else streams


def side_by_side(
    settings: EngineSettings, recordings: Sequence[Reopen], follow: Follow, are_files: bool = True
) -> dict[int, InputError | OutputError]:
    """Gives the failures, by the recordings' numbers. Settings that suit no recording at all are raised."""
    failures: dict[int, InputError | OutputError] = {}
    groups: dict[tuple[float, int], _Streams] = {}
    unsuited: InputError | None = None
    most_streams = streams_for(settings, are_files)
    with ThreadPoolExecutor(usable_cores()) as readers, ExitStack() as stack:
        opening = (
            (number, (readers.submit if are_files else _at_once)(_opened, one, readers))
            for number, one in enumerate(recordings)
        )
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
                    if not streams.free:
                        break
                    stream = streams.free.popleft()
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
    is_open = settings.arguments.get("channels") is None
    array = for_channels(settings.array, recording.channels) if is_open else settings.array
    if (key := (recording.sample_rate, len(array))) not in groups:
        made = _Streams(replace(settings, array=array).changed(seconds=recording.seconds), recording.sample_rate, count)
        for idle in [one for one, streams in groups.items() if len(groups) >= MOST_GROUPS and not streams.busy]:
            groups.pop(idle).close()
        groups[key] = made
    return groups[key]


def _at_once(call: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """What is in memory is not worth a thread."""
    future: Future[Any] = Future()
    try:
        future.set_result(call(*arguments))
    except InputError as error:
        future.set_exception(error)
    return future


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
