"""One process's streams. Those with the same settings share a group, and whatever audio has come goes in one batch.

The default method's batches run in the event loop itself: in a thread, each of their calls would wait for Python's
lock. Any other may be slow, so it gets a thread, where it holds up nobody.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..engine.instrumented import InstrumentedGroup
from ..errors import InputError, TooManyStreamsError
from ..geometry.array import hardware
from ..io.write.formats import as_json, encoded_audio, with_audio
from ..pipeline import CORE_METHOD, CORE_TRACKER
from ..run.settings import EngineSettings
from .metrics import Metrics
from .requests import RefusalError, log_warnings

TURN_S = 0.5  # of audio, that a stream gives a batch at most. With more waiting, its socket is not read
GATHER_S, LONGEST_GATHER_S = 2e-4, 0.025  # for which audio is gathered before a batch, for each stream of the group
GROWTH, GPU_GROWTH = 3, 15  # a further group is so many times as large as all those of its kind so far
LATE_S, OVERLOAD_S = 0.15, 1.0  # a process whose streams have been so late for so long takes no more
TimedPose = tuple[float, list[float], list[float]]  # the arguments of Engine.set_pose


class _Turn(NamedTuple):
    """What a stream gives a batch."""

    stream: "Stream"
    blocks: list[Floats]  # none at the end
    poses: list[TimedPose]
    arrived: float


class Stream:
    """A client's audio goes in, and lines of JSON come out. It has no further turn until those have been taken."""

    def __init__(self, group: "_Group", row: int, name: str, sample_rate: float) -> None:
        self.row, self.name, self.poses, self._group = row, name, list[TimedPose](), group
        self.most_samples, self.checks = max(int(TURN_S * sample_rate), 1), dict[str, Any]()
        self._blocks, self._samples, self._arrived = list[Floats](), 0, 0.0
        self._has_ended = self._is_answered = False
        self._has_room, self._answers = asyncio.Event(), asyncio.Queue[list[str] | Exception | None]()

    async def put(self, samples: Floats) -> None:
        for first in range(0, len(samples), self.most_samples):
            while self._samples >= self.most_samples:
                self._has_room.clear()
                await self._has_room.wait()
            self._arrived = self._arrived if self._blocks else time.monotonic()
            self._blocks.append(samples[first : first + self.most_samples])
            self._samples += len(self._blocks[-1])
            self._ask()

    def end(self) -> None:
        self._has_ended, self._arrived = True, self._arrived if self._blocks else time.monotonic()
        self._ask()

    async def lines(self) -> AsyncIterator[list[str]]:
        while (answer := await self._answers.get()) is not None:
            if isinstance(answer, Exception):
                raise answer
            yield answer
            self._is_answered = False
            self._ask()

    def take_turn(self) -> _Turn:
        turn = _Turn(self, self._blocks, self.poses[:], self._arrived)
        self._blocks, self._samples, self._is_answered, self.poses[:] = [], 0, True, []
        self._has_room.set()
        return turn

    def answer(self, turn: _Turn, answer: list[str] | Exception) -> None:
        self._answers.put_nowait(answer)
        if not turn.blocks:
            self._has_ended = False
            self._answers.put_nowait(None)

    def _ask(self) -> None:
        if (self._blocks or self._has_ended) and not self._is_answered:
            self._group.due[self.row] = self
            self._group.is_wanted.set()


class _Group:
    def __init__(self, hub: "Hub", engines: InstrumentedGroup, is_quick: bool) -> None:
        self._hub, self.engines, self._is_quick = hub, engines, is_quick
        self.free, self.due, self.is_wanted = list(range(len(engines.engines))), dict[int, Stream](), asyncio.Event()
        self._task = asyncio.create_task(self._serve())

    @property
    def busy(self) -> int:
        return len(self.engines.engines) - len(self.free)

    def close(self) -> None:
        """A thread that still works on it frees it when it is done."""
        self._task.cancel()
        if self._is_quick:
            self.engines.close()

    async def _serve(self) -> None:
        while await self.is_wanted.wait():
            await asyncio.sleep(min(GATHER_S * (self.busy - 1), LONGEST_GATHER_S))
            self.is_wanted.clear()
            turns, self.due, started = [one.take_turn() for one in self.due.values()], {}, time.monotonic()
            try:
                answers = self._work(turns) if self._is_quick else await asyncio.to_thread(self._work, turns)
            except Exception as error:
                answers = [error] * len(turns)
            self._hub.note(turns, answers, started, self._is_quick)
            for turn, answer in zip(turns, answers):
                turn.stream.answer(turn, answer)

    def _work(self, turns: list[_Turn]) -> list[list[str] | Exception]:
        """What one stream is refused for is its own answer alone."""
        streams, blocks, refusals = self.engines.streams, dict[int, Floats](), dict[int, Exception]()
        for stream, own, poses, _ in turns:
            try:
                for pose in poses:
                    streams.set_pose(stream.row, *pose)
                if own:
                    blocks[stream.row] = streams.checked(stream.row, np.concatenate(own) if own[1:] else own[0])
            except InputError as error:
                refusals[stream.row] = error
        tables = streams.process(blocks)
        if ending := [one.stream.row for one in turns if not one.blocks and one.stream.row not in refusals]:
            tables += streams.flush(np.sort(ending))
        frames: dict[int, list[Any]] = {one.stream.row: [] for one in turns}
        for table in tables:
            for row, frame in zip(table.streams.tolist(), table.frames()):
                frames[row].append(frame)
        return [refusals.get(one.stream.row) or self._lines(one, frames[one.stream.row]) for one in turns]

    def _lines(self, turn: _Turn, frames: list[Any]) -> list[str]:
        stream, engine, lines = turn.stream, self.engines.engines[turn.stream.row], []
        for frame in frames:
            log_warnings(stream.name, frame)
            lines.append(as_json(with_audio(frame)))
        if not turn.blocks and (last := encoded_audio(engine.flush_audio())):
            lines.append(as_json(last))
        is_settled = turn.blocks and stream.checks.get("state") == "ok" and not any(one.warnings for one in frames)
        if not is_settled and (checks := engine.checks) != stream.checks:
            stream.checks = checks
            self._hub.tell_checks(checks)
        return lines


class Hub:
    def __init__(self, backend: str, most_streams: int, metrics: Metrics, tell_checks: Callable[[Any], None]) -> None:
        """This process expects up to `most_streams`. `tell_checks` gets a stream's checks as they change."""
        self._backend, self._most_streams, self._metrics, self.tell_checks = backend, most_streams, metrics, tell_checks
        self._groups: dict[str, list[_Group]] = {}  # by kind, the largest first
        self._opening: dict[str, asyncio.Task[None]] = {}
        self._late_since = self._late_until = 0.0

    @asynccontextmanager
    async def stream(self, settings: EngineSettings, rate: float, channels: int, name: str) -> AsyncIterator[Stream]:
        if self.is_overloaded():
            raise RefusalError(503, "the service has as many streams as it can keep up with; try again later")
        settings, steering = settings.changed(backend=self._backend), hardware(settings.array).steering
        arguments, array = settings.arguments, settings.array
        is_quick = arguments.get("method", "auto") in ("auto", CORE_METHOD) and self._backend != "numpy"
        is_quick = is_quick and arguments.get("tracker", "auto") in ("auto", CORE_TRACKER)
        facts = array.positions.tolist(), array, steering and steering.description, sorted(arguments.items())
        kind = repr((facts, rate, channels)) if is_quick else name
        while not (group := next((one for one in self._groups.get(kind, ()) if one.free), None)):
            if kind not in self._opening:
                self._opening[kind] = asyncio.create_task(self._open(kind, settings, rate, channels, is_quick))
            await self._opening[kind]
        row = group.free.pop(0)
        try:
            group.engines.engines[row].expect(channels, raw=True)
            yield Stream(group, row, name, rate)
        finally:
            self._leave(kind, group, row)

    def note(self, turns: list[_Turn], answers: list[Any], started: float, is_quick: bool) -> None:
        """Of a batch that is done."""
        now = time.monotonic()
        waits_s = now - np.array([one.arrived for one in turns])
        self._metrics.count("stream", [len(one) if isinstance(one, list) else 0 for one in answers], waits_s)
        self._metrics.count_a_batch(len(turns), now - started)
        if is_quick and 2 * np.count_nonzero(waits_s > LATE_S) > len(turns):
            self._late_since = self._late_since if started < self._late_until else now
            self._late_until = now + OVERLOAD_S / 2
        self.is_overloaded()

    def is_overloaded(self) -> bool:
        is_overloaded = self._late_since + OVERLOAD_S < time.monotonic() < self._late_until
        self._metrics.own["overloaded_workers"] = is_overloaded
        return is_overloaded

    async def _open(self, kind: str, settings: EngineSettings, rate: float, channels: int, is_quick: bool) -> None:
        so_far = sum(len(one.engines.engines) for one in self._groups.get(kind, ()))
        growth = GPU_GROWTH if self._backend.startswith("cuda") else GROWTH  # where every group waits for its own turn
        size = max(min(growth * so_far, self._most_streams - so_far), so_far // 4, 1)

        def make() -> InstrumentedGroup:
            try:
                engines = settings.group(rate, size)
            except TooManyStreamsError as error:
                if not error.fitting:
                    raise RefusalError(503, "the service has no memory for another stream; try again later") from error
                engines = settings.group(rate, error.fitting)
            engines.engines[0].expect(channels)
            return engines

        try:
            group = _Group(self, await asyncio.to_thread(make), is_quick)
        finally:
            del self._opening[kind]
        self._groups[kind] = sorted([*self._groups.get(kind, ()), group], key=lambda one: -len(one.engines.engines))

    def _leave(self, kind: str, group: _Group, row: int) -> None:
        group.due.pop(row, None)
        group.free = sorted([*group.free, row])
        if group.busy:
            group.engines.restart(row)
            return
        group.close()
        self._groups[kind].remove(group)
        if not self._groups[kind]:
            del self._groups[kind]
        self.is_overloaded()
