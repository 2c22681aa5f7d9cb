"""The headline: how many live streams a device carries in real time, and how late one stream's frames are."""

import time
from typing import Any

import numpy as np
from scipy import fft

from ... import limits
from ..._types import Floats
from ...audio.ring import PERIOD
from ...engine.instrumented import InstrumentedGroup
from ...errors import TooManyStreamsError
from ...geometry.array import MicArray
from ...geometry.box import Box
from ...geometry.presets import panel
from ...geometry.vectors import lengths
from ..simulate.voices import synthetic_voice
from . import yardsticks

RATE = 48000
ROOM = Box((0, 0, 0), (5, 4, 3))
WALLS = [((0, 1.7, 2.0), 1), ((5, 2.3, 2.0), 1), ((2.1, 0, 2.2), 0), ((2.9, 4, 1.8), 0)]
TALKERS = [((1.5, 1.2, 1.6), 115), ((3.6, 2.8, 1.3), 205)]
LOOP_SAMPLES = 2**16  # the audio repeats after these; it would otherwise be most of the memory
NOISE, T60_S = 0.02, 0.3


def wall_array(channels: int) -> MicArray:
    """Four panels, 0.3 m wide, one on each wall."""
    each = -(-channels // 4)
    columns = int(np.ceil(np.sqrt(2 * each)))
    panels = [panel(centre, axis, columns, -(-each // columns), 0.3 / columns)[:each] for centre, axis in WALLS]
    return MicArray(np.stack(panels, axis=1).reshape(-1, 3)[:channels])


def looped_audio(array: MicArray, rate: int = RATE) -> Floats:
    """Two voices in a room, over noise. The convolutions are circular, so it loops without a seam.

    The reverberation is decaying noise (Polack's model), as strong as the direct sound at the critical distance.
    """
    rng, hertz = np.random.default_rng(0), fft.rfftfreq(LOOP_SAMPLES, 1 / rate)
    voices = fft.rfft([synthetic_voice(LOOP_SAMPLES, rate, pitch, rng) for _, pitch in TALKERS])
    audio = rng.standard_normal((LOOP_SAMPLES, len(array)), np.float32)
    audio *= NOISE
    decay = 10 ** (-3 * np.arange(round(T60_S * rate)) / (T60_S * rate))
    critical_m = 0.057 * np.sqrt(np.prod(ROOM.high) / T60_S)
    decay /= np.linalg.norm(decay) * critical_m
    for channel, position in enumerate(array.positions):
        paths = lengths(np.array([place for place, _ in TALKERS]) - position)[:, None]
        tails = fft.rfft(decay * rng.standard_normal((len(TALKERS), len(decay))), LOOP_SAMPLES)
        responses = np.exp(-2j * np.pi * hertz * paths / 343) * (1 / paths + tails)
        audio[:, channel] += fft.irfft((voices * responses).sum(axis=0))
    audio *= 0.1
    return audio


SMALL_CHANNELS, SMALL_RATE = 16, 16000  # up to which an array is a ring on a table, and gives directions
WARM_UP_FRAMES = 18
WORTH_MORE = 1.15  # the gain from which more streams are tried
CPU_RUNG, GPU_RUNG = 4, 8  # times as many. A GPU compiles its kernels anew for most rungs
LONGEST_RUNG_S = 1.5  # that is timed, however much audio has been asked for


def scene_for(channels: int) -> tuple[MicArray, int, Box | None]:
    if channels > SMALL_CHANNELS:
        return wall_array(channels), RATE, ROOM
    angles = 2 * np.pi * np.arange(channels) / channels
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * 0.016 * channels**0.5
    return MicArray(np.add(ring, (2.5, 2, 0.8))), SMALL_RATE, None


def ladder(backend: str, channels: int, method: str, seconds: float) -> list[dict[str, Any]]:
    """For ever more streams, while that gains and they keep up. The first has the yardsticks."""
    array, rate, region = scene_for(channels)
    audio = (looped_audio(array, rate) * 2**14).clip(-(2**15), 2**15 - 1).astype(np.int16)
    streams, before, rungs = 1, 0.0, []
    while streams <= limits.MAX_STREAMS:
        try:
            group = InstrumentedGroup(array, rate, streams=streams, region=region, backend=backend, method=method)
        except TooManyStreamsError:
            break
        with group:
            analysis, result = group.engines[0].analysis, _timed(group, audio, seconds)
        rungs.append({"channels": channels, "sample_rate": rate, "streams": streams, "device": group.device} | result)
        speed = result["times_real_time"]
        times = GPU_RUNG if group.device.endswith("GPU)") else CPU_RUNG
        if (streams > 16 and speed < WORTH_MORE * before) or times * streams > 2 * speed:
            break
        streams, before = times * streams, speed
    rungs[0]["yardsticks"] = yardsticks.measure(backend, analysis, channels)  # last, since BLAS's threads spin on
    return rungs


def _timed(group: InstrumentedGroup, audio: Floats, seconds: float) -> dict[str, Any]:
    """A frame of each stream at a time, from an ordinary NumPy array, to the tracks' columns. A lone stream's frames
    are made too. Each stream hears the audio from another place."""
    analysis, streams, traffic = group.engines[0].analysis, len(group.engines), group.engines[0].setup.backend.traffic
    steps, apart = WARM_UP_FRAMES + max(round(seconds / analysis.step_s), 2), analysis.span + 7
    whole = np.resize(audio, (streams * apart + steps * analysis.step, audio.shape[1]))
    shifted = np.lib.stride_tricks.sliding_window_view(whole, steps * analysis.step, axis=0)[::apart][:streams].mT
    latencies, tracks, launches, reads = list[float](), 0, 0, 0
    for step, block in enumerate(np.split(shifted, steps, axis=1)):
        if step == WARM_UP_FRAMES:
            latencies, tracks, launches, reads = [], 0, traffic.launches, traffic.reads
        started = time.perf_counter()
        results = group.process(block)
        tracks += sum(len(frame.tracks) for frame in results[0]) if streams == 1 else len(results.table()["id"])
        latencies.append(time.perf_counter() - started)
        if step > WARM_UP_FRAMES + PERIOD and sum(latencies) > LONGEST_RUNG_S:
            break
    frames = streams * len(latencies)
    return {
        "frames_per_s": frames / sum(latencies),
        "times_real_time": frames * analysis.step_s / sum(latencies),
        "median_ms": 1e3 * float(np.median(latencies)),
        "p99_ms": 1e3 * float(np.percentile(latencies, 99)),
        "tracks": tracks / frames,
        "launches": (traffic.launches - launches) / frames,
        "reads": (traffic.reads - reads) / frames,
    }
