"""The separation's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from ..._types import Floats
from ...devices.backend import Backend, KernelBackend
from ...devices.self_test import compare_cases
from ...geometry.steering import Steering
from .filters import filters_on
from .plan import AT, Plan


def separate(backend: Backend) -> Floats:
    """The spectra of one talker beside the background, after three frames of noise at three microphones."""
    plan = Plan(
        np.arange(3), Steering(np.eye(3) / 10), 64, hop=16, hops=2, ring=4, look_ahead=0, places=2, turns_per_m=0.1
    )
    filters, rng = filters_on(backend, plan), np.random.default_rng(0)
    voices = np.zeros(AT.FIRST_VOICE + 2 * AT.VOICE, np.float32)
    background, talker = voices[AT.FIRST_VOICE :].reshape(2, -1)
    voices[[AT.VOICE_COUNT, AT.FADE]], background[AT.KNOWN] = (2, 0.9), 1
    talker[[AT.PLACE, AT.WANTED, AT.AMPLITUDES]] = 1, 2, 0.7
    for frame in range(3):
        voices[AT.NEWEST], talker[AT.KNOWN] = frame % 2 * plan.hops, frame > 0
        spectra = filters.run(voices, rng.standard_normal((80, 3), np.float32), 2)
    return spectra


CASES = {"the separation": separate}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
