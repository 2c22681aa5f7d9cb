"""The routes. docs/service.md describes them."""

import mimetypes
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
from ..io.write.figures import SOURCE_COLOURS
from ..run.settings import EngineSettings
from . import schemas
from .feed import Feed
from .guard import Access, Guard
from .jobs.queue import Jobs
from .jobs.routes import job_routes
from .maps import MAP_OPTIONS, MapRoutes
from .metrics import Metrics
from .requests import MAX_VOLUME_M3, OPTIONS, UPLOAD_OPTIONS, Slots, failure_for_clients, is_disk_full
from .streams import accepted, follow_live, track_stream
from .upload import Lines, TrackedUpload
from .view import disc_reach_deg
from .workers import Workers

VIEWER = Path(__file__).with_name("viewer")


def make_app(
    settings: EngineSettings,
    access: Access,
    device: str,
    metrics: Metrics,
    workers: Workers,
    feed: Feed | None,
    jobs: Jobs,
    scratch: Path,
) -> FastAPI:
    mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say text/plain, which browsers do not run
    # FastAPI's own pages of docs load their scripts from elsewhere.
    app = FastAPI(
        title="gpuaslt",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        description="WebSockets: /v1/stream takes PCM and returns frames; /v1/live and /v1/camera follow the card.",
    )
    app.add_middleware(Guard, access=access)
    app.add_middleware(
        CORSMiddleware,
        allow_origins=[origin.rstrip("/") for origin in access.origins],
        allow_methods=["GET", "POST", "DELETE"],
        allow_headers=["authorization", "content-type"],
    )
    app.mount("/viewer", StaticFiles(directory=VIEWER))
    app.include_router(job_routes(jobs, access.max_upload_bytes))
    slots, about = Slots(access.max_streams, metrics), _about(settings, access, device, feed is not None)
    maps = MapRoutes(settings, feed, scratch, access.max_upload_bytes)

    @app.exception_handler(InputError)
    @app.exception_handler(ClientDisconnect)
    async def refuse(request: Request, error: Exception) -> Response:
        metrics.add("refusals")
        return JSONResponse(
            {"error": failure_for_clients(error) if isinstance(error, InputError) else "the client has left"},
            getattr(error, "status", 400),
        )

    @app.exception_handler(OSError)
    @app.exception_handler(Exception)
    async def fail(request: Request, error: Exception) -> Response:
        return JSONResponse({"error": failure_for_clients(error)}, 507 if is_disk_full(error) else 500)

    @app.get("/", include_in_schema=False)
    async def viewer() -> Response:
        return FileResponse(VIEWER / "index.html")

    @app.get("/healthz")
    async def health() -> Response:
        """503 while the sound card is lost."""
        well = feed is None or (feed.connected() and feed.thread.is_alive())
        return JSONResponse({"status": "ok" if well else "no audio"}, 200 if well else 503)

    @app.get("/metrics")
    def prometheus() -> Response:
        return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/info")
    async def info() -> dict[str, Any]:
        """The array, the region, the compute device, the limits, and what the self-check has found."""
        return about | {"checks": feed.engine.checks if feed else workers.checks}

    @app.post(
        "/v1/track",
        openapi_extra=schemas.upload(*OPTIONS, *UPLOAD_OPTIONS, "output_format"),
        response_class=Lines,
        responses=schemas.FRAMES | schemas.REFUSALS,
    )
    async def track(request: Request) -> Response:
        """The body is an audio file. The reply is what `gpuaslt track` gives."""
        return TrackedUpload(request, settings, scratch, slots, access.max_upload_bytes, metrics, workers)

    @app.post("/v1/map", openapi_extra=schemas.upload(*OPTIONS, *MAP_OPTIONS), responses=schemas.REFUSALS)
    async def sound_map(request: Request) -> Response:
        """The body is an audio file. The reply is what `gpuaslt map` writes: csv, html, png or npz."""
        return await maps.upload(request)

    @app.websocket("/v1/camera")
    async def camera(socket: WebSocket) -> None:
        async with accepted(socket, metrics):
            await maps.camera(socket)

    @app.websocket("/v1/stream")
    async def stream(socket: WebSocket) -> None:
        await track_stream(socket, settings, slots, workers.hub, metrics)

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
            "jobs": access.max_jobs,
            "jobs_bytes": access.max_jobs_bytes,
            "jobs_s": access.keep_jobs_s,
            "channels": limits.MAX_CHANNELS,
            "volume_m3": MAX_VOLUME_M3,
        },
    }
