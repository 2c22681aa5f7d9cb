"""The core's kernels beside their NumPy references, a stage at a time, while two sources are tracked."""

from functools import partial
from unittest.mock import patch

import numpy as np
from scenes import NOISE_SEED, WALLS, direction, heard_by, ring
from sofa_files import measured_head

from gpuaslt import Box, MicArray
from gpuaslt.core import grid
from gpuaslt.core.constants import Fixed, Tuned
from gpuaslt.core.on_the_host import HostCore
from gpuaslt.core.self_test import ComparingRunner
from gpuaslt.engine.instrumented import InstrumentedEngine
from gpuaslt.geometry.array import with_hardware

FACING = np.repeat([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)], 6, axis=0)
ROOM, TALKERS = Box((0, 0, 0), (4, 3, 2.5)), [(1.2, 1.0, 1.5), (2.9, 2.0, 1.2)]
FAR_OFF = [50 * direction(40, 20), 50 * direction(140, 35)]
CASES = {
    "boards": (MicArray(WALLS, facing=FACING), ROOM, TALKERS),
    "ring": (MicArray(ring(5, 0.08)), None, FAR_OFF),
    "line": (MicArray(np.outer(range(4), (0.06, 0, 0))), None, FAR_OFF),
    "turning": (MicArray(ring(5, 0.08)), None, FAR_OFF),
    "ball": (MicArray.load("dcase-tetra"), None, FAR_OFF),
    "head": (measured_head(elevations=(0, 20, 40), ears=3), None, FAR_OFF),
    "ambix": (MicArray.load("ambix-1"), None, FAR_OFF),
    "no-height": (MicArray.load("ambix-1"), None, FAR_OFF),
    "fuma-3": (MicArray.load("fuma-3"), None, FAR_OFF),
    "level": (MicArray(ring(7, 1.3, (2, 1.5, 0.8))), ROOM, TALKERS),
}
POSES = {"turning": [(0, 0, 0, 0, 0, 0, 0, 1), (0.5, 0.03, 0.01, 0, 0.01, 0, 0.02, 1), (1, 0, 0.05, 0, 0, 0, 0.05, 1)]}
# What each kernel writes.
OUTPUTS = {
    "spectra": {"spectra", "levels"},
    "encode": {"spectra"},
    "weigh": {"phases", "background", "history", "weights"},
    "turn": {"sources", "steerings", "particles"},
    "steer": {"steered", "fits"},
    "share": {"tiles", "scores", "shares", "unexplained"},
    "pyramids": {"pyramids", "coarse"},
    "sweep": {"map", "map_sums"},
    "track_before_detect": {"paths", "best_cells"},
    "contract": {"last_proposal", "clouds"},
    "birth": {"sources", "steerings", "particles"},
    "gcc_phat": {"gccs"},
    "respond": {"responses"},
    "refit": {"posteriors", "fits", "sources"},
    "advance": {"sources", "particles", "pooled_weights"},
    "fit_powers": {"direct_powers"},
    "pool": {"pools", "gccs", "steerings"},
    "locate": {"sources", "steerings", "particles"},
    "archive": {"archives", "products"},
}


def run(backend, case, frames=9, runner=ComparingRunner, rate=8000, separate=False, **options):
    """One steady source, and a second that comes and goes. With no `runner`, the device decides."""
    array, region, (first, second) = CASES[case]
    NOISE_SEED[:] = [0]  # every device gets the same audio
    sounds = np.random.default_rng(1).standard_normal((2, frames * rate // 10 + 200))
    sounds[1] *= 4 * (np.arange(sounds.shape[1]) % 1500 > 900)
    audio = heard_by(array, sounds[0], first, rate, 0.2) + heard_by(array, sounds[1], second, rate)
    with (
        patch("gpuaslt.core.pipeline.decides_on_the_device", lambda context: not runner),
        patch("gpuaslt.core.pipeline.HostCore", partial(HostCore, on_kernels=runner)),
        patch("gpuaslt.engine.assembly.open_backend", lambda *_: backend),
    ):
        array = with_hardware(array, inverted=(1,))
        engine = InstrumentedEngine(
            array, rate, region=region, max_sources=2, separate=separate, poses=POSES.get(case), **options
        )
    audio[:, 1] *= -1
    if case == "no-height":
        audio[:, 2] = 0
    engine.process(audio)
    return engine.pipeline.runner


def run_small(backend):
    """For a simulated device, which is slow. Every branch still runs: a source is born, followed and reviewed."""
    with (
        patch.object(Fixed, "MOST_PAIRS", 8),
        patch.object(grid, "LOOK_UPS", 4000),
        patch.object(Tuned, "FIRST_REVIEW", 0.1),
    ):
        runner = run(backend, "boards", 3, None, 4000)
    assert backend.download(runner.arrays["archives"]).any()
