"""A whole recording through one stream, with or without hindsight. The same steps serve an engine and a group."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Self

from ..engine.instrumented import InstrumentedEngine
from ..io.read.recording import Recording
from ..results.frames import Frame, TrackAudio
from .hindsight.passes import Hindsight
from .settings import EngineSettings
from .steps import Part, Reopen, Steps, one_pass, taking, through


class Following:
    """After its steps, `last_audio` has what no frame has carried. With `reopen`, it has hindsight."""

    def __init__(self, engine: InstrumentedEngine, recording: Recording, reopen: Reopen | None = None) -> None:
        self.engine, self._recording, self._reopen = engine, recording, reopen
        self.progress: Callable[[float], None] = lambda seconds: None  # is told how many are done
        self.last_audio: list[TrackAudio] = []

    def steps(self) -> Steps:
        if self._reopen:
            passes = Hindsight(self.engine, self._recording, self._reopen, self.progress)
            yield from passes.steps()
            self.last_audio = passes.last_audio
        else:
            yield from one_pass(self.engine, self._recording, self.progress)
            self.last_audio = self.engine.flush_audio()

    def giving(self, take: Callable[[Part], object]) -> Steps:
        """For a group. The frames go to `take`."""
        return taking(self.steps(), take)


class Tracking(Following):
    """With an engine of its own. Iterate for the frames."""

    def __init__(self, settings: EngineSettings, recording: Recording, reopen: Reopen | None = None) -> None:
        settings = settings.changed(seconds=recording.seconds, hindsight=bool(reopen))
        super().__init__(settings.engine(recording.sample_rate), recording, reopen)

    def __iter__(self) -> Iterator[Frame]:
        return chain.from_iterable(self.by_block())

    def by_block(self) -> Iterator[list[Frame]]:
        """In the place of iterating: the frames that are ready together."""
        return filter(None, (part.frames() for part in through(self.engine, self.steps())))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.engine.close()
