"""The two WebSockets: PCM in and frames out, and the live device's frames."""

import asyncio
import json
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from ..errors import InputError
from ..io.read.pcm import PcmDecoder, refuse_a_header
from ..run.settings import EngineSettings
from .feed import Feed
from .groups import Hub, Stream, TimedPose
from .guard import STALL_S
from .metrics import Metrics
from .requests import STREAM_OPTIONS, RefusalError, Slots, asked_settings, failure_for_clients, name_for, switch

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
            metrics.add("refusals")
            await socket.send_json({"error": failure_for_clients(error)})
            await socket.close(CLOSE_CODES.get(getattr(error, "status", 0), POLICY_VIOLATION))
        except WebSocketDisconnect:
            raise
        except Exception as error:
            await socket.send_json({"error": failure_for_clients(error)})
            await socket.close(INTERNAL_ERROR)
        else:
            await socket.close()


async def track_stream(socket: WebSocket, settings: EngineSettings, slots: Slots, hub: Hub, metrics: Metrics) -> None:
    async with accepted(socket, metrics):
        query = socket.query_params
        settings = asked_settings(settings, query, STREAM_OPTIONS).changed(separate=switch(query, "separate"))
        wanted = settings.stream_channels
        try:
            rate, channels = float(query["rate"]), int(query.get("stream_channels", wanted))
        except (KeyError, ValueError) as error:
            raise InputError("a stream needs ?rate=HZ, and may have format=NAME and stream_channels=N") from error
        decoder = PcmDecoder(query.get("format", "s16le"), channels)
        with slots.taken():
            async with hub.stream(settings, rate, channels, name_for("stream", socket)) as stream:
                await _first_failure(_read(socket, decoder, stream), _write(socket, stream))


async def _first_failure(*coroutines: Coroutine[Any, Any, None]) -> None:
    try:
        async with asyncio.TaskGroup() as tasks:
            for coroutine in coroutines:
                tasks.create_task(coroutine)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _read(socket: WebSocket, decoder: PcmDecoder, stream: Stream) -> None:
    first_bytes = b""
    while True:
        try:
            async with asyncio.timeout(STALL_S):
                data = await _audio(socket, stream.poses)
        except TimeoutError as error:
            raise InputError(f"no audio came for {STALL_S:g} s") from error
        if data is None:
            return stream.end()
        refuse_a_header(first_bytes := (first_bytes + data[:4])[:4])
        await stream.put(decoder.decode(data))


async def _write(socket: WebSocket, stream: Stream) -> None:
    async for lines in stream.lines():
        for line in lines:
            await socket.send_text(line)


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


async def wait_for_close(socket: WebSocket) -> None:
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass


async def follow_live(socket: WebSocket, feed: Feed | None) -> None:
    if feed is None:
        raise InputError("the service follows no device; start it with --device")
    if len(feed.followers) >= MOST_FOLLOWERS:
        raise RefusalError(503, f"the service is at its limit of {MOST_FOLLOWERS} followers")

    async def send() -> None:
        with suppress(WebSocketDisconnect, TimeoutError, RuntimeError):
            while True:
                await socket.send_text(await follower.lines.get())

    with feed.follow(switch(socket.query_params, "view")) as follower:
        tasks = [asyncio.create_task(send()), asyncio.create_task(wait_for_close(socket))]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
    raise WebSocketDisconnect
