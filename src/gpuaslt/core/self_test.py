"""The real kernels against NumPy, on one device. backends/verdicts.py runs this as a program, in a process of its own.

python -m gpuaslt.core.self_test KIND INDEX SUITE THREADS
"""

import sys

import numpy as np

from .._types import Floats
from ..audio.framing import Run
from ..backends.choose import KINDS
from ..backends.kernel_backend import KernelBackend, Shape
from ..backends.numpy_backend import NumpyBackend
from ..backends.protocol import Backend
from ..backends.tables import PairLayout
from ..backends.verdicts import CORE_SUITE, REFUSED
from ..checks.verdict import Verdict
from ..geometry.array import MicArray
from ..geometry.box import Box
from ..geometry.space import make_space
from ..geometry.vectors import lengths
from ..pipeline import Job, PipelineSetup
from ..response.analysis import plan_analysis
from ..response.frontend import Setup
from ..track.particle import Particle
from ..track.zones import Zones
from .comparison import ComparingRunner
from .pipeline import SpsmFast
from .runners import KernelRunner

RATE, FRAMES = 8000, 4
MICROPHONES = [(-1, -0.9, -0.2), (1, -0.8, 0.3), (0.9, 1, -0.3), (-0.8, 0.9, 0.2), (0, -1, 0.1), (-0.9, -0.9, -0.1)]
REGION, TALKER = Box((-1, -1, 0), (1, 1, 0)), (0.3, -0.2, 0)
LEEWAY = 0.05  # the share of a kernel's values that another device's rounding may change, beyond the usual ties


class WrongResultError(RuntimeError):
    """The kernels ran, and disagree with NumPy."""


def check_core(backend: KernelBackend) -> None:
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
    core, count = SpsmFast(context, SpsmFast.Options(), Particle.Options(), runner), context.run_samples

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


def check_methods(backend: Backend) -> None:
    """The papers' path, from samples to scores. That takes local memory, barriers, reductions and look-ups."""
    rng, pairs = np.random.default_rng(0), np.array([(0, 1), (0, 2), (1, 2)])
    audio, points = rng.standard_normal((128, 3), np.float32), rng.standard_normal((5, 3))
    layout = PairLayout.covering(0.1 * np.eye(3), pairs, np.full(3, 0.15), 64, 0.3, False)

    def scores(on: Backend) -> Floats:
        spectra, weights, table = on.zeros(1, 3, 2, 64), on.zeros(1, 64), on.zeros(1, layout.length)
        on.transform(audio, np.hanning(128).astype(np.float32), 128, spectra)
        on.upload(weights, on.whiten(spectra) / 100)
        on.correlate(spectra, weights, layout, table)
        on.accumulate(spectra, layout.pairs, sums := on.zeros(1, 4, 2, 64))
        return np.r_[on.evaluate_pairs(table, layout, points, np.zeros(3), 1e30), on.download(sums).ravel()]

    if not np.allclose(scores(backend), scores(NumpyBackend()), atol=0.01):
        raise WrongResultError("the kernels of the papers' methods gave wrong results")


def main(kind: str, index: str, suite: str, threads: str) -> int:
    try:
        driver = KINDS[kind].open_device(KINDS[kind].find_devices()[int(index)])
        backend = KernelBackend(driver, Shape.for_gpu(int(threads)) if int(threads) else None)
        (check_core if suite == CORE_SUITE else check_methods)(backend)
    except Exception as error:  # a broken driver can raise anything
        print(str(error).strip() or type(error).__name__)
        return REFUSED
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
