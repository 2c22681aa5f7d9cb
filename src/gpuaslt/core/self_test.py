"""The core's kernels against NumPy. devices/self_test.py says what a suite is."""

from dataclasses import fields

import numpy as np

from .._types import Flags, Floats
from ..audio.analysis import plan_analysis
from ..audio.ring import LONE, Ring
from ..audio.slabs import Block
from ..devices.backend import KernelBackend
from ..devices.self_test import WrongResultError
from ..geometry.array import MicArray, steering_of
from ..geometry.box import Box
from ..geometry.poses import Pose, Poses
from ..geometry.space import make_space
from ..geometry.vectors import lengths, unit
from ..geometry.zones import Zones
from ..io.read.samples import as_float
from ..pipeline import EachStream, PipelineSetup
from ..setup import Setup
from .decision_records import Rules
from .model import Model
from .on_the_host import HostCore
from .options import Finding, Tracking
from .pipeline import SpsmFast
from .runners import KernelRunner, NumpyRunner, Runner
from .stages import STAGES
from .state import State

ARRAYS = [field.name for field in fields(State) if field.init]
TOLERANCE = 3e-3  # of an array's largest value
# The share of a kernel's values that may differ by more. Rounding breaks ties for a highest value or a nearest lag.
TIES = dict.fromkeys(("weigh", "share", "advance", "respond"), 2e-3) | {"locate": 0.01, "contract": 0.02, "birth": 0.02}
# Arrays that hold several planes of different sizes, and the axes that one plane spans.
PLANE_AXES = {"history": (1,), "products": (0, 1), "fits": (0, 1, 2, 4), "gccs": (0, 2, 3), "best_cells": (0,)}
# Fields whose values may all be near zero, and the size against which they are judged.
LEAST_SIZES = {"offset": 1e-4, "next_velocity": 1.0}
DELAY_SIZE_M = 0.1  # `peak_delay` holds a huge value where there is no peak
PHASE_UNIT = 65536.0 * 32767  # the magnitude of a loaded phase: see kernels/core/phases.h

Written = tuple[str, str, str]  # a kernel, an array, and a field of its records, if it has any


class ComparingRunner(KernelRunner):
    """Before each launch, the reference is given the device's state. `errors` collects how far apart they then are."""

    def __init__(self, backend: KernelBackend, ring: Ring, model: Model, rules: Rules) -> None:
        super().__init__(backend, ring, model, rules)
        self.errors: dict[Written, list[Floats]] = {}
        self.clouds_alike: list[bool] = []
        self._reference = NumpyRunner(None, model, rules)

    def run(self, step: Floats) -> Floats:
        self._reference.audio = as_float(self.ring.store.read(0, step["first_sample"][0] + self.ring.span))
        return super().run(step)

    def launch(self, first: int, end: int) -> None:
        after = {name: self._in_natural_order(name) for name in ARRAYS}
        for index in range(first, end):
            before = after
            self._reference.state = State(**{name: values.copy() for name, values in before.items()})
            super().launch(index, index + 1)
            self._reference.launch(index, index + 1)
            after = {name: self._in_natural_order(name) for name in ARRAYS}
            self._drawn_alike = abs(after["particles"] - self._reference.state.particles).max(axis=(1, 2)) < TOLERANCE
            for name in ARRAYS:
                self._compare(STAGES[index].name, name, before[name], after[name])

    def disagreements(self, leeway: float = 0.0) -> dict[Written, float]:
        """The share of the values that are wrong, where that is more than ties and the `leeway` explain."""
        wrong = {key: float(np.mean(~(np.concatenate(errors) < TOLERANCE))) for key, errors in self.errors.items()}
        return {key: share for key, share in wrong.items() if share > TIES.get(key[0], 0.0) + leeway}

    def _compare(self, kernel: str, name: str, before: Floats, after: Floats) -> None:
        reference = getattr(self._reference.state, name)
        if before.tobytes() == after.tobytes() == reference.tobytes():
            return
        for field in after.dtype.names or [""]:
            old, computed, expected = ((one[field] if field else one) for one in (before, after, reference))
            changed = ((computed != old) | (expected != old)) & self._matters(name)
            if field.startswith("next_"):
                # A tie in the resampling gives one particle another parent, which moves the moments of them all.
                changed[~self._drawn_alike] = False
            if (kernel, field) == ("contract", "covariance"):
                changed[~self._contracted_alike(after, changed.any(axis=(1, 2)))] = False
            if changed.any():
                size = abs(expected).max(axis=PLANE_AXES.get(name), keepdims=True) + LEAST_SIZES.get(field, 1e-9)
                errors = abs(computed - expected) / (DELAY_SIZE_M if field == "peak_delay" else size)
                self.errors.setdefault((kernel, name, field), []).append(errors[changed])

    def _contracted_alike(self, clouds: Floats, are_new: Flags) -> Flags:
        """A point that lies halfway between two lags may be scored by either. The later rounds magnify that tie."""
        expected = self._reference.state.clouds
        sizes = np.sqrt(expected["covariance"].trace(axis1=1, axis2=2))
        are_alike = lengths(clouds["centre"] - expected["centre"]) <= TOLERANCE * sizes
        self.clouds_alike += are_alike[are_new].tolist()
        return are_alike

    def _matters(self, name: str) -> Flags:
        """The kernels skip what has no weight, and the pairs that only fill up a vec."""
        state = self._reference.state
        if name == "phases":
            return state.weights[:, None] > 0
        if name == "steered":
            return state.weights.reshape(*state.shares.shape[1:], -1).max(axis=2) > 0
        if name == "pyramids":
            used = np.concatenate([places for *_, places in self._reference.model.grid.level_entries])
            return np.isin(np.arange(len(state.pyramids)), used)
        return np.array(True)

    def _in_natural_order(self, name: str) -> Floats:
        """An array of the device, laid out as State has it. kernels/core/core.h describes the device's order."""
        sizes, shape = self._reference.model.sizes, getattr(self._reference.state, name).shape
        values, strips = self.backend.download(self.arrays[name]), sizes.bands // sizes.columns
        if name in ("weights", "history"):
            return values.reshape(-1, sizes.band_bins, sizes.bands).mT.reshape(shape)
        if name == "phases":
            values = ((values << 16) + 1j * values).astype(np.complex64) / PHASE_UNIT
        elif name in ("steered", "pools", "spectra", "background", "archives"):
            parts = values.reshape(-1, 2, sizes.bands if name == "pools" else sizes.columns)
            values = parts[:, 0] + np.complex64(1j) * parts[:, 1]
        if name in ("spectra", "phases"):
            values = values.reshape(strips, shape[0], sizes.band_bins, shape[1], -1).transpose(1, 3, 0, 4, 2)
        elif name == "background":
            values = values.reshape(strips, sizes.band_bins, 2, shape[1], -1).transpose(2, 3, 0, 4, 1)
        elif name == "steered":
            values = values.reshape(shape[0], strips, *shape[1:3], -1).transpose(0, 2, 3, 1, 4)
        elif name == "archives":
            values = values.reshape(shape[0], sizes.band_bins, strips, shape[1], -1).transpose(0, 3, 2, 4, 1)
        return np.ascontiguousarray(values.reshape(shape))


RATE, FRAMES = 8000, 4
MICROPHONES = [(-1, -0.9, -0.2), (1, -0.8, 0.3), (0.9, 1, -0.3), (-0.8, 0.9, 0.2), (0, -1, 0.1), (-0.9, -0.9, -0.1)]
REGION, TALKER = Box((-1, -1, 0), (1, 1, 0)), (0.3, -0.2, 0)
LEEWAY = 0.05  # the share of a kernel's values that another device's rounding may change, beyond the usual ties


def check(backend: KernelBackend) -> None:
    """Each stage by itself, and then whole frames, as they are launched in earnest."""
    expected = compared(backend, MicArray(MICROPHONES), REGION)
    _, points = followed(backend, None, MicArray(MICROPHONES), REGION)
    if points.shape != (1, 3) or lengths(points - TALKER) > 0.03 or not np.allclose(points, expected, atol=1e-4):
        raise WrongResultError("whole frames gave wrong results")


def compared(backend: KernelBackend, array: MicArray, region: Box | None, pose: Pose | None = None) -> Floats:
    """The last frame's tracks, once every stage has agreed with its reference."""
    runner, points = followed(backend, ComparingRunner, array, region, pose)
    assert isinstance(runner, ComparingRunner)
    if wrong := runner.disagreements(LEEWAY):
        kernel, name, _ = next(iter(wrong))
        raise WrongResultError(f"the kernel {kernel} gave wrong results, in {name}")
    return points


def followed(
    backend: KernelBackend,
    kind: type[KernelRunner] | None,
    array: MicArray,
    region: Box | None,
    pose: Pose | None = None,
) -> tuple[Runner, Floats]:
    """The runner, and the last frame's tracks, after bursts of noise from one place. A `pose` is the last frame's. With
    no `kind` of runner, all is as it is in earnest."""
    rng, steering = np.random.default_rng(0), steering_of(array)
    analysis = plan_analysis(steering.searched.positions, not region, RATE, 343.0, core=True)
    setup = Setup(backend, array, make_space(array, region, None), analysis, 0, 1, np.zeros(3), posed=bool(pose))
    ring, count = Ring(backend, analysis, 1, len(array), FRAMES), analysis.span + (FRAMES - 1) * analysis.step
    context = PipelineSetup(setup, 1, FRAMES, lambda *_: ring, lambda: Zones((), 0, setup.origin, False), 1)
    on_the_host = HostCore(context, ring, Finding(), Tracking(), kind) if kind else None
    core = on_the_host or SpsmFast(context, Finding(), Tracking())
    pipeline = core if isinstance(core, SpsmFast) else EachStream(context, lambda *_: core)

    bursts = rng.standard_normal(count) * (np.arange(count) % 700 > 400)
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(count, 1 / RATE) / analysis.speed_of_sound
    if region:
        responses = np.exp(-1j * np.outer(wavenumbers, steering.paths(np.array(TALKER), far=False)))
    else:
        responses = steering.responses(unit(np.array([TALKER])), wavenumbers)[:, 0]
    audio = np.fft.irfft(np.fft.rfft(bursts)[:, None] * responses, count, axis=0)
    (chunk,) = ring.chunks(Block((audio + 0.05 * rng.standard_normal(audio.shape))[None]))
    for index in range(0, FRAMES, each := 1 if pose else FRAMES):
        poses = Poses([pose if index == FRAMES - 1 else Pose(np.zeros(3), np.eye(3))], LONE) if pose else None
        pipeline.begin(chunk.part(np.array([index]), np.array([each]), analysis.step), np.zeros(1), poses)
        *_, found = pipeline.finish().each_frame()
    return core.runner, np.array([one.point for one in found.estimates])


CASES = {"whole frames": lambda backend: followed(backend, None, MicArray(MICROPHONES), REGION)[1]}
