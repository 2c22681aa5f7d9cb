"""The core's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from .._types import Floats
from ..audio.analysis import plan_analysis
from ..audio.ring import Ring
from ..audio.slabs import Block
from ..devices.backend import KernelBackend
from ..devices.self_test import WrongResultError
from ..geometry.array import MicArray, steering_of
from ..geometry.box import Box
from ..geometry.poses import Pose
from ..geometry.space import make_space
from ..geometry.vectors import lengths, unit
from ..geometry.zones import Zones
from ..pipeline import EachStream, PipelineSetup
from ..setup import Setup
from .comparison import ComparingRunner
from .on_the_host import HostCore
from .options import Finding, Tracking
from .pipeline import SpsmFast
from .runners import KernelRunner, Runner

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
        poses = [pose if index == FRAMES - 1 else Pose(np.zeros(3), np.eye(3))] if pose else []
        pipeline.begin(chunk.part(np.array([index]), np.array([each]), analysis.step), np.zeros(1), poses)
        *_, found = pipeline.finish().each_frame()
    return core.runner, np.array([one.point for one in found.estimates])


CASES = {"whole frames": lambda backend: followed(backend, None, MicArray(MICROPHONES), REGION)[1]}
