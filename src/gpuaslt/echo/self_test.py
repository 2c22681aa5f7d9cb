"""The echo's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from .._types import Floats
from ..devices.backend import Backend, KernelBackend
from ..devices.records import dtype_of
from ..devices.self_test import compare_cases
from .kalman import Job, NumpyEchoes, Plan
from .kernels import KernelEchoes

HOPS = 6


def estimate_echoes(backend: Backend) -> Floats:
    """Two streams, in two launches, whose three microphones hear two references."""
    plan, rng = Plan(4000, 3, 2), np.random.default_rng(0)
    echoes = backend.choose(lambda one: KernelEchoes(one, plan, 3, 2 * HOPS), lambda _: NumpyEchoes(plan))
    starts, found = np.r_[:HOPS, HOPS + 3 : 2 * HOPS + 3] * plan.hop, []
    for age in 0, HOPS:
        audio = rng.standard_normal((5, starts[-1] + plan.length), np.float32)
        audio[:3] = 0.1 * audio[:3] + [np.roll(audio[3], lag) - np.roll(audio[4], 2 * lag) for lag in (3, 5, 9)]
        jobs = np.array([Job(2, 0, HOPS, age, not age), Job(0, HOPS, HOPS, age, 1)], dtype_of(Job))
        found.append(echoes.estimate(jobs, audio, starts).ravel().copy())
    return np.concatenate(found) / 4


CASES = {"the echo's kernels": estimate_echoes}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
