"""The core's kernels beside their twins, one stage at a time, on the state that tracking two sources leaves."""

from unittest.mock import patch

import numpy as np
from scenes import WALLS, direction, heard, ring

from gpuaslt import Box, Engine, MicArray
from gpuaslt.core import constants, pipeline
from gpuaslt.core.launches import KernelStages
from gpuaslt.core.layout import AT, FIELDS
from gpuaslt.core.plan import Zeros
from gpuaslt.core.separation.filters import KernelFilters
from gpuaslt.core.separation.plan import AT as VOICES
from gpuaslt.core.separation.plan import Plan
from gpuaslt.core.twins import NumpyStages
from gpuaslt.core.twins.common import snapshots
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
    "spectra": ({"whitened_spectra", "powers"}, 1e-3),
    "weigh": ({"weights", "floors"}, 1e-3),
    "neighbours": ({"checked_pool", "slots"}, 0),
    "flip": ({"whitened_spectra"}, 0),
    "beams": ({"signals"}, 1e-3),
    "respond": ({"fits", "common_fits"}, 0),
    "mixture": ({"unexplained", "owned", "tiles"}, 0),
    "residual": ({"residual_pool", "pyramids"}, 0),
    "sweep": ({"map"}, 0),
    "contraction": ({"peaks"}, 0.05),
    "propose": ({"slots"}, 0),
    "gather": ({"pools", "windows"}, 0.02),
    "locate": ({"masses", "offsets_m", "fixes"}, 0.02),
    "advance": ({"slots"}, 1e-3),
}


class SideBySide(KernelStages):
    """Before each launch, the twin is given the device's state. `compared` collects what each then wrote."""

    def __init__(self, backend, plan):
        super().__init__(backend, plan)
        self.twin, self.compared = NumpyStages(plan), {}
        self.spectral = {"powers": False} | {name: one.spectral for name, one in plan.items() if isinstance(one, Zeros)}

    def run(self, decisions, audio):
        self.twin.values.decisions, self.twin.values.audio = decisions, audio and audio.samples
        return super().run(decisions, audio)

    def launch(self, kernel, fresh):
        before = {name: self.as_the_twin_has_it(name) for name in self.spectral}
        vars(self.twin.values).update({name: values.copy() for name, values in before.items()})
        super().launch(kernel, fresh)
        self.twin.launch(kernel, fresh)
        for name in self.spectral:
            computed, expected = self.as_the_twin_has_it(name), getattr(self.twin.values, name)
            changed = (computed != before[name]) | (expected != before[name])
            if name in ("signals", "fits", "common_fits"):
                changed &= self.weighed(name, changed.shape)
            if changed.any():
                scale = self.scale_of(name, expected)
                self.compared.setdefault((kernel, name), []).append((abs(computed - expected) / scale)[changed])

    def weighed(self, name, shape):
        """The kernels skip the bins that have no weight."""
        some = self.twin.values.weights[snapshots(self.twin.values)].sum(axis=1) > 0
        return np.resize(some, (shape[0], 1, shape[2])) if name == "signals" else some

    def as_the_twin_has_it(self, name):
        values = self.read(name)
        if name == "powers":
            return values.sum(axis=1, keepdims=True)
        return values[..., 0, :] + 1j * values[..., 1, :] if self.spectral[name] else values

    @staticmethod
    def scale_of(name, values):
        """The size against which an error is judged: that of the field, where a buffer holds several."""
        if name in ("slots", "fixes"):
            names = list(FIELDS)
            own = names[names.index("FAULT") :] if name == "slots" else [one for one in names if one.startswith("FIX")]
            starts = [getattr(AT, one) for one in own]
            sizes = np.maximum.reduceat(abs(values), starts[:-1], axis=-1)
            return np.repeat(sizes, np.diff(starts), axis=-1) + 1e-6
        axes = {"floors": 1, "peaks": 0, "windows": (0, 1, 2, 4)}.get(name)
        return abs(values).max(axis=axes, keepdims=True) + 1e-20


def run(backend, case, frames=8, stages=SideBySide, rate=8000, separate=False):
    """One steady source, and a second that comes and goes."""
    array, region, (first, second) = CASES[case]
    sounds = np.random.default_rng(1).standard_normal((2, frames * rate // 10 + 200))
    sounds[1] *= 4 * (np.arange(sounds.shape[1]) % 1500 > 900)
    audio = heard(sounds[0], array.positions, first, rate, 0.2) + heard(sounds[1], array.positions, second, rate)
    with patch.object(pipeline, "KernelStages", stages), patch("gpuaslt.engine.open_backend", lambda *_: backend):
        engine = Engine(with_hardware(array, inverted=(1,)), rate, region=region, max_sources=2, separate=separate)
    audio[:, 1] *= -1
    engine.process(audio)
    return engine._core.stages


def run_small(backend):
    """For a simulated device, which is slow. Every branch still runs: two slots are settled, and one is reviewed."""
    with patch.multiple(constants, LINKS=12, PAIRS=8, LOOK_UPS=8000):
        assert run(backend, "boards", 3, KernelStages, 4000).read("peaks")[-1].any()
    plan, voices = Plan(np.arange(3), np.eye(3) / 10, 64, 16, 2, 4, 0, 2, 0.1), np.zeros(64, np.float32)
    voices[VOICES.VOICE_COUNT], talker = 2, voices[VOICES.FIRST_VOICE + VOICES.VOICE :]
    talker[[VOICES.PLACE, VOICES.WANTED, VOICES.AMPLITUDES]] = 1, 2, 0.7
    audio = np.random.default_rng(0).standard_normal((80, 3), np.float32)
    assert KernelFilters(backend, plan).run(voices[: VOICES.FIRST_VOICE + 2 * VOICES.VOICE], audio, 2).all()
