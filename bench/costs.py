"""128 channels in a reverberant room, against SciPy; and what the self-check and separation add to a frame.

The engines take turns at each block, and so share the machine's noise.
"""

import time

from common import hardware, standing, table, take

import numpy as np

from gpuaslt.lab.speed import yardsticks
from gpuaslt.lab.speed.throughput import RATE, ROOM, wall_array

BLOCK, WARM_UP_BLOCKS = 4096, 12
CASES = {"no self-check": {"self_check": False}, "default": {}, "separation": {"separate": True}}

talkers = standing((1.5, 1.2, 1.6), (3.6, 2.8, 1.3), (1.2, 3.0, 1.5))
scene = take(wall_array(128), ROOM.high, talkers, seconds=5, t60=0.3, snr_db=25, sample_rate=RATE)
audio = np.tile(scene.audio, (12, 1))  # a minute, so that the self-check listens and rests as it does in use
engines = [scene.engine(**arguments) for arguments in CASES.values()]
seconds = np.zeros((len(audio) // BLOCK, len(engines)))
for block, row in enumerate(seconds):
    for index in np.roll(range(len(engines)), block):
        started = time.perf_counter()
        engines[index].process(audio[block * BLOCK : (block + 1) * BLOCK])
        row[index] = time.perf_counter() - started
means = seconds[WARM_UP_BLOCKS:].mean(axis=0)
scipy_s = BLOCK / RATE / yardsticks.measure("numpy", engines[0].analysis, 128)["gcc"]
rows = [(name, 1e3 * mean, mean / means[0], BLOCK / RATE / mean, scipy_s / mean) for name, mean in zip(CASES, means)]
print(hardware(), "\n")
print(table(["128 channels, three talkers", "ms a block", "times the first", "times real time", "times SciPy"], rows))
