"""The routes. docs/service.md describes them."""

from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response, WebSocket
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import ClientDisconnect

from .. import __version__, limits
from ..errors import InputError
from ..geometry.array import hardware
from ..geometry.space import make_space
from ..output.figures import SOURCE_COLOURS
from ..run.settings import EngineSettings
from .feed import Feed
from .guard import Access, Guard
from .metrics import Metrics
from .requests import MAX_VOLUME_M3, OPTIONS, UPLOAD_OPTIONS, Slots, asked_settings, switch
from .streams import accepted, follow_live, track_stream
from .upload import TrackedUpload
from .view import disc_reach_deg
from .wording import for_clients
from .workers import Workers

VIEWER = Path(__file__).with_name("viewer")
DESCRIPTIONS = {
    "threshold": "The evidence that a source needs.",
    "separate": "With 1, frames carry each track's audio.",
}
UPLOAD_SCHEMA = {
    "parameters": [
        {
            "name": name,
            "in": "query",
            "schema": {"type": "string"},
            "description": DESCRIPTIONS.get(name, f"As --{name.replace('_', '-')}."),
        }
        for name in (*OPTIONS, *UPLOAD_OPTIONS)
    ],
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    },
}


def make_app(
    settings: EngineSettings, access: Access, device: str, metrics: Metrics, workers: Workers, feed: Feed | None
) -> FastAPI:
    # FastAPI's own pages of docs load their scripts from elsewhere.
    app = FastAPI(
        title="gpuaslt",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        description="WebSockets: /v1/stream takes PCM and returns frames; /v1/live follows the sound card.",
    )
    app.add_middleware(Guard, access=access)
    app.add_middleware(
        CORSMiddleware,
        allow_origins=[origin.rstrip("/") for origin in access.origins],
        allow_methods=["GET", "POST"],
        allow_headers=["authorization", "content-type"],
    )
    app.mount("/viewer", StaticFiles(directory=VIEWER))
    slots, about = Slots(access.max_streams, metrics), _about(settings, access, device, feed is not None)

    @app.exception_handler(InputError)
    @app.exception_handler(ClientDisconnect)
    async def refuse(request: Request, error: Exception) -> Response:
        metrics.refusals.inc()
        return JSONResponse({"error": for_clients(str(error))}, getattr(error, "status", 400))

    @app.get("/", include_in_schema=False)
    async def viewer() -> Response:
        return FileResponse(VIEWER / "index.html")

    @app.get("/healthz")
    async def health() -> Response:
        """503 while the sound card is lost."""
        well = feed is None or (feed.connected() and feed.thread.is_alive())
        return JSONResponse({"status": "ok" if well else "no audio"}, 200 if well else 503)

    @app.get("/metrics")
    async def prometheus() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/info")
    async def info() -> dict[str, Any]:
        """The array, the region, the compute device, the limits, and what the self-check has found."""
        return about | {"checks": feed.engine.checks if feed else workers.checks}

    @app.post(
        "/v1/track",
        openapi_extra=UPLOAD_SCHEMA,
        response_class=Response,
        responses={200: {"description": "A JSON object a line.", "content": {TrackedUpload.media_type: {}}}},
    )
    async def track(request: Request) -> Response:
        """The body is an audio file. The reply is what `gpuaslt track` gives."""
        return TrackedUpload(
            request,
            asked_settings(settings, request.query_params, UPLOAD_OPTIONS).changed(
                separate=switch(request.query_params, "separate")
            ),
            switch(request.query_params, "view"),
            slots,
            access.max_upload_bytes,
            metrics,
            workers,
        )

    @app.websocket("/v1/stream")
    async def stream(socket: WebSocket) -> None:
        async with accepted(socket, metrics):
            await track_stream(socket, settings, slots, workers, metrics)

    @app.websocket("/v1/live")
    async def live(socket: WebSocket) -> None:
        async with accepted(socket, metrics):
            await follow_live(socket, feed)

    return app


def _about(settings: EngineSettings, access: Access, device: str, live: bool) -> dict[str, Any]:
    region, space = settings.region, make_space(settings.array, settings.region, settings.arguments.get("side"))
    return {
        "version": __version__,
        "array": hardware(settings.array).name,
        "microphones": settings.microphones.tolist(),
        "region": region and [region.low, region.high],
        "disc_reach_deg": None if region else disc_reach_deg(space),
        "colours": SOURCE_COLOURS,
        "device": device,
        "live": live,
        "limits": {
            "upload_bytes": access.max_upload_bytes,
            "streams": access.max_streams,
            "channels": limits.MAX_CHANNELS,
            "volume_m3": MAX_VOLUME_M3,
        },
    }
