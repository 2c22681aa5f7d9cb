"""Weighted least squares on the pairs' delays (TDOAs), by steps of Gauss and Newton's method (Foy, 1976).

A step is (G^T W G)^-1 G^T W r, for the delays' gradients G and misses r, and the covariance is (G^T W G)^-1. A pair's
weight is one over its variance from noise, from reflections and from the geometry. kernels/core/fit.h is the same.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats
from ..geometry.vectors import lengths
from .constants import Fixed, Pooled, Total, Tuned
from .correlation import highest_near
from .matrix import EYE, inverse
from .model import Model
from .records import Region
from .region import confined, delay_gradients, delays_of, freedom


class _Spectrum(NamedTuple):
    """What the weights say of a GCC."""

    weight: float
    squared_wavenumber: float  # the mean
    echo_variance: float  # of a delay. Only more bins lessen it, and not more time
    steady_share: float  # of the weight


class _Peaks(NamedTuple):
    """All but the last are (pairs,)."""

    delays: Floats
    trust: Floats
    sound_variances: Floats
    clear: Flags
    coherence: float


class Fitted(NamedTuple):
    point: Floats
    covariance: Floats
    coherence: float
    peak_delays: Floats  # (pairs,), or NO_PEAK


def _spectrum_of(model: Model, weights: Floats) -> _Spectrum:
    weight, peakiness = weights[Pooled.POOLED_WEIGHT], weights[Pooled.POOLED_PEAKINESS]
    trust, squares = model.band_totals[Total.MEAN_TRUST], model.band_wavenumbers**2
    total, of_squares = weight @ trust, weight * trust @ squares
    # The sum of the squares of the bins' weights, had every frame the same few bins.
    energy = weight * peakiness * trust**2
    independent_bins = min(total**2 / (energy.sum() + 1e-9), of_squares**2 / (energy @ squares**2 + 1e-9))
    squared_wavenumber = (of_squares + 1e-6) / (total + 1e-6)
    breadth = independent_bins / Fixed.HANN_OVERLAP * squared_wavenumber
    echo_variance = Tuned.ECHO_PHASE**2 * model.sizes.redundancy / (breadth + 1e-6)
    steady_share = (weight - weights[Pooled.POOLED_ONSETS]) @ trust / (total + 1e-6)
    return _Spectrum(total + 1e-6, squared_wavenumber, echo_variance, steady_share)


def fitted(
    model: Model, error_share: float, damping: float, steerings: Floats, gccs: Floats, weights: Floats, point: Floats
) -> Fitted:
    step = partial(_step, model, steerings["pool_delay"], gccs, _spectrum_of(model, weights), damping)
    for _ in range(Fixed.STEPS):
        fit = step(point, error_share)
        point = fit.point
    # Sound cannot show that the whole array hangs true. So a last pass gives the covariance, with the stated error.
    return step(point, 1.0)._replace(point=point) if error_share < Fixed.DOUBTED_SHARE else fit


def _measured(model: Model, steered_to: Floats, gccs: Floats, spectrum: _Spectrum, point: Floats) -> _Peaks:
    """Each pair's peak near the point's delay, between the lags by a parabola."""
    sizes, pairs, delays = model.sizes, model.pairs, delays_of(model, point)
    places = highest_near(model, gccs, delays - steered_to, pairs["wide_slack"])
    before, peaks, after = (gccs[np.arange(len(pairs)), places + shift].astype(float) for shift in (-1, 0, 1))
    heard, bends = peaks != 0, 2 * peaks - before - after  # a pair that does not hear the source has an empty GCC
    height = max(peaks.sum() / (heard.sum() + 1e-9), 1e-9)
    promised = height * spectrum.squared_wavenumber * sizes.lag_m**2
    bend = max(bends.sum() / (heard.sum() + 1e-9), Fixed.LEAST_BEND * promised)
    curvatures, farthest = np.maximum(bends, Tuned.LEAST_CURVATURE * bend), np.sqrt(height / bend) + 0.5
    lags = places - sizes.lags // 2 + np.clip((after - before) / 2 / curvatures, -farthest, farthest)
    measured, coherence = steered_to + lags * sizes.lag_m, min(height / spectrum.weight, 1)

    # A pair that was free to choose its peak may have chosen a wrong one.
    expected = Tuned.MISS_ERRORS * pairs["error_variance"] + Tuned.MISS_PHASE / spectrum.squared_wavenumber
    if_free = np.clip(Tuned.PEAK_TRUST * peaks / height, 0, 1) / (1 + (measured - delays) ** 2 / expected)
    # The log-likelihood that a unit of correlation is worth, at this coherence.
    worth = coherence / (1 + Fixed.PHASE_FLOOR - coherence**2) / sizes.redundancy
    return _Peaks(
        delays=measured,
        trust=np.where(pairs["wide_slack"], if_free, heard),
        sound_variances=sizes.lag_m**2 / (worth * curvatures + 1e-12) + spectrum.echo_variance,
        clear=(pairs["wide_slack"] > 0) & (peaks > Tuned.LEAST_PEAK * height),
        coherence=coherence,
    )


def _step(
    model: Model,
    steered_to: Floats,
    gccs: Floats,
    spectrum: _Spectrum,
    damping: float,
    point: Floats,
    error_share: float,
) -> Fitted:
    region, pairs, delays = model.region, model.pairs, delays_of(model, point)
    peaks = _measured(model, steered_to, gccs, spectrum, point)
    misses = peaks.delays - delays
    weights = peaks.trust / (peaks.sound_variances + error_share * pairs["shared_variance"])

    # The normal equations. Beside the point, one more unknown stretches all delays: diffuse sound shortens those of
    # close pairs, and the speed of sound is not known exactly.
    stretches = delays * (region.speed_error + _shrinkages(pairs, spectrum, peaks.coherence))
    gradients, vague = delay_gradients(model, point) @ freedom(region, point), EYE / region.extent**2
    coupling, stiffness = weights * stretches @ gradients, 1 + weights @ stretches**2
    information = gradients.T * weights @ gradients + vague - np.outer(coupling, coupling) / stiffness
    pull = weights * misses @ gradients - coupling * (weights * stretches @ misses) / stiffness

    allowed = weights @ (peaks.sound_variances / model.sizes.redundancy + pairs["error_variance"])
    misfit = min(Tuned.MISFIT_MARGIN * weights @ misses**2 / (allowed + 1e-9), 1)
    precision = _height_precision(region, information, misfit)
    information[2, 2] += precision
    pull[2] += precision * ((region.low[2] + region.high[2]) / 2 - point[2])
    point = confined(region, point + inverse(information + damping * vague) @ pull)
    free, peak_delays = freedom(region, point), np.where(peaks.clear, peaks.delays, Fixed.NO_PEAK)
    return Fitted(point, free @ inverse(information) @ free, peaks.coherence, peak_delays)


def _shrinkages(pairs: Floats, spectrum: _Spectrum, coherence: float) -> Floats:
    """The share by which diffuse sound may shorten each pair's delay.

    At onsets, the coherence shows how much of it there is. A steady component holds all the room's reflections, and is
    coherent however many there are. They shorten the delays of low sound, which then seems to lie before a flat array.
    """
    squared_phases = spectrum.squared_wavenumber * lengths(pairs["first_at"] - pairs["second_at"]) ** 2
    of_steady_sound = Tuned.STEADY_SHRINKAGE * spectrum.steady_share / (1 + squared_phases / Tuned.SHRINKING_PHASE**2)
    return Tuned.DIFFUSE_SHRINKAGE * (1 - coherence) * pairs["closeness"] + of_steady_sound


def _height_precision(region: Region, information: Floats, misfit: float) -> float:
    """Sound that says little of height is drawn toward the middle of a room, where people talk.

    `misfit` is the share of the allowed errors that the peaks show. The pull fades with the square of the variance that
    is then left, so there is no bias where the sound can decide.
    """
    if region.height_std <= 0:
        return 0.0
    doubt = misfit * inverse(information)[2, 2] / region.height_std**2
    return misfit * min(doubt, 1) / region.height_std**2
