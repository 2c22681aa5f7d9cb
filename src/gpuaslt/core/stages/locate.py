"""Fits a point to the pairs' own peaks, with the errors of noise, of reflections and of the geometry.

This frame alone gives the detection. The pool gives the seat, which is then blended with the walkers.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ..lags import highest_near
from ..matrix import EYE, inverse
from ..model import Model
from ..pairs import HANN_OVERLAP
from ..records import Region
from ..region import aim_pairs, confined, delay_gradients, delays_of, freedom
from ..state import FRAME_WINDOW, POOL_WINDOW, State

ECHO_PHASE = 1.2  # radians by which reflections shift one bin's phase, alike in every frame
DIFFUSE_SHRINKAGE = 0.15  # the share by which diffuse sound may shorten a close pair's delay
MISFIT_MARGIN = 3.0  # times the peaks' squared misses, which is the error that they may have in common

# Guards of the arithmetic.
STEPS = 3  # of Gauss and Newton's method
STEP_DAMPING = 16.0  # so that no step is longer than about a quarter of the region
PHASE_FLOOR = 0.05  # the least variance of a phase
DOUBTED_SHARE = 0.8  # of the stated error, below which it is worth a pass of its own
NO_PEAK = 1e9


class _Spectrum(NamedTuple):
    """What the weights say of a window."""

    weight: float
    squared_wavenumber: float  # the mean
    echo_variance: float  # of a delay. Only more bins lessen it, and not more time


class _Fit(NamedTuple):
    point: Floats
    covariance: Floats
    coherence: float
    peak_delays: Floats  # (pairs,), or NO_PEAK


def locate(model: Model, state: State) -> None:
    region, fitted = model.region, partial(_fitted, model, float(state.step["error_share"][0]))
    for entry, slot in state.living():
        source, steerings, windows = state.sources[slot], state.steerings[slot], state.windows[entry]
        if source["gain"] > 0:
            fit = fitted(steerings, windows[FRAME_WINDOW], state.owned_weights(entry), source["found"])
            source["detection"], source["detection_coherence"] = fit.point, fit.coherence
            source["detection_covariance"] = _made_positive(fit.covariance)
        if source["pools"]:
            fit = fitted(steerings, windows[POOL_WINDOW], state.pooled_weights[slot], source["seat"])
            source["seat"], source["seat_covariance"], source["coherence"], steerings["peak_delay"] = fit

        # The odds of walking are squared, so that a little doubt does not draw a standing source off its seat.
        seat, walking = source["seat"], source["walking"]
        walks, apart = walking**2 / (walking**2 + (1 - walking) ** 2), source["walker"] - seat
        of_walkers = source["walker_covariance"] + (1 - walks) * np.outer(apart, apart)
        source["point"] = confined(region, seat + walks * apart)
        source["velocity"] = walks * source["walker_velocity"]
        source["covariance"] = _made_positive(source["seat_covariance"] + walks * of_walkers)
        source["aim"] = aim = confined(region, seat + walks * (source["next_walker"] - seat))
        aim_pairs(model, steerings, aim, walks * source["next_velocity"], walks * source["next_covariance"])
        peak_delays = steerings["peak_delay"]
        steerings["offset"] = np.where(peak_delays == NO_PEAK, 0, peak_delays - delays_of(model, seat))
        state.particles[slot, :3, 0] = seat


def _made_positive(covariance: Floats) -> Floats:
    """A fixed axis has no variance, and float32 may leave it below zero."""
    return covariance + EYE * (1e-10 + 1e-6 * covariance.trace())


def _spectrum_of(model: Model, weights: Floats) -> _Spectrum:
    (weight, peakiness, _), trust, squares = weights, model.band_totals[1], model.band_wavenumbers**2
    total, of_squares = weight @ trust, weight * trust @ squares
    # The sum of the squares of the bins' weights, had every frame the same few bins.
    energy = weight * peakiness * trust**2
    independent_bins = min(total**2 / (energy.sum() + 1e-9), of_squares**2 / (energy @ squares**2 + 1e-9))
    squared_wavenumber = (of_squares + 1e-6) / (total + 1e-6)
    breadth = independent_bins / HANN_OVERLAP * squared_wavenumber
    return _Spectrum(total + 1e-6, squared_wavenumber, ECHO_PHASE**2 * model.sizes.redundancy / (breadth + 1e-6))


def _fitted(
    model: Model, error_share: float, steerings: Floats, windows: Floats, weights: Floats, point: Floats
) -> _Fit:
    step = partial(_step, model, steerings["pool_delay"], windows, _spectrum_of(model, weights))
    for _ in range(STEPS):
        fit = step(point, error_share)
        point = fit.point
    # Sound cannot show that the whole array hangs true. So a last pass gives the covariance, with the stated error.
    return step(point, 1.0)._replace(point=point) if error_share < DOUBTED_SHARE else fit


def _step(
    model: Model, steered_to: Floats, windows: Floats, spectrum: _Spectrum, point: Floats, error_share: float
) -> _Fit:
    sizes, region, pairs, delays = model.sizes, model.region, model.pairs, delays_of(model, point)
    places = highest_near(model, windows, delays - steered_to, pairs["wide_slack"])
    before, peaks, after = (windows[np.arange(len(pairs)), places + shift].astype(float) for shift in (-1, 0, 1))
    heard, bends = peaks != 0, 2 * peaks - before - after  # a pair that does not hear the source has an empty window
    height = max(peaks.sum() / (heard.sum() + 1e-9), 1e-9)
    bend = max(bends.sum() / (heard.sum() + 1e-9), 0.2 * height * spectrum.squared_wavenumber * sizes.lag_m**2)
    curvatures, farthest = np.maximum(bends, bend / 2), np.sqrt(height / bend) + 0.5
    lags = places - sizes.lags // 2 + np.clip((after - before) / 2 / curvatures, -farthest, farthest)
    measured = steered_to + lags * sizes.lag_m
    misses, coherence = measured - delays, min(height / spectrum.weight, 1)

    # A pair that was free to choose its peak may have chosen a wrong one.
    expected = 2 * pairs["error_variance"] + 0.5 / spectrum.squared_wavenumber
    trust = np.where(pairs["wide_slack"], np.clip(1.5 * peaks / height, 0, 1) / (1 + misses**2 / expected), heard)
    worth = coherence / (1 + PHASE_FLOOR - coherence**2) / sizes.redundancy  # the log-likelihood of unit correlation
    sound_variances = sizes.lag_m**2 / (worth * curvatures + 1e-12) + spectrum.echo_variance
    weights = trust / (sound_variances + error_share * pairs["shared_variance"])

    # The normal equations. Beside the point, one more unknown stretches all delays: diffuse sound shortens those of
    # close pairs, and the speed of sound is not known exactly.
    stretches = delays * (region.speed_error + DIFFUSE_SHRINKAGE * (1 - coherence) * pairs["closeness"])
    gradients, vague = delay_gradients(model, point) @ freedom(region, point), EYE / region.extent**2
    coupling, stiffness = weights * stretches @ gradients, 1 + weights @ stretches**2
    information = gradients.T * weights @ gradients + vague - np.outer(coupling, coupling) / stiffness
    pull = weights * misses @ gradients - coupling * (weights * stretches @ misses) / stiffness

    allowed = weights @ (sound_variances / sizes.redundancy + pairs["error_variance"])
    precision = _height_precision(region, information, min(MISFIT_MARGIN * weights @ misses**2 / (allowed + 1e-9), 1))
    information[2, 2] += precision
    pull[2] += precision * ((region.low[2] + region.high[2]) / 2 - point[2])
    point = confined(region, point + inverse(information + STEP_DAMPING * vague) @ pull)
    free, is_peak = freedom(region, point), (pairs["wide_slack"] > 0) & (peaks > 0.3 * height)
    return _Fit(point, free @ inverse(information) @ free, coherence, np.where(is_peak, measured, NO_PEAK))


def _height_precision(region: Region, information: Floats, misfit: float) -> float:
    """Sound that says little of height is drawn toward the middle of a room, where people talk.

    `misfit` is the share of the allowed errors that the peaks show. The pull fades with the square of the variance that
    is then left, so there is no bias where the sound can decide.
    """
    if region.height_std <= 0:
        return 0.0
    doubt = misfit * inverse(information)[2, 2] / region.height_std**2
    return misfit * min(doubt, 1) / region.height_std**2
