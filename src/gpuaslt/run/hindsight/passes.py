"""Two passes over a recording. The first finds who is there, and the second, which knows them, counts."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from itertools import islice

from ...errors import quietly
from ...formats.recording import Recording
from ...instrumented import RewindingEngine
from ...results import Fault, Frame, TrackAudio
from ...turns import Turns
from ..offline import track_recording
from .dereverberation import dereverberated, helps
from .smoothing import Smoother
from .talkers import Talkers

MOST_WARNINGS = 1000


class Hindsight:
    """Iterate for the frames. `reopen` gives the same recording again, and `progress` is told how many of its seconds
    are done."""

    def __init__(
        self,
        engine: RewindingEngine,
        recording: Recording,
        reopen: Callable[[], AbstractContextManager[Recording]],
        progress: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        self._engine, self._recording, self._reopen, self._progress = engine, recording, reopen, progress
        self.last_audio: list[TrackAudio] = []

    def __iter__(self) -> Iterator[Frame]:
        engine, talkers, warnings = self._engine, Talkers(), deque[tuple[float, Fault]]()
        for frame in track_recording(engine, self._recording):
            talkers.learn(frame)
            warnings += [(frame.time, one) for one in frame.warnings if len(warnings) < MOST_WARNINGS]
            self._progress(frame.time / 2)
        talkers.conclude()
        first_s = engine.received / engine.analysis.sample_rate / 2
        engine.rewind()

        turns, last = Turns(engine.analysis.sample_rate if engine.audio_latency_s else None), None
        for frame in Smoother().smoothed(map(talkers.numbered, self._second_pass())):
            due = [warnings.popleft()[1] for time, _ in list(warnings) if time <= frame.time]
            if last:
                yield last
            last = turns.add(replace(frame, warnings=due, turns=[]))
            self._progress(first_s + frame.time / 2)
        assert last
        self.last_audio = talkers.numbered_audio(engine.flush_audio())
        turns.finish(last, self.last_audio)
        yield last

    def _second_pass(self) -> Iterator[Frame]:
        """The first pass has said all that is wrong with the input, from the audio as it is."""
        engine = self._engine
        with ExitStack() as stack:
            with quietly():
                recording = stack.enter_context(self._reopen())
            stack.callback(recording.losses.clear)
            if helps(engine.setup):
                recording = dereverberated(recording, engine.microphone_columns)
            frames = track_recording(engine, recording)
            while True:
                with quietly():
                    some = list(islice(frames, 64))
                if not some:
                    return
                yield from some
