"""POST /v1/track: a recording in, JSON Lines out."""

import asyncio
import json
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import StreamingResponse

from .._types import Floats
from ..errors import InputError
from ..formats.recordings import open_recording
from ..formats.samples import as_float
from ..output.formats import encoded_audio
from ..results import Frame
from ..run.offline import track_recording
from ..run.settings import EngineSettings
from .guard import STALL_S
from .metrics import Metrics
from .requests import RefusalError, Slots
from .view import RecordingView
from .wording import for_clients, log_warnings, name_for, with_client_wording
from .workers import Workers

SAMPLES_PER_BYTE = 2  # of the upload limit: a FLAC of silence would unpack to days of audio
LINES_AT_ONCE = 8


class TrackedUpload(StreamingResponse):
    """It does its own reading, so that its slot and file are held to the last line, and always freed."""

    media_type = "application/x-ndjson"

    def __init__(
        self,
        request: Request,
        settings: EngineSettings,
        with_view: bool,
        slots: Slots,
        most_bytes: int,
        metrics: Metrics,
        workers: Workers,
    ) -> None:
        super().__init__([])
        self._request, self._settings, self._with_view = request, settings, with_view
        self._slots, self._most_bytes, self._metrics, self._workers = slots, most_bytes, metrics, workers

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        self._check_size(int(self._request.headers.get("content-length", 0)))
        with self._slots.taken(), tempfile.TemporaryDirectory(prefix="gpuaslt-") as folder:
            await self._save(path := Path(folder) / "upload")
            with closing(self._lines(path)) as lines:
                # Up to the first line, a refusal can still have its status.
                first = await run_in_threadpool(next, lines)
                self.body_iterator = StreamingResponse(_in_chunks(first, lines)).body_iterator
                # The service cancels a client that still has not read its last line, some time after it was stopped.
                with suppress(asyncio.CancelledError):
                    await super().__call__(scope, receive, send)

    def _check_running(self) -> None:
        if self._workers.stopping():
            raise RefusalError(503, "the service is stopping, so the upload was not tracked to its end")

    def _check_size(self, size: int) -> None:
        if size > self._most_bytes:
            raise RefusalError(413, f"the upload is larger than the limit of {self._most_bytes // 2**20} MiB")

    def _check_samples(self, count: int) -> None:
        if count > (most := SAMPLES_PER_BYTE * self._most_bytes):
            raise RefusalError(413, f"the upload unpacks to more than the limit of {most} samples")

    async def _save(self, path: Path) -> None:
        if self._request.headers.get("content-type", "").startswith("multipart/"):
            raise RefusalError(415, "send the audio file as the body itself, not in a form: curl --data-binary @FILE")
        chunks, size = self._request.stream(), 0
        try:
            with open(path, "wb") as file:
                while chunk := await asyncio.wait_for(anext(chunks, b""), STALL_S):
                    self._check_running()
                    self._check_size(size := size + len(chunk))
                    await run_in_threadpool(file.write, chunk)
        except TimeoutError as error:
            raise RefusalError(408, f"the upload stalled for {STALL_S:g} s") from error
        except OSError as error:
            raise RefusalError(507, f"the upload cannot be stored: {error.strerror}") from error

    def _lines(self, path: Path) -> Generator[str, None, None]:
        query, name = self._request.query_params, name_for("upload", self._request)
        try:
            rate = float(query["rate"]) if "rate" in query else None
        except ValueError as error:
            raise InputError("rate must be a number, in Hz") from error
        with open_recording([path], "the upload", rate, query.get("variable")) as opened:
            self._check_samples((opened.samples or 0) * opened.channels)
            with self._settings.engine(opened.sample_rate) as engine:
                separates = self._settings.arguments["separate"]
                view = RecordingView(engine, separates) if self._with_view else None

                def blocks(size: int) -> Iterator[Floats]:
                    total = 0
                    for block in opened.blocks(size):
                        self._check_samples(total := total + block.size)  # not every file says how long it is
                        yield view.hear(as_float(block)) if view else block

                for frame, is_last in _marking_the_last(track_recording(engine, replace(opened, blocks=blocks))):
                    self._check_running()
                    self._metrics.count("upload", 1)
                    log_warnings(name, frame := with_client_wording(frame))
                    audio = [*frame.audio, *(engine.flush_audio() if is_last else ()), *(view.sound() if view else ())]
                    extras = view.extras_of(frame, is_last) if view else {}
                    yield json.dumps(frame.to_dict() | encoded_audio(audio) | extras) + "\n"
                self._workers.checks = engine.checks


def _marking_the_last(frames: Iterator[Frame]) -> Iterator[tuple[Frame, bool]]:
    """A frame waits for the next, and is still given if that one fails."""
    held = next(frames, None)
    while held:
        try:
            following = next(frames, None)
        except InputError:
            yield held, False
            raise
        yield held, following is None
        held = following


def _in_chunks(first: str, lines: Iterator[str]) -> Iterator[str]:
    chunk = [first]
    try:
        while chunk:
            yield "".join(chunk)
            chunk = []
            for line in islice(lines, LINES_AT_ONCE):
                chunk.append(line)
    except InputError as error:
        yield "".join(chunk) + json.dumps({"error": for_clients(str(error))}) + "\n"
