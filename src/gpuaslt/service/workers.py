"""The processes that serve streams. The service accepts every connection, and hands over those that ask for a stream.

A worker has a stream's socket, its engine and its JSON, so no sample passes between processes.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import re
import signal
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import uvicorn
from starlette.routing import Router, WebSocketRoute
from starlette.websockets import WebSocket

from ..devices.host import CORES_VARIABLE, usable_cores
from ..run.live import warm_up
from ..run.settings import EngineSettings
from .groups import Hub
from .guard import Access, Guard
from .metrics import Metrics, shared_rows
from .requests import Slots
from .streams import track_stream

# The route refuses a message that is too large, in good order. Only past this does uvicorn cut the connection.
LARGEST_READ_BYTES = 2**27
ASKS_FOR_A_STREAM = re.compile(rb"(?is)GET /v1/stream[? ].*\r\nupgrade: *websocket\r\n")
PEEK_BYTES, PEEK_S = 2**14, 1.0  # of a request; and after how long the service keeps a connection that is still silent
GPU_STREAMS = 100  # that a worker gets before the next is used. Each takes a context, and they take turns on the GPU
SPARE_CONNECTIONS = 1024


class Server(uvicorn.Server):
    """It is handed its connections."""

    def __init__(self, app: Any, access: Access) -> None:
        # No access log: a token may be in a query. While a stream waits for its engine, its socket is not read, and the
        # answer to a ping would wait there too. So pings are sent, to keep proxies open, but need no answer.
        logs: dict[str, Any] = {"log_level": "warning", "access_log": False}
        sockets: dict[str, Any] = {"ws_max_size": LARGEST_READ_BYTES, "ws_ping_timeout": None}
        limits: dict[str, Any] = {
            "timeout_graceful_shutdown": 2,
            "limit_concurrency": access.max_streams + SPARE_CONNECTIONS,
        }
        super().__init__(
            uvicorn.Config(
                app, lifespan="off", proxy_headers=False, ws_per_message_deflate=False, **logs, **sockets, **limits
            )
        )
        self._tasks: set[asyncio.Task[Any]] = set()

    def run_with(self, beside: Callable[[], Any]) -> None:
        """Until it is told to exit. The coroutine `beside` brings the connections."""

        async def both() -> None:
            self.config.load()
            self.spawn(beside())
            await self.serve([])

        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(both())

    def spawn(self, coroutine: Any) -> None:
        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(self._tasks.discard)

    async def take(self, connection: socket.socket) -> None:
        def protocol() -> asyncio.Protocol:
            return self.config.http_protocol_class(config=self.config, server_state=self.server_state, app_state={})  # type: ignore[call-arg]

        await asyncio.get_running_loop().connect_accepted_socket(protocol, connection)


@dataclass(frozen=True)
class Duty:
    """What each worker is told."""

    settings: EngineSettings
    access: Access
    sample_rate: float
    backend: str  # that clients' engines get, whatever their own size
    is_on_a_gpu: bool

    @property
    def workers(self) -> int:
        return min(usable_cores(), -(-self.access.max_streams // (GPU_STREAMS if self.is_on_a_gpu else 1)))

    def hub(self, metrics: Metrics, tell_checks: Callable[[Any], None]) -> Hub:
        return Hub(self.backend, -(-self.access.max_streams // self.workers), metrics, tell_checks)


class Workers:
    def __init__(self, duty: Duty, checks: dict[str, Any], stopping: Callable[[], bool]) -> None:
        self.stopping = stopping  # whether the service has been told to end
        self.checks = checks  # of the latest stream or upload
        self._duty, self._memory, self._is_closed = duty, shared_rows(duty.workers + 1), False
        self.metrics = Metrics(self._memory)
        # A request on a connection that the service has kept may still ask for a stream.
        self.hub = duty.hub(self.metrics, lambda checks: setattr(self, "checks", checks))
        self._handed = dict.fromkeys(range(1, duty.workers + 1), 0)  # connections, by each worker's row
        self._links = {row: self._start(row) for row in self._handed}
        for row in self._links:
            threading.Thread(target=self._watch, args=[row], daemon=True).start()

    async def accept(self, listener: socket.socket, server: Server) -> None:
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        while not server.should_exit:
            try:
                server.spawn(self._direct((await loop.sock_accept(listener))[0], server))
            except OSError:  # too many files are open, or the client has gone
                await asyncio.sleep(0.1)

    def close(self) -> None:
        self._is_closed = True
        for _, link in self._links.values():
            with suppress(OSError):
                link.send(None)
        for process, _ in self._links.values():
            process.join(4)
            process.kill()

    async def _direct(self, connection: socket.socket, server: Server) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(connection, readable.set)
        with suppress(TimeoutError):
            await asyncio.wait_for(readable.wait(), PEEK_S)
        loop.remove_reader(connection)
        with suppress(OSError):
            if ASKS_FOR_A_STREAM.match(connection.recv(PEEK_BYTES, socket.MSG_PEEK)):
                self._links[row := min(self._links, key=self._burden)][1].send(connection)
                self._handed[row] += 1
                connection.close()
                return
        await server.take(connection)

    def _burden(self, row: int) -> tuple[bool, float, float]:
        counts = self.metrics.rows[row]
        streams = counts["streams"] + self._handed[row] - counts["connections"]
        has_room = self._duty.is_on_a_gpu and streams < GPU_STREAMS
        return bool(counts["overloaded_workers"] and counts["streams"]), 0 if has_room else streams, row

    def _start(self, row: int) -> tuple[Any, Any]:
        context = multiprocessing.get_context("spawn")
        link, far_end = context.Pipe()
        process = context.Process(target=_work, args=(self._duty, self._memory, row, far_end), daemon=True)
        process.start()
        far_end.close()
        return process, link

    def _watch(self, row: int) -> None:
        """A worker that has died takes its streams with it, and another takes its place."""
        while not self._is_closed:
            try:
                self.checks = self._links[row][1].recv()
            except (EOFError, OSError):
                counts = self.metrics.rows[row]
                counts["streams"] = counts["overloaded_workers"] = counts["connections"] = self._handed[row] = 0
                time.sleep(0.2)
                if not (self._is_closed or self.stopping()):
                    logging.getLogger(__name__).error("a worker has died, and its streams have ended")
                    self._links[row] = self._start(row)


def set_up_logging() -> None:
    """Each line gets the time. Each client's engine would repeat the advice that the service's first one gave, and the
    routes log its faults themselves, under the stream's name."""
    for speaker in "gpuaslt.engine", "gpuaslt.devices", "gpuaslt.checks":
        logging.getLogger(speaker).setLevel(logging.ERROR)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s gpuaslt: %(levelname)s: %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    logging.getLogger("gpuaslt").handlers = [handler]


def _work(duty: Duty, memory: Any, row: int, link: Any) -> None:
    """A worker ends with the service, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    set_up_logging()
    # The workers fill the cores between them, so more threads would only get in each other's way.
    cores = str(max(usable_cores() // duty.workers, 1))
    os.environ.update({"POCL_AFFINITY": "0", "POCL_MAX_PTHREAD_COUNT": cores, CORES_VARIABLE: cores})
    metrics, sending = Metrics(memory, row), threading.Lock()

    def tell_checks(checks: dict[str, Any]) -> None:
        with sending, suppress(OSError):
            link.send(checks)

    async def stream(socket: WebSocket) -> None:
        await track_stream(socket, duty.settings, slots, hub, metrics)

    def receive(loop: asyncio.AbstractEventLoop) -> None:
        with suppress(EOFError, OSError):
            while (connection := link.recv()) is not None:
                loop.call_soon_threadsafe(server.spawn, server.take(connection))
                metrics.add("connections")
            server.should_exit = True
            link.recv()
        os._exit(0)

    async def listen() -> None:
        threading.Thread(target=receive, args=[asyncio.get_running_loop()], daemon=True).start()

    slots, hub = Slots(duty.access.max_streams, metrics), duty.hub(metrics, tell_checks)
    server = Server(Guard(Router([WebSocketRoute("/v1/stream", stream)]), duty.access), duty.access)
    if row == 1 or not duty.is_on_a_gpu:
        warm_up(duty.settings.changed(backend=duty.backend), duty.sample_rate)
    gc.freeze()
    server.run_with(listen)
