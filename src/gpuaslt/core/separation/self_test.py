"""The separation's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from ..._types import Floats
from ...audio.analysis import Analysis
from ...audio.ring import Ring
from ...audio.slabs import Block
from ...devices.backend import Backend, KernelBackend
from ...devices.records import zeros_of
from ...devices.self_test import compare_cases
from ...geometry.steering import Steering
from .filters import filters_on
from .plan import Plan
from .records import Batch, Piece, Voiced

STREAMS = 2


def separate(backend: Backend) -> Floats:
    """One talker beside the background, in two batches of noise, with matrices of either size."""
    rng, sounds = np.random.default_rng(0), []
    for mics in 3, 5:
        steering = Steering(rng.standard_normal((mics, 3)) / 10)
        plan = Plan(np.arange(mics), steering, 64, hop=16, hops=2, look_back=4, look_ahead=0, places=2, turns_per_m=0.1)
        ring = Ring(backend, Analysis(8000, 32, 16, 2, (0, 4000), 343, 1000), STREAMS, mics, 4)
        (chunk,) = ring.chunks(Block(rng.standard_normal((STREAMS, 144, mics), np.float32)))
        filters, batch = filters_on(backend, plan, ring), zeros_of(Batch, STREAMS)
        voices, pieces = zeros_of(Voiced, 2, STREAMS, 2), zeros_of(Piece, 2, STREAMS, plan.outputs)
        batch["frames"], batch["samples"], batch["rows"], batch["voice_counts"], batch["fades"] = 2, 60, 4, 2, 0.9
        voices["known"], batch["signs"], talker, piece = 1, 1, voices[..., 1], pieces[..., 1]
        talker["place"], talker["reference"], talker["wanted"], talker["first_row"] = 1, 1, 2, [[0], [2]]
        talker["paths"][..., :mics], talker["amplitudes"][..., :mics] = steering.positions[:, 0], 0.3
        piece["snapshots"], piece["samples"], piece["first_row"] = 2, 32, talker["first_row"]
        piece["place"] = 32 * np.arange(2 * STREAMS).reshape(2, -1)
        for first in 0, 4:
            batch["first_snapshot"], batch["is_fresh"] = first, not first
            batch["first_sample"], piece["is_new"][0] = chunk.first_sample + 16 * (first + 1), not first
            talker["first_wanted"], talker["known"][0] = [[first], [first + 2]], first > 0
            sounds.append(filters.run(batch, voices, pieces))
    return np.array(sounds)


CASES = {"the separation": separate}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
