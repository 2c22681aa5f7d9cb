"""The two WebSockets: PCM in and frames out, and the live device's frames."""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from starlette.concurrency import run_in_threadpool
from starlette.websockets import WebSocket, WebSocketDisconnect

from ..audio.channels import ChannelMap
from ..audio.pcm import PcmDecoder
from ..errors import InputError
from ..settings import Recipe
from .feed import Feed
from .guard import STALL_S
from .metrics import Metrics
from .requests import RefusalError, Slots, asked_recipe

MOST_FOLLOWERS = 64
POLICY_VIOLATION, TRY_LATER = 1008, 1013


@asynccontextmanager
async def accepted(socket: WebSocket, metrics: Metrics) -> AsyncIterator[None]:
    """A refusal is sent as a message, since a client's library may hide the reason for a close."""
    with suppress(WebSocketDisconnect):
        await socket.accept()
        try:
            yield
        except InputError as error:
            metrics.refusals.inc()
            await socket.send_json({"error": str(error)})
            await socket.close(TRY_LATER if getattr(error, "status", 0) == 503 else POLICY_VIOLATION)
        else:
            await socket.close()


async def track_stream(socket: WebSocket, recipe: Recipe, slots: Slots, metrics: Metrics) -> None:
    query = socket.query_params
    recipe = asked_recipe(recipe, query, ("rate", "format", "stream_channels"))
    try:
        rate = float(query["rate"])
        channels = int(
            query.get("stream_channels") or ChannelMap(recipe.array, recipe.arguments.get("channels"), ()).wanted
        )
    except (KeyError, ValueError) as error:
        raise (
            error
            if isinstance(error, InputError)
            else InputError("a stream needs ?rate=HZ, and may have format=NAME and stream_channels=N")
        ) from None
    decoder = PcmDecoder(query.get("format", "s16le"), channels)
    with slots.taken(), await run_in_threadpool(recipe.engine, rate) as engine:
        engine._expect(channels)
        while True:
            data, arrived = await _audio(socket), time.monotonic()
            frames = await (
                run_in_threadpool(engine.flush)
                if data is None
                else run_in_threadpool(engine.process, decoder.decode(data))
            )
            metrics.count("stream", frames, time.monotonic() - arrived)
            for frame in frames:
                await socket.send_text(json.dumps(frame.to_dict()))
            if data is None:
                return


async def _audio(socket: WebSocket) -> bytes | None:
    """None at the end of the stream."""
    try:
        async with asyncio.timeout(STALL_S):
            message = await socket.receive()
    except TimeoutError as error:
        raise InputError(f"no audio came for {STALL_S:g} s") from error
    if message["type"] == "websocket.disconnect":
        raise WebSocketDisconnect
    if message.get("bytes") is None and message.get("text") != "end":
        raise InputError("send PCM in binary messages, and then the text 'end'")
    return message.get("bytes")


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

    with feed.follow(socket.query_params.get("view") in ("1", "true")) as follower:
        tasks = [asyncio.create_task(send()), asyncio.create_task(wait_for_close())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
    raise WebSocketDisconnect
