"""The live device's frames, handed to any number of clients, none of which is ever waited for."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .._types import Floats
from ..audio.capture import Block
from ..engine.instrumented import InstrumentedEngine
from ..io.write.formats import as_json, fields_of
from ..results.frames import Frame
from .metrics import Metrics
from .requests import log_warnings
from .view import View

log = logging.getLogger(__name__)

CLIENT_BACKLOG, CAMERA_BACKLOG = 32, 8  # frames; and blocks of audio


class Follower:
    def __init__(self, with_view: bool, metrics: Metrics, backlog: int = CLIENT_BACKLOG) -> None:
        self.with_view, self.lines, self._metrics = with_view, asyncio.Queue[Any](backlog), metrics
        self._loop = asyncio.get_running_loop()

    def offer(self, line: str | Floats) -> None:
        """From any thread."""
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._put, line)

    def _put(self, line: str | Floats) -> None:
        if self.lines.full():
            self.lines.get_nowait()
            self._metrics.add("dropped_frames")
        self.lines.put_nowait(line)


class Feed:
    def __init__(
        self,
        engine: InstrumentedEngine,
        results: Iterable[tuple[Block, list[Frame]]],
        connected: Callable[[], bool],
        metrics: Metrics,
    ) -> None:
        self.connected, self.followers, self._metrics = connected, set[Follower](), metrics
        self.engine, self._view, self._listeners = engine, View(engine), set[Follower]()
        self.thread = threading.Thread(target=self._run, args=(results,), daemon=True)

    @contextmanager
    def follow(self, with_view: bool) -> Iterator[Follower]:
        self.followers.add(follower := Follower(with_view, self._metrics))
        try:
            yield follower
        finally:
            self.followers.discard(follower)

    @contextmanager
    def listen(self) -> Iterator[asyncio.Queue[Floats]]:
        """To the audio itself."""
        self._listeners.add(listener := Follower(False, self._metrics, CAMERA_BACKLOG))
        try:
            yield listener.lines
        finally:
            self._listeners.discard(listener)

    def _run(self, results: Iterable[tuple[Block, list[Frame]]]) -> None:
        for block, frames in results:
            self._metrics.count("live", len(frames), time.monotonic() - block.arrived)
            for listener in list(self._listeners):
                listener.offer(block.samples)
            followers = list(self.followers)
            for frame in frames:
                self._metrics.own["tracks"] = len(frame.tracks)
                self._metrics.add("dropped_audio_seconds", frame.gap_s)
                self._view.hear(block.samples)
                log_warnings("the live device", frame)
                plain = fields_of(frame)
                lines = as_json(plain), as_json(plain | self._view.extras())
                for follower in followers:
                    follower.offer(lines[follower.with_view])
            self._view.wanted = any(follower.with_view for follower in followers)
