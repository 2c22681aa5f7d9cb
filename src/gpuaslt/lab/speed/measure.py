"""One case, timed. Each runs in a process of its own, so that its peak memory is its own."""

import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Floats
from ...devices.launcher import Traffic
from ...engine.instrumented import InstrumentedEngine
from ...errors import InputError
from .stages import STAGES, Stopwatch
from .throughput import RATE, ROOM, ladder, looped_audio, wall_array

WARM_UP_S = 1.5
STAGED_S = 2.0


@dataclass(frozen=True)
class Case:
    sweep: str
    backend: str
    channels: int = 128
    frame_length: int | None = None
    method: str = "auto"
    seconds: float = 4.0
    batched: bool = False  # as many frames a launch as the backend takes
    streams: int = 1
    work_group: int | None = None


def measure(case: Case) -> list[dict[str, Any]]:
    logging.disable(logging.WARNING)
    try:
        if case.sweep != "streams":
            return [_measure_engines(case)]
        rungs = ladder(case.backend, case.channels, case.method, case.seconds)
        return [asdict(case) | rung | {"peak_memory_mb": peak_memory_mb()} for rung in rungs]
    except InputError as error:
        return [asdict(case) | {"refused": str(error)}]


def _measure_engines(case: Case) -> dict[str, Any]:
    array, far = wall_array(case.channels), case.method == "hsda"
    options: dict[str, Any] = {"backend": case.backend, "method": case.method, "frame_length": case.frame_length}
    options |= {"region": None if far else ROOM, "work_group": case.work_group}
    engines = [InstrumentedEngine(array, RATE, **options) for _ in range(case.streams)]
    audio, first = looped_audio(array), engines[0]
    size = first.chunk_samples if case.batched else first.analysis.step
    feeds = [(engine, _blocks(audio, size)) for engine in engines]
    for feed in feeds:
        _timed(*feed, WARM_UP_S * RATE / size)
    traffic = first.setup.backend.traffic
    before = astuple(traffic)
    with ThreadPoolExecutor(case.streams) as pool:
        started = time.perf_counter()
        runs = list(pool.map(lambda feed: _timed(feed[0], feed[1], case.seconds * RATE / size), feeds))
        elapsed = time.perf_counter() - started
    latencies, frames = np.concatenate([run[0] for run in runs]), sum(run[1] for run in runs)
    passed = Traffic(*(np.subtract(astuple(traffic), before) / runs[0][1]).tolist())
    host_s, frame_s = sum(run[2] for run in runs) / frames, first.analysis.step_s
    memory_mb, stopwatch = peak_memory_mb(), Stopwatch(first)
    staged = _timed(*feeds[0], min(STAGED_S, case.seconds) * RATE / size)[1]
    return asdict(case) | {
        "device": first.device,
        "method": first.method,
        "frame_length": first.analysis.frame_length,
        "frames_a_launch": size // first.analysis.step,
        "frames_per_s": frames / elapsed,
        "times_real_time": frames * first.analysis.step_s / elapsed,
        "median_ms": 1e3 * float(np.median(latencies)),
        "p99_ms": 1e3 * float(np.percentile(latencies, 99)),
        "host_ms": 1e3 * host_s,
        "host_ceiling": frame_s / host_s,
        **asdict(passed),
        "points_per_s": stopwatch.points / staged * frames / elapsed,
        "peak_memory_mb": memory_mb,
        "audio_mb": audio.nbytes / 1e6,
        "kernels_ms": (kernels := {name: 1e3 * seconds / staged for name, seconds in stopwatch.seconds.items()}),
        "device_ms": sum(ms for name, ms in kernels.items() if name not in ("host", "tracker")),
        "stages_ms": {stage: sum(kernels.get(name, 0.0) for name in names) for stage, names in STAGES.items()},
    }


def peak_memory_mb() -> float | None:
    """Linux's getrusage would count the parent's peak too."""
    if sys.platform == "win32":
        return None
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _blocks(audio: Floats, size: int, start: int = 0) -> Iterator[Floats]:
    while True:
        yield (
            audio[start : start + size]
            if start + size <= len(audio)
            else audio.take(range(start, start + size), 0, mode="wrap")
        )
        start = (start + size) % len(audio)


def _timed(engine: InstrumentedEngine, blocks: Iterator[Floats], count: float) -> tuple[list[float], int, float]:
    """The seconds that each block takes, to the end of the device's work; the frames; and this thread's CPU time."""
    backend = engine.setup.backend
    latencies, frames, thread_s = [], 0, time.thread_time()
    for _ in range(max(round(count), 2)):
        block, started = next(blocks), time.perf_counter()
        frames += len(engine.process(block))
        backend.synchronise()
        latencies.append(time.perf_counter() - started)
    return latencies, frames, time.thread_time() - thread_s
