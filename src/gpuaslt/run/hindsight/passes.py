"""Two passes over a recording. The first finds who is there, and the second, which knows them, counts."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace

from ..._types import Floats
from ...engine.instrumented import InstrumentedEngine
from ...engine.turn_finder import Turns
from ...errors import quietly
from ...io.read.recording import Recording
from ...results.frames import Fault, Frame, TrackAudio
from ..steps import Made, Part, Reopen, Steps, one_pass, taking
from .dereverberation import dereverberated, helps
from .smoothing import Smoother
from .talkers import Talkers

MOST_WARNINGS = 1000


class Hindsight:
    """`reopen` gives the same recording again, and `progress` is told how many of its seconds are done."""

    def __init__(
        self, engine: InstrumentedEngine, recording: Recording, reopen: Reopen, progress: Callable[[float], None]
    ) -> None:
        self._engine, self._recording, self._reopen, self._progress = engine, recording, reopen, progress
        self._talkers, self._smoother, self._warnings = Talkers(), Smoother(), deque[tuple[float, Fault]]()
        self._turns = Turns(recording.sample_rate if engine.audio_latency_s else None)
        self._last: list[Frame] = []  # which is held back, since the turns may have to end in it
        self.last_audio: list[TrackAudio] = []

    def steps(self) -> Steps:
        engine = self._engine
        yield from taking(one_pass(engine, self._recording, lambda done_s: self._progress(done_s / 2)), self._learn)
        self._talkers.conclude()
        first_s = engine.received / self._recording.sample_rate
        engine.rewind()
        with ExitStack() as stack:
            second = one_pass(engine, self._again(stack), lambda done_s: self._progress((first_s + done_s) / 2))
            yield from taking(second, self._smooth)
        frames = self._concluded(self._smoother.finish()) + self._last
        self.last_audio = self._talkers.numbered_audio(engine.flush_audio())
        self._turns.finish(frames[-1], self.last_audio)
        yield Made(frames)

    def _learn(self, part: Part) -> None:
        for frame in part.frames():
            self._talkers.learn(frame)
            self._warnings += [(frame.time, one) for one in frame.warnings if len(self._warnings) < MOST_WARNINGS]

    def _smooth(self, part: Part) -> Made:
        return Made(self._concluded(self._smoother.smoothed(map(self._talkers.numbered, part.frames()))))

    def _concluded(self, smoothed: Iterable[Frame]) -> list[Frame]:
        frames = self._last
        for frame in smoothed:
            due = [self._warnings.popleft()[1] for time, _ in list(self._warnings) if time <= frame.time]
            frames.append(self._turns.add(replace(frame, warnings=due, turns=[])))
        self._last = frames[-1:]
        return frames[:-1]

    def _again(self, stack: ExitStack) -> Recording:
        """The first pass has said all that is wrong with the input, from the audio as it is."""
        with quietly():
            reopened = stack.enter_context(self._reopen())
        stack.callback(reopened.losses.clear)

        def blocks(samples: int) -> Iterator[Floats]:
            source = reopened.blocks(samples)
            while True:
                with quietly():
                    block = next(source, None)
                if block is None:
                    return
                yield block

        recording = replace(reopened, blocks=blocks)
        # Dereverberation would change the echo's path from moment to moment.
        is_wanted = helps(self._engine.setup) and not self._engine.cancels_an_echo
        return dereverberated(recording, self._engine.microphone_columns) if is_wanted else recording
