"""The echo's kernels against NumPy. devices/self_test.py says what a suite is."""

import numpy as np

from .._types import Floats
from ..audio.analysis import Analysis
from ..audio.ring import Ring
from ..audio.slabs import Block
from ..devices.backend import Backend, KernelBackend
from ..devices.self_test import compare_cases
from .canceller import Canceller
from .kalman import Plan

RATE, MICS, REFERENCES = 4000, 7, 2


def cancel(backend: Backend) -> Floats:
    """Two streams, whose references begin to sound at different times."""
    analysis, rng = Analysis(RATE, 128, 64, 4, (0, RATE / 2), 343, 1000), np.random.default_rng(0)
    plan = Plan(RATE, analysis.step, MICS, REFERENCES)
    ring = Ring(backend, analysis, 2, MICS, 2, reach=plan.length)
    ring.attach(canceller := Canceller(backend, plan, ring))
    canceller.compile()  # the build runs this on a driver that only takes notes, to which no reference sounds
    canceller.expect(np.arange(2), True)
    audio = rng.standard_normal((2, 1300, MICS + REFERENCES), np.float32)
    audio[1, :301, MICS:] = 0
    for mic in range(MICS):
        audio[..., mic] = 0.1 * audio[..., mic] + np.roll(audio[..., -2], mic, 1) - np.roll(audio[..., -1], 2 * mic, 1)
    frames = [
        np.array(ring.frames_at(chunk.first_sample[stream], chunk.frames[stream]))
        for chunk in ring.chunks(Block(audio))
        for stream in np.flatnonzero(chunk.frames)
    ]
    return np.concatenate(frames) / 4


CASES = {"the echo's kernels": cancel}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
