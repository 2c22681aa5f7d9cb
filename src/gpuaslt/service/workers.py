"""Streams' engines, in a few processes. In one, they would all wait for Python's lock, and so would the live device."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from itertools import count
from typing import Any

from .._types import Floats
from ..devices.host import usable_cores
from ..run.live import warm_up
from ..run.settings import EngineSettings
from .groups import Answer, TimedPose, Turn, close_stream, open_stream, take_turns
from .requests import RefusalError

MOST_WORKERS = 4
Process = Callable[[Floats | None, list[TimedPose]], Awaitable[list[str]]]  # a block, or None at the end, to JSON


class _Queue:
    """The turns that have come while a worker was busy go to it together. None waits for a stream that has no audio."""

    def __init__(self, worker: Executor) -> None:
        self._worker, self._is_busy = worker, False
        self._waiting: list[tuple[Turn, asyncio.Future[Answer]]] = []

    async def take(self, turn: Turn) -> Answer:
        self._waiting.append((turn, answer := asyncio.get_running_loop().create_future()))
        self._send()
        if isinstance(result := await answer, Exception):
            raise result
        return result

    def withdraw(self, key: int) -> None:
        self._waiting = [one for one in self._waiting if one[0].key != key]

    def _send(self) -> None:
        if self._is_busy or not self._waiting:
            return
        sent, self._waiting, self._is_busy = self._waiting, [], True

        def hand_out(work: asyncio.Future[list[Answer]]) -> None:
            error = RuntimeError("the service is ending") if work.cancelled() else work.exception()
            for (_, answer), result in zip(sent, [error] * len(sent) if error else work.result()):
                if not answer.done():
                    answer.set_result(result)  # type: ignore[arg-type]
            self._is_busy = False
            self._send()

        try:
            work = asyncio.wrap_future(self._worker.submit(take_turns, [turn for turn, _ in sent]))
        except RuntimeError as error:  # it has died, or the service is ending
            (work := asyncio.get_running_loop().create_future()).set_exception(error)
        work.add_done_callback(hand_out)


class Workers:
    def __init__(
        self,
        settings: EngineSettings,
        sample_rate: float,
        backend: str,
        checks: dict[str, Any],
        stopping: Callable[[], bool],
    ) -> None:
        """`backend` is what `auto` has taken for one stream. All keep to it: a worker that turned to a GPU as its
        streams grew would hold them up while that starts."""
        asked = settings.arguments.get("backend", "auto")
        self._backend = backend if asked == "auto" else asked
        self.stopping = stopping  # whether the service has been told to end
        self.checks = checks  # of the latest stream or upload
        self._settings, self._rate, self._keys = settings, sample_rate, count()
        self._queues: dict[Executor, _Queue] = {}
        self._loads = {self._start(): 0 for _ in range(min(usable_cores(), MOST_WORKERS))}

    @asynccontextmanager
    async def engine(
        self, settings: EngineSettings, sample_rate: float, channels: int, name: str
    ) -> AsyncIterator[Process]:
        """A stream that picks its own method may be slow, so it gets a thread, where it holds up no other."""
        shared = settings.arguments.get("method") == self._settings.arguments.get("method")
        worker = min(self._loads, key=self._loads.__getitem__) if shared else ThreadPoolExecutor(1)
        key, settings = next(self._keys), settings.changed(backend=self._backend)

        queue = self._queues.setdefault(worker, _Queue(worker)) if shared else _Queue(worker)

        async def guarded(work: Callable[[], Awaitable[Any]]) -> Any:
            try:
                return await work()
            except BrokenExecutor as error:
                if self._loads.pop(worker, None) is not None:
                    self._queues.pop(worker, None)
                    self._loads[self._start()] = 0
                raise RefusalError(503, "the stream's worker died; connect again") from error

        async def process(block: Floats | None, poses: list[TimedPose]) -> list[str]:
            lines, self.checks = await guarded(lambda: queue.take(Turn(key, block, poses, name)))
            return lines

        self._count(worker, 1)
        try:
            # A thread's engines lie in this process, beside those of other threads, and so share nothing.
            kind = "" if shared else str(key)
            await guarded(
                lambda: asyncio.wrap_future(worker.submit(open_stream, key, settings, sample_rate, channels, kind))
            )
            yield process
        finally:
            self._count(worker, -1)
            queue.withdraw(key)
            with suppress(RuntimeError):  # it has died, or the service is ending
                worker.submit(close_stream, key)

    def close(self) -> None:
        for worker in self._loads:
            worker.shutdown(cancel_futures=True)

    def _count(self, worker: Executor, change: int) -> None:
        if worker in self._loads:
            self._loads[worker] += change

    def _start(self) -> Executor:
        worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _settle_in)
        worker.submit(warm_up, self._settings.changed(separate=True), self._rate)
        return worker


def set_up_logging() -> None:
    """Each line gets the time. Each client's engine would repeat the advice that the service's first one gave, and the
    routes log its faults themselves, under the stream's name."""
    for speaker in "gpuaslt.engine", "gpuaslt.devices", "gpuaslt.checks":
        logging.getLogger(speaker).setLevel(logging.ERROR)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s gpuaslt: %(levelname)s: %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    logging.getLogger("gpuaslt").handlers = [handler]


def _settle_in() -> None:
    """A worker ends with the service, however that ends, and not before."""

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    set_up_logging()
    # The workers fill the cores between them, so PoCL's own threads would only get in each other's way.
    os.environ.update(POCL_AFFINITY="0", POCL_MAX_PTHREAD_COUNT=str(max(usable_cores() // MOST_WORKERS, 1)))
    threading.Thread(target=follow_parent, daemon=True).start()
