"""POST /v1/track: a recording in, JSON Lines out."""

import asyncio
import json
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import StreamingResponse

from ..audio.files import open_recording
from ..audio.framing import as_float
from ..errors import InputError
from ..offline import track_recording
from ..settings import Recipe
from .guard import STALL_S
from .metrics import Metrics
from .requests import RefusalError, Slots
from .view import View
from .workers import Workers

SAMPLES_PER_BYTE = 2  # of the upload limit: a FLAC of silence would unpack to days of audio
LINES_AT_ONCE = 8


class TrackedUpload(StreamingResponse):
    """It does its own reading, so that its slot and file are held to the last line, and always freed."""

    media_type = "application/x-ndjson"

    def __init__(
        self,
        request: Request,
        recipe: Recipe,
        with_view: bool,
        slots: Slots,
        most_bytes: int,
        metrics: Metrics,
        workers: Workers,
    ) -> None:
        super().__init__([])
        self._request, self._recipe, self._with_view = request, recipe, with_view
        self._slots, self._most_bytes, self._metrics, self._workers = slots, most_bytes, metrics, workers

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        self._check_size(int(self._request.headers.get("content-length", 0)))
        with self._slots.taken(), tempfile.TemporaryDirectory(prefix="gpuaslt-") as folder:
            await self._save(path := Path(folder) / "upload")
            with closing(self._lines(path)) as lines:
                # Up to the first line, a refusal can still have its status.
                first = await run_in_threadpool(next, lines)
                self.body_iterator = StreamingResponse(_in_chunks(first, lines)).body_iterator
                await super().__call__(scope, receive, send)

    def _check_size(self, size: int) -> None:
        if size > self._most_bytes:
            raise RefusalError(413, f"the upload is larger than the limit of {self._most_bytes // 2**20} MiB")

    async def _save(self, path: Path) -> None:
        if self._request.headers.get("content-type", "").startswith("multipart/"):
            raise RefusalError(415, "send the audio file as the body itself, not in a form: curl --data-binary @FILE")
        chunks, size = self._request.stream(), 0
        try:
            with open(path, "wb") as file:
                while chunk := await asyncio.wait_for(anext(chunks, b""), STALL_S):
                    self._check_size(size := size + len(chunk))
                    await run_in_threadpool(file.write, chunk)
        except TimeoutError as error:
            raise RefusalError(408, f"the upload stalled for {STALL_S:g} s") from error
        except OSError as error:
            raise RefusalError(507, f"the upload cannot be stored: {error.strerror}") from error

    def _lines(self, path: Path) -> Generator[str, None, None]:
        with open_recording([path], "the upload") as recording:
            if (recording.samples or 0) * recording.channels > SAMPLES_PER_BYTE * self._most_bytes:
                raise RefusalError(
                    413, f"the upload unpacks to more than the limit of {SAMPLES_PER_BYTE * self._most_bytes} samples"
                )
            with self._recipe.engine(recording.sample_rate) as engine:
                view, blocks = View(engine) if self._with_view else None, recording.blocks
                if view:
                    recording = replace(recording, blocks=lambda size: map(view.hear, map(as_float, blocks(size))))
                for frame in track_recording(engine, recording):
                    self._metrics.count("upload", 1)
                    yield json.dumps(frame.to_dict() | (view.extras() if view else {})) + "\n"
                self._workers.checks = engine.checks


def _in_chunks(first: str, lines: Iterator[str]) -> Iterator[str]:
    chunk = [first]
    try:
        while chunk:
            yield "".join(chunk)
            chunk = []
            for line in islice(lines, LINES_AT_ONCE):
                chunk.append(line)
    except InputError as error:
        yield "".join(chunk) + json.dumps({"error": str(error)}) + "\n"
