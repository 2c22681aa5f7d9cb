"""Streams' engines, in a few processes. In one, they would all wait for Python's lock, and so would the live device."""

import asyncio
import json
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
from ..engine import InstrumentedEngine
from ..output.formats import encoded_audio
from ..run.live import warm_up
from ..run.settings import EngineSettings
from .requests import RefusalError
from .wording import log_warnings, with_client_wording

MOST_WORKERS = 4
TimedPose = tuple[float, list[float], list[float]]  # the arguments of Engine.set_pose
Process = Callable[[Floats | None, list[TimedPose]], Awaitable[list[str]]]  # a block, or None at the end, to JSON

_engines: dict[int, InstrumentedEngine] = {}  # in a worker


class Workers:
    def __init__(
        self, settings: EngineSettings, sample_rate: float, checks: dict[str, Any], stopping: Callable[[], bool]
    ) -> None:
        self.stopping = stopping  # whether the service has been told to end
        self.checks = checks  # of the latest stream or upload
        self._settings, self._rate, self._keys = settings, sample_rate, count()
        self._loads = {self._start(): 0 for _ in range(min(os.cpu_count() or 1, MOST_WORKERS))}

    @asynccontextmanager
    async def engine(
        self, settings: EngineSettings, sample_rate: float, channels: int, name: str
    ) -> AsyncIterator[Process]:
        """A stream that picks its own method may be slow, so it gets a thread, where it holds up no other."""
        shared = settings.arguments.get("method") == self._settings.arguments.get("method")
        worker = min(self._loads, key=self._loads.__getitem__) if shared else ThreadPoolExecutor(1)
        key = next(self._keys)

        async def call(function: Callable[..., Any], *arguments: Any) -> Any:
            try:
                return await asyncio.wrap_future(worker.submit(function, key, *arguments))
            except BrokenExecutor as error:
                if self._loads.pop(worker, None) is not None:
                    self._loads[self._start()] = 0
                raise RefusalError(503, "the stream's worker died; connect again") from error

        async def process(block: Floats | None, poses: list[TimedPose]) -> list[str]:
            lines, self.checks = await call(_process, block, poses, name)
            return lines

        self._count(worker, 1)
        try:
            await call(_open, settings, sample_rate, channels)
            yield process
        finally:
            self._count(worker, -1)
            with suppress(RuntimeError):  # it has died, or the service is ending
                worker.submit(_close, key)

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
    os.environ.update(POCL_AFFINITY="0", POCL_MAX_PTHREAD_COUNT=str(max((os.cpu_count() or 1) // MOST_WORKERS, 1)))
    threading.Thread(target=follow_parent, daemon=True).start()


def _open(key: int, settings: EngineSettings, sample_rate: float, channels: int) -> None:
    _engines[key] = settings.engine(sample_rate)
    _engines[key].expect(channels, raw=True)


def _process(key: int, block: Floats | None, poses: list[TimedPose], name: str) -> tuple[list[str], dict[str, Any]]:
    engine = _engines[key]
    for pose in poses:
        engine.set_pose(*pose)
    frames = list(map(with_client_wording, engine.flush() if block is None else engine.process(block)))
    for frame in frames:
        log_warnings(name, frame)
    lines = [json.dumps(frame.to_dict() | encoded_audio(frame.audio)) for frame in frames]
    if block is None and (last := encoded_audio(engine.flush_audio())):
        lines.append(json.dumps(last))
    return lines, engine.checks


def _close(key: int) -> None:
    if key in _engines:
        _engines.pop(key).close()
