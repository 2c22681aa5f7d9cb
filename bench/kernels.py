"""Operations, bytes and threads of each hot kernel, counted from its loops, and from them an estimate for two GPUs.

Nothing here is measured on a GPU. The case is that of `gpuaslt bench` at 128 channels, with three tracks and a
candidate, a review, and no bin skipped.
"""

from common import table

import numpy as np

from gpuaslt import Engine
from gpuaslt.backends.kernel_backend import GPU_THREADS
from gpuaslt.core import constants as c
from gpuaslt.core.launches import WIDE
from gpuaslt.engine import Tap
from gpuaslt.lab.speed.measure import RATE, ROOM, wall_array

# The makers' figures: float32 lanes, their clock in Hz, and memory's bytes a second.
GPUS = {"RTX 4060": (3072, 2.46e9, 272e9), "Jetson Orin Nano 8 GB": (1024, 0.625e9, 68e9)}
ACHIEVED = 0.25  # of either peak
LAUNCH_S, LINK_BYTES_S = 5e-6, 10e9
SLOTS = 4

engine = Engine(wall_array(128), RATE, region=ROOM, backend="numpy")
v = Tap(engine).core.stages.values
length, shots, bins, links, pairs = len(v.window), v.SNAPSHOTS, v.bins, v.link_count, len(v.pairs)
size, lags, tiles = 4 * 2 ** np.ceil(np.log2(bins)), v.pyramids.size, shots * bins
peaks, tried = 2 * c.PEAKS + 1, v.rounds * c.ROUND_POINTS * (c.PEAKS * v.pair_count + (c.PEAKS + 1) * links)
beams, contractors = SLOTS * v.groups * bins / GPU_THREADS, peaks * WIDE["contraction"]
KERNELS = {  # operations, bytes, work-groups, launches
    "spectra": (128 * shots * 2.5 * length * np.log2(length), 128 * (4 * shots * length + 8 * tiles), 128 * shots, 1),
    "weigh": (tiles * (128 + 150 + 14 * c.PROBES), tiles * (4 * 128 + 32 * c.PROBES), bins / GPU_THREADS, 1),
    "beams": (SLOTS * 128 * (8 * tiles + 30 * bins), SLOTS * 8 * tiles * (128 + v.groups), beams, 2),
    "respond": (SLOTS * links * (12 * tiles + 30 * bins), SLOTS * links * 16 * tiles, SLOTS * bins / GPU_THREADS, 2),
    "mixture": (2 * SLOTS * tiles * 50, 2 * SLOTS * tiles * 8 * (1 + shots), shots * WIDE["mixture"], 2),
    "residual": (pairs * (10 * tiles + 4 * size * np.log2(size)), pairs * 20 * tiles + 16 * lags, pairs, 1),
    "sweep": (pairs * v.padded, 6 * pairs * v.padded, 2 * v.padded / GPU_THREADS, 1),
    "contraction": (35 * tried + peaks * 30 * v.padded, 8 * tried + peaks * 50 * v.padded, contractors, 1),
    "gather": (
        SLOTS * links * (10 * tiles + 30 * bins + 4 * c.WINDOW * bins / v.FOLD + 400 * c.WINDOW),
        SLOTS * links * (20 * tiles + 24 * bins + 4 * c.WINDOW * bins / v.FOLD),
        SLOTS * links,
        1,
    ),
    "locate": (2 * SLOTS * links * (35 * v.particles + 400 * c.STEPS), 2 * SLOTS * 8 * (tiles + links * 64), 8, 1),
}

rows = []
for name, (operations, traffic, groups, launches) in KERNELS.items():
    threads = round(groups) * GPU_THREADS
    # A GPU needs about eight threads a lane to hide its latencies. With fewer, it is that much slower.
    seconds = [
        max(operations / lanes / clock / min(threads / lanes / 8, 1), traffic / rate) / ACHIEVED + launches * LAUNCH_S
        for lanes, clock, rate in GPUS.values()
    ]
    rows.append((name, operations / 1e6, traffic / 1e6, float(threads), *(1e6 * one for one in seconds)))
upload = 4 * 128 * (length + (shots - 1) * v.hop)
rows.append(("upload, propose, advance", 0.0, upload / 1e6, 256.0, *[1e6 * (upload / LINK_BYTES_S + 4 * LAUNCH_S)] * 2))
rows.append(("a frame", *np.sum([row[1:3] for row in rows], axis=0), "", *np.sum([row[4:] for row in rows], axis=0)))
print(table(["kernel", "million operations", "MB", "threads", *(f"{name}, µs" for name in GPUS)], rows))
