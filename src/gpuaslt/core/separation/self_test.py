"""The separation's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from ..._types import Floats
from ...devices.backend import Backend, KernelBackend
from ...devices.self_test import compare_cases
from ...geometry.steering import Steering
from ..records import zeros_of
from .filters import filters_on
from .plan import Plan
from .records import Batch, Voiced


def separate(backend: Backend) -> Floats:
    """One talker beside the background, in two batches of noise, with matrices of either size."""
    rng, sounds = np.random.default_rng(0), []
    for mics in 3, 5:
        steering = Steering(rng.standard_normal((mics, 3)) / 10)
        plan = Plan(np.arange(mics), steering, 64, hop=16, hops=2, look_back=4, look_ahead=0, places=2, turns_per_m=0.1)
        filters, batch, voices = filters_on(backend, plan), zeros_of(Batch, 1), zeros_of(Voiced, 2, 2)
        batch["frames"], batch["samples"], batch["rows"], batch["voice_counts"], batch["fades"] = 2, 112, 4, 2, 0.9
        voices["known"], talker = 1, voices[:, 1]
        talker["place"], talker["reference"], talker["wanted"], talker["first_row"] = 1, 1, 2, (0, 2)
        talker["paths"][:, :mics], talker["amplitudes"][:, :mics] = steering.positions[:, 0], 0.3
        for first in 0, 4:
            batch["first_snapshot"], talker["first_wanted"], talker["known"] = first, (first, first + 2), (first > 0, 1)
            sounds.append(filters.run(batch, voices.ravel(), rng.standard_normal((mics, 112), np.float32)))
    return np.array(sounds)


CASES = {"the separation": separate}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
