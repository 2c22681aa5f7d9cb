"""POST /v1/track: a recording in, and its results out as they come."""

import asyncio
import json
import tempfile
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

from ..io.write.formats import as_json, make_format, with_audio
from ..run.settings import EngineSettings
from .metrics import Metrics
from .recordings import AskedTracking, check_size, save_body
from .requests import RefusalError, Slots, failure_for_clients, log_warnings, name_for
from .workers import Workers

LINES_AT_ONCE = 8
JSON_LINES = "application/x-ndjson"


class Lines(Response):
    """It tells OpenAPI the media type."""

    media_type = JSON_LINES


def media_type_of(output_format: str) -> str:
    return {"jsonl": JSON_LINES, "csv": "text/csv", "dcase": "text/csv"}.get(output_format, "text/plain")


class TrackedUpload(StreamingResponse):
    """It does its own reading, so that its slot and file are held to the last line, and always freed."""

    def __init__(
        self,
        request: Request,
        settings: EngineSettings,
        folder: Path,
        slots: Slots,
        most_bytes: int,
        metrics: Metrics,
        workers: Workers,
    ) -> None:
        query = request.query_params
        self._tracking = AskedTracking(settings, query, most_bytes, ("output_format",))
        self._format_name = query.get("output_format", "jsonl")
        self._format = make_format(self._format_name, recording=query.get("name", ""))
        super().__init__([], media_type=media_type_of(self._format_name))
        self._request, self._folder, self._slots = request, folder, slots
        self._most_bytes, self._metrics, self._workers = most_bytes, metrics, workers

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        self._check(int(self._request.headers.get("content-length", 0)))
        with self._slots.taken_by_an_upload(), tempfile.TemporaryDirectory(dir=self._folder) as folder:
            await save_body(self._request, path := Path(folder) / "upload", self._check)
            with closing(self._lines(path)) as lines:
                # Up to the first line, a refusal can still have its status.
                first = self._format.header + await run_in_threadpool(next, lines)
                self.body_iterator = StreamingResponse(in_chunks(first, lines)).body_iterator
                # The service cancels a client that still has not read its last line, some time after it was stopped.
                with suppress(asyncio.CancelledError):
                    await super().__call__(scope, receive, send)

    def _check(self, size: int = 0) -> None:
        if self._workers.stopping():
            raise RefusalError(503, "the service is stopping, so the upload was not tracked to its end")
        check_size(size, self._most_bytes)

    def _lines(self, path: Path) -> Generator[str, None, None]:
        name = name_for("upload", self._request)
        with closing(self._tracking.frames(path, lambda share: self._check())) as frames:
            for frame, more_audio, extras in frames:
                self._metrics.count("upload", 1)
                log_warnings(name, frame)
                if self._format_name == "jsonl":
                    yield as_json(with_audio(frame, more_audio) | extras) + "\n"
                else:
                    yield self._format.text(frame)
        self._workers.checks = self._tracking.checks
        yield self._format.end()


def in_chunks(first: str, lines: Iterator[str]) -> Iterator[str]:
    """Whatever fails on the way, the reply's last line says so."""
    chunk = [first]
    try:
        while chunk:
            yield "".join(chunk)
            chunk = []
            for line in islice(lines, LINES_AT_ONCE):
                chunk.append(line)
    except Exception as error:
        yield "".join(chunk) + json.dumps({"error": failure_for_clients(error)}) + "\n"
