"""What each kind of array costs, against microphones in free air: as many, and twelve for Ambisonics of fewer channels.

Both hear two talkers in a simulated room. They are timed in turn, and the figure is the median of the ratios.
"""

import sys
import time
from pathlib import Path

from common import table

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from sofa_files import measured_head

from gpuaslt import Engine, MicArray
from gpuaslt.geometry.array import steering_of
from gpuaslt.geometry.pose import placed
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene

RATE, SECONDS, BLOCK, ROUNDS = 16000, 10, 1400, 9
TALKERS = [{"position": [3.9, 3.1, 1.6]}, {"position": [1.8, 1.1, 1.5]}]
CENTRE = (2.7, 2.3, 1.4)
DRIVE = [(time_s, 1.7 + 0.2 * time_s, 2.3, 1.0, 0, 0, time_s / 20, 1) for time_s in np.arange(0, SECONDS + 1, 0.1)]
KINDS = {name: MicArray.load(name) for name in ("ambix-1", "ambix-3", "ambix-4", "dcase-tetra", "em32")}
KINDS |= {"two ears, measured": measured_head(pinnae=True), "four on a head, measured": measured_head(ears=4)}


def audio_of(array, poses=None):
    keys = {"room": [5.5, 4.5, 2.8], "sample_rate": RATE, "seconds": SECONDS, "talkers": TALKERS}
    return render(make_scene({"array": array if poses else placed(array, CENTRE), "poses": poses, **keys}))[0]


def seconds_for(array, audio, poses=None):
    with Engine(array, RATE, poses=poses) as engine:
        started = time.perf_counter()
        for start in range(0, len(audio), BLOCK):
            engine.process(audio[start : start + BLOCK])
        return time.perf_counter() - started


def row(name, array, poses=None):
    plain = MicArray(steering_of(array).searched.positions)
    audio, plain_audio = audio_of(array, poses), audio_of(plain)
    times = np.array([(seconds_for(array, audio, poses), seconds_for(plain, plain_audio)) for _ in range(ROUNDS)])
    return name, len(array), len(plain), f"{np.median(times[:, 0] / times[:, 1]):.2f}"


rows = [row(name, array) for name, array in KINDS.items()] + [row("driving, with poses", MicArray.load("uma-8"), DRIVE)]
print(table(["kind", "channels", "in free air", "times its cost"], rows))
