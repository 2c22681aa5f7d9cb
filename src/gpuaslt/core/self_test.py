"""The core's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from .._types import Floats
from ..audio.analysis import plan_analysis
from ..audio.framing import Run
from ..devices.backend import KernelBackend
from ..devices.self_test import WrongResultError
from ..geometry.array import MicArray
from ..geometry.box import Box
from ..geometry.space import make_space
from ..geometry.vectors import lengths
from ..geometry.zones import Zones
from ..pipeline import Job, PipelineSetup
from ..setup import Setup
from ..verdict import Verdict
from .comparison import ComparingRunner
from .options import Finding, Tracking
from .pipeline import SpsmFast
from .runners import KernelRunner

RATE, FRAMES = 8000, 4
MICROPHONES = [(-1, -0.9, -0.2), (1, -0.8, 0.3), (0.9, 1, -0.3), (-0.8, 0.9, 0.2), (0, -1, 0.1), (-0.9, -0.9, -0.1)]
REGION, TALKER = Box((-1, -1, 0), (1, 1, 0)), (0.3, -0.2, 0)
LEEWAY = 0.05  # the share of a kernel's values that another device's rounding may change, beyond the usual ties


def check(backend: KernelBackend) -> None:
    """Each stage by itself, and then whole frames, as they are launched in earnest."""
    compared, expected = _followed(backend, ComparingRunner)
    assert isinstance(compared, ComparingRunner)
    if wrong := compared.disagreements(LEEWAY):
        kernel, array, _ = next(iter(wrong))
        raise WrongResultError(f"the kernel {kernel} gave wrong results, in {array}")
    _, points = _followed(backend, KernelRunner)
    if points.shape != (1, 3) or lengths(points - TALKER) > 0.03 or not np.allclose(points, expected, atol=1e-4):
        raise WrongResultError("whole frames gave wrong results")


def _followed(backend: KernelBackend, kind: type[KernelRunner]) -> tuple[KernelRunner, Floats]:
    """The runner, and the last frame's tracks, after bursts of noise from one place."""
    array, rng = MicArray(MICROPHONES), np.random.default_rng(0)
    analysis = plan_analysis(array.positions, False, RATE, 343.0, core=True)
    setup = Setup(backend, array, make_space(array, REGION, None), analysis, rng, 1, np.zeros(3))
    context = PipelineSetup(setup, FRAMES, Zones((), 0, setup.origin, False), 1, 0, lambda audio: audio)
    runner = kind(backend, context.run_samples, len(array))
    core, count = SpsmFast(context, Finding(), Tracking(), runner), context.run_samples

    bursts = rng.standard_normal(count) * (np.arange(count) % 700 > 400)
    turns = np.outer(np.fft.rfftfreq(count, 1 / RATE), lengths(array.positions - TALKER) / analysis.speed_of_sound)
    audio = np.fft.irfft(np.fft.rfft(bursts)[:, None] * np.exp(-2j * np.pi * turns), count, axis=0)
    core.buffers[0][:] = audio + 0.05 * rng.standard_normal(audio.shape)
    run, verdict = Run(core.buffers[0], 0, 0, FRAMES), Verdict.of_healthy(len(array))
    core.send(run)
    for index in range(FRAMES):
        core.begin(Job(run, index, verdict, 0.0))
        found = core.finish()
    return runner, np.array([one.point for one in found.estimates])


CASES = {"whole frames": lambda backend: _followed(backend, KernelRunner)[1]}
