"""The echo's estimate, in NumPy. It is the reference of the kernels in kernels/echo.

In each bin, a Kalman filter with a diagonal covariance predicts the echo from the reference's recent spectra, so no
bulk delay is estimated. All microphones share its gain. The recent power of the error stands for the observation
noise, which slows learning in double talk. Where the error has followed the prediction across the bins for a
period of some hops, the path has changed, and the covariance grows.

What the filter leaves is faint, but comes from one direction, and PHAT ignores level. So one real gain for all
microphones turns down the bins that it rules, and most of all those whose error has the echo's own pattern across the
microphones, which a talker's has not. Independent noise fills them up to the room's own, since a bin
that fell silent and came back would be an onset.
"""

import math
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._types import Floats
from ..audio.store import NumpyStore
from ..dsp.sizes import VECTOR, power_of_two_from, round_up
from ..dsp.stft import hann, power_of, snapshots_of, spectra_of
from ..io.read.samples import without_invalid

LONGEST_WINDOW_S, MEMORY_S = 0.064, 0.36  # the second holds the loudspeaker's delay, and the room's early ringing
FLOOR_RISE_DB_PER_S, SPREAD_HZ = 2.7, 8000
PROBE_S, PROBE_REST_S, PROBE_RATE_HZ = 2.5, 2.0, 16000  # for the check of the reference. The rest outlasts a chunk


class Echo:
    OVERLAP, PERIOD = 4, 8  # hops in a window; and from one growth of the variances to the next
    SILENT = 1e-4  # of full scale, which a converter's own flicker stays under
    PRIOR = 10.0  # the variance of a tap at first
    DRIFT, JUMP = 8e-5, 4.8  # what that gains in each period, and after a change, as shares of the tap's power
    BY_CHANCE = 0.01  # the squared correlation between the error and the prediction
    LEAK, DISTORTION = 0.003, 0.0002  # shares of the echo that stay: in its own bin, and spread over all
    RINGING, RINGING_KEPT = 0.005, 0.85  # and of the recent echo, for what the room adds beyond the filter's memory
    CAUTION = 2.0  # times the error's recent power, that is taken as the observation noise
    MISFIT, LEAST_MISFIT = 2.0, 0.1  # times what the filter expects to miss, that stays of a loud echo, and of none yet
    MARGIN = 12.0  # times what stays, that is taken out besides, if the error reaches the microphones as the echo does
    SMOOTH_KEPT, FILLING = 0.7, 2.0  # the second times the floor, which is a minimum and so lies low
    LOWEST_BIN, POWER_PLANES, TINY = 2, 4, 1e-12
    NOISE_VALUES, HOP_STRIDE, MIC_STRIDE = 65521, 20011, 7919  # primes, so that no two draws are alike


class Level(IntEnum):
    """What the filter tells of a bin at one hop. PRODUCT and QUADRATURE are the two parts of the error's product with
    the prediction."""

    PRODUCT, ERROR, ECHO, QUADRATURE, RESIDUAL, FLOOR, LEVEL_PLANES = range(7)


class Job(NamedTuple):
    """One stream's hops within one period."""

    first_row: int  # in the ring
    rows: int  # that lie there. The last stands for any beyond
    hops: int
    age: int  # the hops that its filter has had
    lead: int  # rows that come before its audio, for which the first stands. All but a hop of a window, after a gap
    probed: int  # the hops that its probe has so far, or -1 if it takes no more


class Sizes(NamedTuple):
    mics: int
    references: int
    hop: int
    bins: int
    bits: int
    weights: int  # for each microphone
    planes: int  # of a stream's memory, each with a float for every bin
    spread_bins: int
    probe_rows: int  # that make one value of a probe
    probe_length: int
    floor_rise: float


class Plan:
    def __init__(self, sample_rate: float, step: int, mics: int, references: int) -> None:
        """No hop is longer than the `step` from one frame to the next."""
        self.length = length = power_of_two_from(min(int(LONGEST_WINDOW_S * sample_rate), Echo.OVERLAP * step) + 1) // 2
        hop, bins = length // Echo.OVERLAP, length // 2
        self.probe_hops, rest_hops = (
            round_up(math.ceil(seconds * sample_rate / hop), Echo.PERIOD) for seconds in (PROBE_S, PROBE_REST_S)
        )
        self.probe_cycle = self.probe_hops + rest_hops
        weights = math.ceil(MEMORY_S * sample_rate / hop) * references
        probe_rows = min(power_of_two_from(int(sample_rate / PROBE_RATE_HZ) + 1) // 2 or 1, hop)
        self.probe_rate = sample_rate / probe_rows
        self.sizes = Sizes(
            mics=mics,
            references=references,
            hop=hop,
            bins=bins,
            bits=bins.bit_length() - 1,
            weights=weights,
            planes=Echo.POWER_PLANES + (3 + 2 * mics) * weights,
            spread_bins=min(round_up(int(SPREAD_HZ / sample_rate * length), VECTOR), bins),
            probe_rows=probe_rows,
            probe_length=self.probe_hops * hop // probe_rows,
            floor_rise=10 ** (FLOOR_RISE_DB_PER_S / 10 * hop / sample_rate),
        )
        self.window = hann(length)
        overlapping = (self.window.reshape(Echo.OVERLAP, hop) ** 2).sum(axis=0)
        self.synthesis_window = self.window / np.tile(overlapping, Echo.OVERLAP)

    @cached_property
    def noise(self) -> Floats:
        return np.random.default_rng(0).standard_normal(Echo.NOISE_VALUES + self.length, np.float32)

    @property
    def array_floats(self) -> dict[str, int]:
        """That each stream has on a device."""
        sizes, period = self.sizes, Echo.PERIOD
        channels = sizes.mics + sizes.references
        return {
            "rows": channels * (period + Echo.OVERLAP - 1) * sizes.hop,
            "spectra": period * channels * self.length,
            "errors": period * sizes.mics * self.length,
            "levels": period * Level.LEVEL_PLANES * sizes.bins,
            "memory": sizes.planes * sizes.bins,
            "moments": round_up(3 * period, VECTOR),
            "tails": sizes.mics * (self.length - sizes.hop),
            "probes": 2 * sizes.probe_length,
        }


class _Filter:
    """Of one stream. Spectra are (bins, channels)."""

    def __init__(self, plan: Plan) -> None:
        self._plan, sizes = plan, plan.sizes
        self.past = np.zeros((sizes.bins, sizes.weights), np.complex64)
        self._paths = np.zeros((sizes.bins, sizes.weights, sizes.mics), np.complex64)
        self._variances = np.full(self.past.shape, Echo.PRIOR, np.float32)
        self._near, self._smooth, self._floor, self._ringing = np.zeros((4, sizes.bins), np.float32)
        self._moments, self.tail = np.zeros(3, np.float32), np.zeros((sizes.mics, plan.length), np.float32)
        self.probes = np.zeros((2, sizes.probe_length), np.float32)

    def removed(self, spectra: Floats, age: int) -> Floats:
        sizes = self._plan.sizes
        if age % Echo.PERIOD == 0:
            self._grow()
        self.past = np.hstack([spectra[:, sizes.mics :], self.past[:, : -sizes.references]])
        predicted = (self.past[:, None] @ self._paths)[:, 0]
        error = spectra[:, : sizes.mics] - predicted
        error_power, echo_power = power_of(error).mean(axis=1), power_of(predicted).mean(axis=1)
        self._near = (self._near + error_power) / 2

        shares = self._variances * power_of(self.past)
        misfit = shares.sum(axis=1)  # the echo that the filter expects to have missed
        scale = 1 / (misfit + Echo.CAUTION * self._near + Echo.TINY)[:, None]
        self._paths += (self._variances * scale * self.past.conj())[..., None] * error[:, None]
        self._variances *= 1 - shares * scale
        product = (error * predicted.conj()).mean(axis=1)
        moments = np.array([product.real, error_power, echo_power])
        self._moments += moments @ (1 / (error_power + echo_power + Echo.TINY))

        self._ringing += (1 - Echo.RINGING_KEPT) * (echo_power - self._ringing)
        residual = misfit * np.minimum(Echo.LEAST_MISFIT + echo_power / (self._near + Echo.TINY), Echo.MISFIT)
        residual += Echo.LEAK * echo_power + Echo.RINGING * self._ringing
        residual += Echo.DISTORTION * echo_power[: sizes.spread_bins].mean()
        likeness = power_of(product) / (error_power * echo_power + Echo.TINY**2)
        taken = np.minimum((1 + Echo.MARGIN * likeness**2) * residual / (error_power + Echo.TINY), 1)
        removed = predicted + error * taken[:, None] - self._hiss(error_power, taken, age)
        removed[: Echo.LOWEST_BIN] = 0
        return removed

    def _grow(self) -> None:
        product, errors, echoes = self._moments.tolist()
        growth = Echo.DRIFT + Echo.JUMP * max(product**2 / (errors * echoes + 1e-9) - Echo.BY_CHANCE, 0)
        self._variances += growth * power_of(self._paths).mean(axis=2)
        self._moments[:] = 0

    def _hiss(self, error_power: Floats, taken: Floats, age: int) -> Floats:
        sizes, noise = self._plan.sizes, self._plan.noise
        if age < Echo.OVERLAP:
            self._smooth = self._floor = error_power
        else:
            self._smooth = Echo.SMOOTH_KEPT * self._smooth + (1 - Echo.SMOOTH_KEPT) * error_power
            self._floor = np.minimum(self._floor * sizes.floor_rise + Echo.TINY, self._smooth)
        draws = age % Echo.NOISE_VALUES * Echo.HOP_STRIDE + np.arange(sizes.mics) * Echo.MIC_STRIDE
        places = np.arange(sizes.bins)[:, None] + draws % Echo.NOISE_VALUES
        filling = np.sqrt(taken * (2 - taken) * Echo.FILLING / 2 * self._floor)
        return (noise[places] + 1j * noise[places + sizes.bins]) * filling[:, None]


class NumpyEchoes:
    def __init__(self, plan: Plan, heard: NumpyStore, played: NumpyStore) -> None:
        self._plan, self._heard, self._played, self._filters = plan, heard, played, dict[int, _Filter]()

    def run(self, jobs: Floats) -> None:
        """(periods, streams) of Job. The echo is taken out of the ring."""
        for period, stream in np.argwhere(jobs["hops"]).tolist():
            job = Job._make(jobs[period, stream].item())
            self._filters[stream] = self._filters[stream] if job.age else _Filter(self._plan)
            self._cancel(self._filters[stream], job)

    def probes_of(self, stream: int) -> Floats:
        """(2, values): the sum of the microphones, and that of the references."""
        return self._filters[stream].probes

    def _cancel(self, own: _Filter, job: Job) -> None:
        plan, (mics, _, hop, bins, *_) = self._plan, self._plan.sizes
        rows = job.first_row + np.arange((job.hops - 1) * hop + plan.length).clip(job.lead, job.rows - 1)
        audio = without_invalid(np.hstack([self._heard.audio[rows], self._played.audio[rows]]))
        if job.probed >= 0:
            sums = np.add.reduceat(audio[: job.hops * hop], [0, mics], axis=1).reshape(-1, plan.sizes.probe_rows, 2)
            own.probes[:, job.probed * hop // plan.sizes.probe_rows :][:, : len(sums)] = sums.sum(axis=1).T
        if job.lead == plan.length - hop:
            own.tail[:] = own.past[:] = 0
        for index, spectra in enumerate(spectra_of(snapshots_of(audio, plan.length, hop), plan.window, bins).mT):
            own.tail += fft.irfft(own.removed(spectra, job.age + index).T, plan.length) * plan.synthesis_window
            if index * hop >= job.lead:
                self._heard.read(job.first_row + index * hop, hop)[:] -= own.tail[:, :hop].T
            own.tail = np.pad(own.tail[:, hop:], [(0, 0), (0, hop)])
