"""The acoustic camera's times: python bench/camera.py [BACKEND]

A spiral of 128 microphones, 1 m wide, hears three hissing sources 2 m away. Each time is a median, from samples in the
host's memory.
"""

import sys
import time
from collections.abc import Callable

from common import hardware, table

import numpy as np
from scipy import fft

import gpuaslt
from gpuaslt.run.map_plan import MapOptions
from gpuaslt.run.mapper import Mapper
from gpuaslt.run.settings import EngineSettings

BACKEND, RATE, SAMPLES = (*sys.argv[1:], "auto")[0], 48000, 240_000
SOURCES = {(-0.413, 0.207, 2): 0.1, (0.561, -0.333, 2): 0.04, (0.118, 0.642, 2): 0.016}


def median_ms(work: Callable[[], object], rounds: int) -> str:
    seconds = []
    for _ in range(rounds + 1):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return f"{1000 * np.median(seconds[1:]):.1f}"


rng, turns = np.random.default_rng(0), np.arange(128) + 0.5
mics = np.sqrt(turns / 512)[:, None] * np.column_stack([np.cos(2.39996 * turns), np.sin(2.39996 * turns), 0 * turns])
audio = 0.01 * rng.standard_normal((SAMPLES, len(mics)), np.float32)
for place, level in SOURCES.items():
    sound = fft.rfft(level * rng.standard_normal(SAMPLES, np.float32))
    for channel, path in zip(audio.T, np.linalg.norm(mics - place, axis=1)):
        channel += fft.irfft(sound * np.exp(-2j * np.pi * fft.rfftfreq(SAMPLES, 1 / RATE) * path / 343)) * 2 / path

plane = {"array": mics, "region": ((-1.264, -1.264, 2), (1.264, 1.264, 2)), "spacing": 0.016, "backend": BACKEND}
levels = {"band": (900, 9000), "bands": "third-octave", "deconvolve": True, "progress": False}
settings = EngineSettings(gpuaslt.MicArray(mics), {"band": (3550, 4470), "backend": BACKEND})
live = Mapper(settings, MapOptions(phat=False, every_s=0.04, fov=60, distance=2), RATE, (None, None, 128), 0)
rows = [
    [
        "CLEAN-SC of 5 s, 24,964 points, ten bands",
        median_ms(lambda: gpuaslt.sound_map(audio, RATE, **plane, **levels), 5),
    ],
    [
        "A live frame of 160 by 120, one band",
        median_ms(lambda: [live.as_map([one]).levels_db for one in live.push(audio[:1920])], 50),
    ],
]
print(f"{hardware()}; {BACKEND}\n")
print(table(["Map", "ms"], rows))
