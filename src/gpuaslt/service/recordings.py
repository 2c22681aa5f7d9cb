"""What direct uploads and jobs share: a request's body into a file, and that file through an engine."""

import asyncio
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams
from starlette.requests import Request

from .._types import Floats
from ..engine.instrumented import InstrumentedEngine
from ..errors import InputError
from ..io.read.options import checked_number
from ..io.read.recording import Recording
from ..io.read.recordings import open_recording
from ..io.read.samples import as_float
from ..limits import DEFAULT_SOURCES, MAX_SOURCES
from ..results.frames import Frame, TrackAudio
from ..run.settings import EngineSettings
from ..run.steps import Part, Steps, through
from ..run.tracking import Following
from .guard import STALL_S
from .requests import UPLOAD_OPTIONS, RefusalError, asked_settings, number, switch
from .view import RecordingView

SAMPLES_PER_BYTE = 2  # of the upload limit: a FLAC of silence would unpack to days of audio
PACKING = 8  # samples in a byte of a file that does not say its length, as a rule at the most
SOURCE_BYTES_PER_S, VIEW_SOURCES = 8000, 5  # of a source's frames in JSON; and as how many the viewer's extras count


def check_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise RefusalError(413, f"the upload is larger than the limit of {most_bytes // 2**20} MiB")


async def save_body(request: Request, path: Path, check: Callable[[int], None]) -> None:
    """`check` is told how many bytes there are so far, and may refuse them."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise RefusalError(415, "send the audio file as the body itself, not in a form: curl --data-binary @FILE")
    chunks, size = request.stream(), 0
    try:
        with open(path, "wb") as file:
            while chunk := await asyncio.wait_for(anext(chunks, b""), STALL_S):
                check(size := size + len(chunk))
                await run_in_threadpool(file.write, chunk)
    except TimeoutError as error:
        raise RefusalError(408, f"the upload stalled for {STALL_S:g} s") from error
    except OSError as error:
        raise RefusalError(507, f"the upload cannot be stored: {error.strerror}") from error


class Tracked(NamedTuple):
    frame: Frame
    more_audio: list[TrackAudio]  # than the frame's own
    extras: dict[str, Any]  # for the viewer


class AskedTracking:
    """The tracking that a query asks for. `own` are the names that the route reads itself."""

    def __init__(
        self, settings: EngineSettings, query: QueryParams, most_bytes: int, own: tuple[str, ...] = ()
    ) -> None:
        self._separate, self._with_view, self._hindsight = (
            switch(query, one) for one in ("separate", "view", "hindsight")
        )
        if self._with_view and self._hindsight:
            raise InputError("view=1 shows what each frame alone holds, and does not go with hindsight=1")
        settings = asked_settings(settings, query, (*UPLOAD_OPTIONS, *own))
        self.settings = settings.changed(separate=self._separate, hindsight=self._hindsight)
        self._rate = number(query, "rate", 0, "Hz") if "rate" in query else None
        self._variable, self._most_samples = query.get("variable"), SAMPLES_PER_BYTE * most_bytes
        # These are known once the frames have all been given.
        self.checks: dict[str, Any] = {}
        self.sample_rate, self.samples = 0.0, 0

    def most_result_bytes(self, path: Path) -> int:
        """With every source sounding all the time. A file that cannot be read gives no results."""
        try:
            with self.opened(path) as recording:
                samples = recording.samples or PACKING * path.stat().st_size // recording.channels
        except InputError:
            return 0
        asked = self.settings.arguments.get("max_sources", DEFAULT_SOURCES)
        sources = checked_number("max_sources", asked, 1, MAX_SOURCES) + VIEW_SOURCES * self._with_view
        return round(sources * samples * (SOURCE_BYTES_PER_S / max(recording.sample_rate, 1) + 4 * self._separate))

    def opened(self, path: Path) -> AbstractContextManager[Recording]:
        return open_recording([path], "the upload", self._rate, self._variable)

    def frames(self, path: Path, progress: Callable[[float], None]) -> Generator[Tracked, None, None]:
        """With an engine of its own."""
        ready = deque[Tracked]()
        with (
            self.opened(path) as recording,
            self.settings.changed(seconds=recording.seconds).engine(recording.sample_rate) as engine,
        ):
            try:
                for _ in through(engine, self.steps(path, recording, engine, progress, ready.append, pauses=True)):
                    while ready:
                        yield ready.popleft()
            except InputError:
                yield from ready
                raise
        yield from ready

    def steps(
        self,
        path: Path,
        recording: Recording,
        engine: InstrumentedEngine,
        progress: Callable[[float], None],
        take: Callable[[Tracked], None],
        pauses: bool = False,
    ) -> Steps:
        """`progress` is told the share that is done, or 0 if the file does not say its length. It may raise.

        A frame waits for the next, since the last one carries what audio is left. It is still given if that one fails.
        If it `pauses`, each block's frames are a result too.
        """
        view, held = RecordingView(engine, self._separate) if self._with_view else None, list[Frame]()

        def blocks(size: int) -> Iterator[Floats]:
            total = 0
            for block in recording.blocks(size):
                self._check_samples(total := total + block.size)  # not every file says how long it is
                yield view.hear(as_float(block)) if view else block

        def give(frames: list[Frame], more_audio: Sequence[TrackAudio] = ()) -> None:
            for frame in frames:
                take(Tracked(frame, [*more_audio, *(view.sound() if view else ())], view.extras() if view else {}))

        def hold(part: Part) -> Part | None:
            frames = held + part.frames()
            give(frames[:-1])
            held[:] = frames[-1:]
            return part if pauses else None

        self._check_samples((recording.samples or 0) * recording.channels)
        run = Following(
            engine, replace(recording, blocks=blocks), partial(self.opened, path) if self._hindsight else None
        )
        run.progress = lambda seconds: progress(min(seconds / recording.seconds, 1.0))
        try:
            yield from run.giving(hold)
        except InputError:
            give(held)
            raise
        give(held, run.last_audio)
        self.checks, self.sample_rate, self.samples = engine.checks, recording.sample_rate, engine.received

    def _check_samples(self, count: int) -> None:
        if count > self._most_samples:
            raise RefusalError(413, f"the upload unpacks to more than the limit of {self._most_samples} samples")
