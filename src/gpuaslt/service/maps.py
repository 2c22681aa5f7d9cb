"""Sound maps: of an upload, and of the live device for the viewer's camera."""

import asyncio
import base64
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import Response
from starlette.websockets import WebSocket, WebSocketDisconnect

from .._types import Floats
from ..errors import InputError
from ..io.read.options import check_known
from ..io.read.recordings import open_recording
from ..io.write.formats import as_json
from ..io.write.map_picture import RANGE_DB
from ..run.map_plan import USUAL_ASPECT, USUAL_FOV_DEG, MapOptions
from ..run.mapper import Mapper
from ..run.mapping import MapJob
from ..run.settings import EngineSettings
from .feed import Feed
from .recordings import SAMPLES_PER_BYTE, check_size, save_body
from .requests import RefusalError, asked_settings, number, switch
from .streams import wait_for_close

NUMBERS = ("spacing", "full_scale_db", "fov", "distance")
SWITCHES, WORDS = ("phat", "deconvolve"), ("bands", "weighting", "align")
MAP_OPTIONS = (*NUMBERS, *SWITCHES, *WORDS, "start", "end", "range_db", "rate", "variable", "output_format")
CAMERA_OPTIONS = ("fov", "distance", "align", "aspect", "full_scale_db")
MEDIA_TYPES = {"csv": "text/csv", "html": "text/html", "png": "image/png", "npz": "application/octet-stream"}
MOST_MAPS, MOST_CAMERAS, MOST_BYTES, MOST_POINTS, LONGEST_S = 2, 4, 2**30, 100_000, 600.0
FRAME_S, STEPS_PER_DB = 0.04, 4  # of a live map, whose pixels count down from its peak


class MapRoutes:
    def __init__(self, settings: EngineSettings, feed: Feed | None, folder: Path, most_bytes: int) -> None:
        self._settings, self._feed, self._folder, self._most_bytes = settings, feed, folder, most_bytes
        self._running = {"maps": 0, "cameras": 0}

    async def upload(self, request: Request) -> Response:
        query = request.query_params
        check_known(ending := query.get("output_format", "csv"), MEDIA_TYPES, "output_format")
        settings = asked_settings(self._settings, query, MAP_OPTIONS)
        options = MapOptions.asked(_flags(query), ending in ("csv", "html"), MOST_POINTS)
        start_s, end_s = number(query, "start", 0, "seconds"), number(query, "end", 1e9, "seconds")
        job = MapJob(settings, options, start_s, end_s, None, query.get("name", "Audio"), (), False, MOST_BYTES)
        check_size(int(request.headers.get("content-length", 0)), self._most_bytes)
        with self._one_of("maps", MOST_MAPS), tempfile.TemporaryDirectory(dir=self._folder) as folder:
            await save_body(request, path := Path(folder) / "upload", lambda size: check_size(size, self._most_bytes))
            content = await run_in_threadpool(self._mapped, job, query, path, path.with_name(f"map.{ending}"))
        return Response(content, media_type=MEDIA_TYPES[ending])

    async def camera(self, socket: WebSocket) -> None:
        if (feed := self._feed) is None:
            raise InputError("the service follows no device; start it with --device")
        query = socket.query_params
        settings = asked_settings(self._settings.changed(region=None, band=None), query, CAMERA_OPTIONS)
        live = {"aspect": number(query, "aspect", USUAL_ASPECT, "widths to a height"), "every_s": FRAME_S}
        options = MapOptions.asked({"fov": USUAL_FOV_DEG} | _flags(query) | live | {"phat": False}, False, MOST_POINTS)
        with self._one_of("cameras", MOST_CAMERAS), feed.listen() as blocks:
            closed, mapper = asyncio.create_task(wait_for_close(socket)), None
            try:
                while not closed.done():
                    with suppress(TimeoutError):
                        samples = await asyncio.wait_for(blocks.get(), 1.0)
                        if mapper is None:
                            rate, shape = feed.engine.analysis.sample_rate, (None, None, samples.shape[1])
                            mapper = await run_in_threadpool(Mapper, settings, options, rate, shape, 0.0)
                            mapper.check_room(False, MOST_BYTES)
                        for message in await run_in_threadpool(_messages, mapper, samples):
                            await socket.send_text(message)
            finally:
                closed.cancel()
        raise WebSocketDisconnect

    @contextmanager
    def _one_of(self, kind: str, most: int) -> Iterator[None]:
        if self._running[kind] >= most:
            raise RefusalError(503, f"the service is at its limit of {most} {kind}; try again later")
        self._running[kind] += 1
        try:
            yield
        finally:
            self._running[kind] -= 1

    def _mapped(self, job: MapJob, query: QueryParams, source: Path, target: Path) -> bytes:
        rate = number(query, "rate", 0, "Hz") if "rate" in query else None
        with open_recording([source], "the upload", rate, query.get("variable")) as recording:
            end_s = min(recording.seconds, job.end_s or 0)
            most_s = SAMPLES_PER_BYTE * self._most_bytes / recording.channels / recording.sample_rate
            if end_s - job.start_s > LONGEST_S or end_s > most_s:
                limit = f"{LONGEST_S:g} s, within the first {most_s:.0f}"
                raise RefusalError(413, f"a map may be of up to the limit of {limit}; give start and end")
            job.whole(recording).save(target, range_db=number(query, "range_db", RANGE_DB, "dB"))
        return target.read_bytes()


def _flags(query: QueryParams) -> dict[str, Any]:
    flags: dict[str, Any] = {name: query[name] for name in WORDS if name in query}
    flags |= {name: number(query, name, 0, "its flag's unit") for name in NUMBERS if name in query}
    return flags | {name: switch(query, name) for name in SWITCHES if name in query}


def _messages(mapper: Mapper, samples: Floats) -> list[str]:
    """Pixels run as in a picture, from the top left."""
    if not (maps := list(mapper.push(samples))):
        return []
    found, messages = mapper.as_map(maps), []
    assert found.levels_db is not None and found.times is not None
    width, height = map(len, found.axes.values())
    for time, levels in zip(found.times.tolist(), found.levels_db[:, 0]):
        top = max(float(levels.max()), -200.0)
        below = np.minimum((top - levels) * STEPS_PER_DB, 255).astype(np.uint8).reshape(width, height).T[::-1]
        fields = {"time": round(time, 3), "width": width, "height": height, "top_db": round(top, 1)}
        messages.append(as_json(fields | {"pixels": base64.b64encode(below.tobytes()).decode()}))
    return messages
