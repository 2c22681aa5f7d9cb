"""The core's kernels beside their NumPy references, a stage at a time, while two sources are tracked."""

from dataclasses import fields
from unittest.mock import patch

import numpy as np
from scenes import WALLS, direction, heard, ring

from gpuaslt import Box, MicArray
from gpuaslt.core import grid, pairs, reviews, runners
from gpuaslt.core.separation.filters import KernelFilters
from gpuaslt.core.separation.plan import AT as VOICES
from gpuaslt.core.separation.plan import Plan
from gpuaslt.core.state import State
from gpuaslt.engine import InstrumentedEngine
from gpuaslt.geometry.array import with_hardware

FACING = np.repeat([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)], 6, axis=0)
ROOM, TALKERS = Box((0, 0, 0), (4, 3, 2.5)), [(1.2, 1.0, 1.5), (2.9, 2.0, 1.2)]
FAR_OFF = [50 * direction(40, 20), 50 * direction(140, 35)]
CASES = {
    "boards": (MicArray(WALLS, facing=FACING), ROOM, TALKERS),
    "ring": (MicArray(ring(5, 0.08)), None, FAR_OFF),
    "line": (MicArray(np.outer(range(4), (0.06, 0, 0))), None, FAR_OFF),
    "level": (MicArray(ring(7, 1.3, (2, 1.5, 0.8))), ROOM, TALKERS),
}
# What each kernel writes, and the share of its values that may differ: where it picks a highest, rounding breaks ties.
OUTPUTS = {
    "spectra": ({"spectra", "levels"}, 0),
    "weigh": ({"spectra", "background", "history", "weights"}, 2e-3),
    "steer": ({"steered", "fits"}, 0),
    "share": ({"tiles", "scores", "shares", "unexplained"}, 2e-3),
    "pyramids": ({"pyramids", "coarse"}, 0),
    "sweep": ({"map", "map_sums"}, 0),
    "paths": ({"paths", "best_cells"}, 0),
    "contract": ({"last_proposal", "sources", "steerings", "particles"}, 0.02),
    "windows": ({"windows"}, 0),
    "respond": ({"responses"}, 0),
    "refit": ({"posteriors", "fits", "sources"}, 0),
    "advance": ({"sources", "particles", "pooled_weights"}, 2e-3),
    "pool": ({"pools", "windows", "steerings"}, 0),
    "locate": ({"sources", "steerings", "particles"}, 0.01),
    "archive": ({"archives"}, 0),
}
NAMES = [field.name for field in fields(State) if field.init]


class SideBySide(runners.KernelRunner):
    """Before each launch, the reference is given the device's state. `compared` collects what each then wrote."""

    def start(self, model, slots):
        super().start(model, slots)
        self.reference, self.compared, self.reviews = runners.NumpyRunner(1, 1), {}, 0
        self.reference.start(model, slots)

    def run(self, step, run):
        self.reference.audio = self.buffers[run.buffer]
        self.reviews += step["reviewed"][0] >= 0
        return super().run(step, run)

    def launch(self, stage):
        before = {name: self.in_natural_order(name) for name in NAMES}
        state = self.reference.state = State(**{name: values.copy() for name, values in before.items()})
        super().launch(stage)
        self.reference.launch(stage)
        for name in NAMES:
            three = self.in_natural_order(name), getattr(state, name), before[name]
            for field in three[0].dtype.names or [...]:
                computed, expected, old = (values[field].astype(complex) for values in three)
                changed = ((computed != old) | (expected != old)) & self.matters(stage.name, name)
                if changed.any():
                    errors = abs(computed - expected) / scale_of(name, field, expected)
                    self.compared.setdefault((stage.name, name, field), []).append(errors[changed])

    def matters(self, stage, name):
        """The kernels skip what has no weight, and the pairs that only fill up a vec."""
        state = self.reference.state
        if (stage, name) == ("weigh", "spectra"):
            return state.weights[:, None] > 0
        if name == "steered":
            return state.weights.reshape(*state.shares.shape[1:], -1).any(axis=2)
        if name == "pyramids":
            used = np.concatenate([places for *_, places in self.reference.model.grid.level_entries])
            return np.isin(np.arange(len(state.pyramids)), used)
        return True

    def in_natural_order(self, name):
        values, sizes = self._backend.download(self.arrays[name]), self.reference.model.sizes
        shape, strips = getattr(self.reference.state, name).shape, sizes.bands // sizes.columns
        if name in ("weights", "history"):
            return values.reshape(-1, sizes.band_bins, sizes.bands).mT.reshape(shape)
        if name not in ("steered", "pools", "spectra", "background", "archives"):
            return values
        parts = values.reshape(-1, 2, sizes.bands if name in ("steered", "pools") else sizes.columns)
        values = parts[:, 0] + 1j * parts[:, 1]
        if name == "spectra":
            values = values.reshape(strips, shape[0], sizes.band_bins, shape[1], -1).transpose(1, 3, 0, 4, 2)
        elif name == "background":
            values = values.reshape(strips, sizes.band_bins, 2, shape[1], -1).transpose(2, 3, 0, 4, 1)
        elif name == "archives":
            values = values.reshape(shape[0], sizes.band_bins, strips, shape[1], -1).transpose(0, 3, 2, 4, 1)
        return values.reshape(shape).copy()


def scale_of(name, field, values):
    """The size against which an error is judged: that of the plane, where an array holds several."""
    if field == "peak_delay":
        return 0.1
    axes = {"history": 1, "fits": (0, 1, 2, 4), "windows": (0, 2, 3), "best_cells": 0}.get(name)
    return abs(values).max(axis=axes, keepdims=True) + {"offset": 1e-4, "next_velocity": 1.0}.get(field, 1e-9)


def run(backend, case, frames=9, runner=SideBySide, rate=8000, separate=False):
    """One steady source, and a second that comes and goes."""
    array, region, (first, second) = CASES[case]
    sounds = np.random.default_rng(1).standard_normal((2, frames * rate // 10 + 200))
    sounds[1] *= 4 * (np.arange(sounds.shape[1]) % 1500 > 900)
    audio = heard(sounds[0], array.positions, first, rate, 0.2) + heard(sounds[1], array.positions, second, rate)
    with patch.object(runners, "KernelRunner", runner), patch("gpuaslt.engine.open_backend", lambda *_: backend):
        array = with_hardware(array, inverted=(1,))
        engine = InstrumentedEngine(array, rate, region=region, max_sources=2, separate=separate)
    audio[:, 1] *= -1
    engine.process(audio)
    return engine.pipeline.runner


def run_small(backend):
    """For a simulated device, which is slow. Every branch still runs: a source is born, followed and reviewed."""
    with (
        patch.object(pairs, "MOST_PAIRS", 8),
        patch.object(grid, "LOOK_UPS", 4000),
        patch.object(reviews, "FIRST_REVIEW", 0.1),
    ):
        runner = run(backend, "boards", 3, runners.KernelRunner, 4000)
    assert backend.download(runner.arrays["archives"]).any()
    plan, voices = Plan(np.arange(3), np.eye(3) / 10, 64, 16, 2, 4, 0, 2, 0.1), np.zeros(64, np.float32)
    voices[VOICES.VOICE_COUNT], talker = 2, voices[VOICES.FIRST_VOICE + VOICES.VOICE :]
    talker[[VOICES.PLACE, VOICES.WANTED, VOICES.AMPLITUDES]] = 1, 2, 0.7
    audio = np.random.default_rng(0).standard_normal((80, 3), np.float32)
    assert KernelFilters(backend, plan).run(voices[: VOICES.FIRST_VOICE + 2 * VOICES.VOICE], audio, 2).all()
