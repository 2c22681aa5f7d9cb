"""The echo's estimate, in NumPy. It is the reference of the kernels in kernels/echo.

In each bin, a Kalman filter with a diagonal covariance predicts the echo from the reference's recent spectra, so no
bulk delay is estimated. All microphones share its gain. The recent power of the error stands for the observation
noise, which slows learning in double talk. Where the error follows the prediction across the bins, the path has
changed, and the covariance grows.

What the filter leaves is faint, but comes from one direction, and PHAT ignores level. So one real gain for all
microphones turns down the bins that it rules. Independent noise fills them up to the room's own, since a bin that
fell silent and came back would be an onset.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..sizes import power_of_two_from

OVERLAP = 4  # hops in a window
LONGEST_WINDOW_S, MEMORY_S = 0.064, 0.36  # the second holds the loudspeaker's delay, and the room's early ringing
FLOOR_RISE_DB_PER_S, SPREAD_HZ = 2.7, 8000


class Echo:
    PRIOR = 10.0  # the variance of a tap at first
    DRIFT, JUMP = 1e-5, 0.6  # what that gains in each hop, and after a change, as shares of the tap's power
    BY_CHANCE, MOMENTS_KEPT = 0.01, 0.8  # of the squared correlation between the error and the prediction
    LEAK, DISTORTION = 0.003, 0.0002  # shares of the echo that stay: in its own bin, and spread over all
    MARGIN, MISFIT = 4.0, 2.0  # times what stays, that is taken out; and times what the filter expects, that stays
    SMOOTH_KEPT, SETTLING_HOPS = 0.7, OVERLAP
    FILLING = 2.0  # times the floor, which is a minimum and so lies low
    LOWEST_BIN, LEVEL_PLANES, TINY = 2, 5, 1e-12
    NOISE_VALUES, HOP_STRIDE, MIC_STRIDE = 65521, 20011, 7919  # primes, so that no two draws are alike


class Job(NamedTuple):
    """One stream's part of a launch."""

    stream: int
    first_hop: int
    hops: int
    age: int  # the hops that its filter has had
    is_fresh: int  # 1 if its audio does not follow on from the last


@dataclass(frozen=True)
class Plan:
    sample_rate: float
    mics: int
    references: int

    @cached_property
    def length(self) -> int:
        return power_of_two_from(int(LONGEST_WINDOW_S * self.sample_rate) + 1) // 2

    @property
    def hop(self) -> int:
        return self.length // OVERLAP

    @property
    def bins(self) -> int:
        return self.length // 2

    @property
    def weights(self) -> int:
        return math.ceil(MEMORY_S * self.sample_rate / self.hop) * self.references

    @property
    def spread_bins(self) -> int:
        return min(int(SPREAD_HZ / self.sample_rate * self.length) // 16 * 16, self.bins)

    @property
    def floor_rise(self) -> float:
        return float(10 ** (FLOOR_RISE_DB_PER_S / 10 * self.hop / self.sample_rate))

    @cached_property
    def window(self) -> Floats:
        return np.hanning(self.length + 1)[:-1].astype(np.float32)

    @cached_property
    def synthesis_window(self) -> Floats:
        return self.window * self.hop / (self.window**2).sum()

    @cached_property
    def noise(self) -> Floats:
        return np.random.default_rng(0).standard_normal(Echo.NOISE_VALUES + self.length, np.float32)


def _power(values: Floats) -> Floats:
    return values.real**2 + values.imag**2


class _Filter:
    """Of one stream. Spectra are (bins, channels)."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._past = plan, np.zeros((plan.bins, plan.weights), np.complex64)
        self._paths = np.zeros((plan.bins, plan.weights, plan.mics), np.complex64)
        self._variances = np.full(self._past.shape, Echo.PRIOR, np.float32)
        self._near, self._smooth, self._floor = np.zeros((3, plan.bins), np.float32)
        self._moments, self.tail = np.zeros(3, np.float32), np.zeros((plan.mics, plan.length), np.float32)

    def removed(self, spectra: Floats, age: int) -> Floats:
        plan, (product, errors, echoes) = self._plan, self._moments
        changed = max(float(product**2 / (errors * echoes + 1e-9)) - Echo.BY_CHANCE, 0)
        self._variances += (Echo.DRIFT + Echo.JUMP * changed) * np.vecdot(self._paths, self._paths).real / plan.mics
        self._past = np.hstack([spectra[:, plan.mics :], self._past[:, : -plan.references]])
        predicted = (self._past[:, None] @ self._paths)[:, 0]
        error = spectra[:, : plan.mics] - predicted
        error_power, echo_power = _power(error).mean(axis=1), _power(predicted).mean(axis=1)
        self._near = 0.5 * (self._near + error_power)

        shares = self._variances * _power(self._past)
        misfit = shares.sum(axis=1)  # the echo that the filter expects to have missed
        scale = 1 / (misfit + self._near + Echo.TINY)[:, None]
        self._paths += (self._variances * scale * self._past.conj())[..., None] * error[:, None]
        self._variances *= 1 - shares * scale
        moments = np.array([(error * predicted.conj()).real.mean(axis=1), error_power, echo_power])
        self._moments = Echo.MOMENTS_KEPT * self._moments + moments @ (1 / (error_power + echo_power + Echo.TINY))

        residual = np.minimum(Echo.MISFIT * misfit, echo_power) + Echo.LEAK * echo_power
        residual += Echo.DISTORTION * echo_power[: plan.spread_bins].mean()
        taken = np.minimum(Echo.MARGIN * residual / (error_power + Echo.TINY), 1)
        removed = predicted + error * taken[:, None] - self._hiss(error_power, taken, age)
        removed[: Echo.LOWEST_BIN] = 0
        return removed

    def _hiss(self, error_power: Floats, taken: Floats, age: int) -> Floats:
        plan = self._plan
        if age < Echo.SETTLING_HOPS:
            self._smooth = self._floor = error_power
        else:
            self._smooth = Echo.SMOOTH_KEPT * self._smooth + (1 - Echo.SMOOTH_KEPT) * error_power
            self._floor = np.minimum(self._floor * plan.floor_rise + Echo.TINY, self._smooth)
        draws = (age % Echo.NOISE_VALUES * Echo.HOP_STRIDE + np.arange(plan.mics) * Echo.MIC_STRIDE) % Echo.NOISE_VALUES
        places = np.arange(plan.bins)[:, None] + draws
        filling = np.sqrt(taken * (2 - taken) * Echo.FILLING / 2 * self._floor)
        return (plan.noise[places] + 1j * plan.noise[places + plan.bins]) * filling[:, None]


class NumpyEchoes:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._filters = plan, dict[int, _Filter]()

    def estimate(self, jobs: Floats, audio: Floats, hop_starts: Ints) -> Floats:
        """From (channels, samples), with a window at each start: (mics, hops, hop) for the first hop of each."""
        plan = self._plan
        echoes = np.zeros((plan.mics, len(hop_starts), plan.hop), np.float32)
        for job in map(Job._make, jobs.tolist()):
            own = self._filters[job.stream] = self._filters[job.stream] if job.age else _Filter(plan)
            own.tail *= not job.is_fresh
            for hop in range(job.hops):
                piece = audio[:, hop_starts[job.first_hop + hop] :][:, : plan.length]
                spectra = fft.rfft((piece - piece[:, :1]) * plan.window)[:, : plan.bins].T
                own.tail += fft.irfft(own.removed(spectra, job.age + hop).T, plan.length) * plan.synthesis_window
                echoes[:, job.first_hop + hop] = own.tail[:, : plan.hop]
                own.tail = np.pad(own.tail[:, plan.hop :], [(0, 0), (0, plan.hop)])
        return echoes
