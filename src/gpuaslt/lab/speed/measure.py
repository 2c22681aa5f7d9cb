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
from scipy import fft

from ..._types import Floats
from ...devices.launcher import Traffic
from ...errors import InputError
from ...geometry.array import MicArray
from ...geometry.box import Box
from ...geometry.presets import panel
from ...geometry.vectors import lengths
from ...group import InstrumentedGroup
from ...instrumented import InstrumentedEngine
from ..simulate.voices import synthetic_voice
from . import baseline
from .stages import STAGES, Stopwatch

RATE = 48000
ROOM = Box((0, 0, 0), (5, 4, 3))
WALLS = [((0, 1.7, 2.0), 1), ((5, 2.3, 2.0), 1), ((2.1, 0, 2.2), 0), ((2.9, 4, 1.8), 0)]
TALKERS = [((1.5, 1.2, 1.6), 115), ((3.6, 2.8, 1.3), 205)]
LOOP_SAMPLES = 2**16  # the audio repeats after these; it would otherwise be most of the memory
NOISE, T60_S = 0.02, 0.3
WARM_UP_S = 1.5
STAGED_S = 2.0
ROUNDS, ROUND_S = 5, 2.0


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


def wall_array(channels: int) -> MicArray:
    """Four panels, 0.3 m wide, one on each wall."""
    each = -(-channels // 4)
    columns = int(np.ceil(np.sqrt(2 * each)))
    panels = [panel(centre, axis, columns, -(-each // columns), 0.3 / columns)[:each] for centre, axis in WALLS]
    return MicArray(np.stack(panels, axis=1).reshape(-1, 3)[:channels])


def looped_audio(array: MicArray) -> Floats:
    """Two voices in a room, over noise. The convolutions are circular, so it loops without a seam.

    The reverberation is decaying noise (Polack's model), as strong as the direct sound at the critical distance.
    """
    rng, hertz = np.random.default_rng(0), fft.rfftfreq(LOOP_SAMPLES, 1 / RATE)
    voices = fft.rfft([synthetic_voice(LOOP_SAMPLES, RATE, pitch, rng) for _, pitch in TALKERS])
    audio = rng.standard_normal((LOOP_SAMPLES, len(array)), np.float32)
    audio *= NOISE
    decay = 10 ** (-3 * np.arange(round(T60_S * RATE)) / (T60_S * RATE))
    critical_m = 0.057 * np.sqrt(np.prod(ROOM.high) / T60_S)
    decay /= np.linalg.norm(decay) * critical_m
    for channel, position in enumerate(array.positions):
        paths = lengths(np.array([place for place, _ in TALKERS]) - position)[:, None]
        tails = fft.rfft(decay * rng.standard_normal((len(TALKERS), len(decay))), LOOP_SAMPLES)
        responses = np.exp(-2j * np.pi * hertz * paths / 343) * (1 / paths + tails)
        audio[:, channel] += fft.irfft((voices * responses).sum(axis=0))
    audio *= 0.1
    return audio


def measure(case: Case) -> dict[str, Any]:
    logging.disable(logging.WARNING)
    if case.sweep == "streams":
        return _measure_group(case)
    array, far = wall_array(case.channels), case.method == "hsda"
    try:
        engines = [
            InstrumentedEngine(
                array,
                RATE,
                region=None if far else ROOM,
                backend=case.backend,
                method=case.method,
                frame_length=case.frame_length,
                work_group=case.work_group,
            )
            for _ in range(case.streams)
        ]
    except InputError as error:
        return asdict(case) | {"refused": str(error)}
    audio, first = looped_audio(array), engines[0]
    size = first.run_samples if case.batched else first.analysis.step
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
    memory_mb, times_baseline = peak_memory_mb(), None
    if case.sweep == "channels" and case.channels <= baseline.MOST_CHANNELS:
        times_baseline = _against_the_baseline(*feeds[0], size, audio)
    stopwatch = Stopwatch(first)
    staged = _timed(*feeds[0], min(STAGED_S, case.seconds) * RATE / size)[1]
    return asdict(case) | {
        "device": first.device,
        "method": first.method,
        "frame_length": first.analysis.frame_length,
        "frames_a_launch": size // first.analysis.step,
        "frames_per_s": frames / elapsed,
        "times_real_time": frames * first.analysis.step_s / elapsed,
        "baseline_times_real_time": times_baseline and times_baseline[0],
        "times_baseline": times_baseline and times_baseline[1],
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


def _measure_group(case: Case) -> dict[str, Any]:
    """Live streams, a frame of each at a time, each from another place in the audio."""
    array = wall_array(case.channels)
    try:
        options = {"region": None if case.method == "hsda" else ROOM, "backend": case.backend, "method": case.method}
        group = InstrumentedGroup(array, RATE, streams=case.streams, **options)
    except InputError as error:
        return asdict(case) | {"refused": str(error)}
    audio, analysis, traffic = looped_audio(array), group.engines[0].analysis, group.engines[0].setup.backend.traffic
    feeds = [_blocks(audio, analysis.step, stream * RATE // 7 % len(audio)) for stream in range(case.streams)]
    for _ in range(round(WARM_UP_S / analysis.step_s)):
        group.process([next(feed) for feed in feeds])
    launches, reads, latencies, frames = traffic.launches, traffic.reads, [], 0
    for _ in range(max(round(case.seconds / analysis.step_s), 2)):
        blocks, started = [next(feed) for feed in feeds], time.perf_counter()
        frames += sum(map(len, group.process(blocks)))
        latencies.append(time.perf_counter() - started)
    return asdict(case) | {
        "device": group.device,
        "frame_length": analysis.frame_length,
        "frames_a_launch": 1,
        "frames_per_s": frames / sum(latencies),
        "times_real_time": frames * analysis.step_s / sum(latencies),
        "median_ms": 1e3 * float(np.median(latencies)),
        "p99_ms": 1e3 * float(np.percentile(latencies, 99)),
        "launches": (traffic.launches - launches) / frames,
        "reads": (traffic.reads - reads) / frames,
        "peak_memory_mb": peak_memory_mb(),
    }


def _against_the_baseline(
    engine: InstrumentedEngine, blocks: Iterator[Floats], size: int, audio: Floats
) -> list[float]:
    """The baseline's speed against real time, and the engine's against the baseline. The two take turns, so that a
    machine whose speed wavers does not favour either."""
    rounds = []
    for _ in range(ROUNDS):
        own = np.mean(_timed(engine, blocks, ROUND_S * RATE / size)[0]) / size
        other = baseline.baseline_s_per_sample(audio)
        rounds.append((1 / (other * RATE), other / own))
    return np.median(rounds, axis=0).tolist()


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
