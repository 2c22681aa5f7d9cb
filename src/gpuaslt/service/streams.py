"""The two WebSockets: PCM in and frames out, and the live device's frames."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from starlette.websockets import WebSocket, WebSocketDisconnect

from ..errors import InputError
from ..formats.pcm import PcmDecoder, refuse_a_header
from ..run.settings import EngineSettings
from .feed import Feed
from .groups import TimedPose
from .guard import STALL_S
from .metrics import Metrics
from .requests import STREAM_OPTIONS, RefusalError, Slots, asked_settings, switch
from .wording import failure_for_clients, for_clients, name_for
from .workers import Workers

TURN_S = 0.5  # of audio, that a stream gives its worker at once
MOST_FOLLOWERS = 64
LARGEST_MESSAGE_BYTES = 2**24
LONGEST_POSE, MOST_POSES = 1024, 2**16  # characters of a message; and messages in a row, with no audio between them
POSE_EXAMPLE = '{"pose": {"time": 1.5, "position": [0, 0, 0], "quaternion": [0, 0, 0, 1]}}'
INTERNAL_ERROR = 1011
POLICY_VIOLATION, CLOSE_CODES = 1008, {413: 1009, 503: 1013}  # the others by the status that HTTP would give


@asynccontextmanager
async def accepted(socket: WebSocket, metrics: Metrics) -> AsyncIterator[None]:
    """A refusal is sent as a message, since a client's library may hide the reason for a close."""
    with suppress(WebSocketDisconnect):
        await socket.accept()
        try:
            yield
        except InputError as error:
            metrics.refusals.inc()
            await socket.send_json({"error": for_clients(str(error))})
            await socket.close(CLOSE_CODES.get(getattr(error, "status", 0), POLICY_VIOLATION))
        except WebSocketDisconnect:
            raise
        except Exception as error:
            await socket.send_json({"error": failure_for_clients(error)})
            await socket.close(INTERNAL_ERROR)
        else:
            await socket.close()


async def track_stream(
    socket: WebSocket, settings: EngineSettings, slots: Slots, workers: Workers, metrics: Metrics
) -> None:
    query = socket.query_params
    settings = asked_settings(settings, query, STREAM_OPTIONS)
    settings = settings.changed(separate=switch(query, "separate"))
    wanted = settings.stream_channels
    try:
        rate, channels = float(query["rate"]), int(query.get("stream_channels", wanted))
    except (KeyError, ValueError) as error:
        raise InputError("a stream needs ?rate=HZ, and may have format=NAME and stream_channels=N") from error
    decoder = PcmDecoder(query.get("format", "s16le"), channels)

    async def send(lines: list[str], arrived: float) -> None:
        metrics.count("stream", len(lines), time.monotonic() - arrived)
        for line in lines:
            await socket.send_text(line)

    with slots.taken():
        async with workers.engine(settings, rate, channels, name_for("stream", socket)) as process:
            size, first_bytes, poses = int(TURN_S * rate), b"", list[TimedPose]()
            async for data, arrived in _gathered(socket, size * decoder.row_bytes, poses):
                refuse_a_header(first_bytes := (first_bytes + data[:4])[:4])
                samples = decoder.decode(data)
                for start in range(0, len(samples), size):
                    await send(await process(samples[start : start + size], _emptied(poses)), arrived)
            await send(await process(None, poses), time.monotonic())


def _emptied(poses: list[TimedPose]) -> list[TimedPose]:
    taken, poses[:] = poses[:], []
    return taken


async def _gathered(socket: WebSocket, enough_bytes: int, poses: list[TimedPose]) -> AsyncIterator[tuple[bytes, float]]:
    """Audio, and when it came. What has queued up is joined: a batch costs less, so a late stream catches up."""
    coming = asyncio.ensure_future(_audio(socket, poses))
    try:
        while (data := await asyncio.wait_for(coming, STALL_S)) is not None:
            arrived = time.monotonic()
            while True:
                coming = asyncio.ensure_future(_audio(socket, poses))
                await asyncio.sleep(0)
                if len(data) >= enough_bytes or not coming.done() or coming.exception() or coming.result() is None:
                    break
                data += coming.result() or b""
            yield data, arrived
    except TimeoutError as error:
        raise InputError(f"no audio came for {STALL_S:g} s") from error
    finally:
        if not coming.cancel() and not coming.cancelled():
            coming.exception()  # looked at, so that asyncio does not report it


async def _audio(socket: WebSocket, poses: list[TimedPose]) -> bytes | None:
    """None at the end of the stream. Poses that come before it are added to the list."""
    while True:
        message = await socket.receive()
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        if len(message.get("bytes") or b"") > LARGEST_MESSAGE_BYTES:
            raise RefusalError(413, f"a message is larger than the limit of {LARGEST_MESSAGE_BYTES // 2**20} MiB")
        if message.get("bytes") is not None or message.get("text") == "end":
            return message.get("bytes")
        if len(poses) >= MOST_POSES:
            raise RefusalError(413, f"more than the limit of {MOST_POSES} poses came with no audio between them")
        poses.append(_pose(message.get("text") or ""))


def _pose(text: str) -> TimedPose:
    """The engine checks the numbers."""
    try:
        pose = json.loads(text[:LONGEST_POSE])["pose"]
        return pose["time"], pose["position"], pose["quaternion"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f"send PCM in binary messages, and then the text 'end'. A pose is text like {POSE_EXAMPLE}"
        ) from None


async def follow_live(socket: WebSocket, feed: Feed | None) -> None:
    if feed is None:
        raise InputError("the service follows no device; start it with --device")
    if len(feed.followers) >= MOST_FOLLOWERS:
        raise RefusalError(503, f"the service is at its limit of {MOST_FOLLOWERS} followers")

    async def send() -> None:
        with suppress(WebSocketDisconnect, TimeoutError, RuntimeError):
            while True:
                await socket.send_text(await follower.lines.get())

    async def wait_for_close() -> None:
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass

    with feed.follow(switch(socket.query_params, "view")) as follower:
        tasks = [asyncio.create_task(send()), asyncio.create_task(wait_for_close())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
    raise WebSocketDisconnect
