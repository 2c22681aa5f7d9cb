"""A whole recording, with or without hindsight."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import chain
from typing import Self

from ..formats.recording import Recording
from ..instrumented import InstrumentedEngine, RewindingEngine
from ..results import Frame, TrackAudio
from .hindsight.passes import Hindsight
from .offline import frames_by_block
from .settings import EngineSettings

Reopen = Callable[[], AbstractContextManager[Recording]]


class Tracking:
    """Iterate for the frames; then `last_audio` has what none of them carried. With `reopen`, it has hindsight."""

    def __init__(self, settings: EngineSettings, recording: Recording, reopen: Reopen | None = None) -> None:
        self._recording, self._reopen, kind = recording, reopen, RewindingEngine if reopen else InstrumentedEngine
        self.engine = kind(settings.array, recording.sample_rate, seconds=recording.seconds, **settings.arguments)
        self.progress: Callable[[float], None] = lambda seconds: None  # is told how many are done
        self.last_audio: list[TrackAudio] = []

    def __iter__(self) -> Iterator[Frame]:
        return chain.from_iterable(self.by_block())

    def by_block(self) -> Iterator[list[Frame]]:
        """In the place of iterating: the frames that are ready together."""
        if self._reopen and isinstance(self.engine, RewindingEngine):
            passes = Hindsight(self.engine, self._recording, self._reopen, self.progress)
            yield from ([frame] for frame in passes)
            self.last_audio = passes.last_audio
            return
        for frames in filter(None, frames_by_block(self.engine, self._recording)):
            yield frames
            self.progress(frames[-1].time + self.engine.latency_s)
        self.last_audio = self.engine.flush_audio()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.engine.close()
