"""The particle filter's update, with the steered response as a pseudo-likelihood (Ward, Lehmann and Williamson, 2003).

A particle's weight is its prior times exp(k P / sigma), for its response P. Each tile is then fitted again at the
particles' mean, since a moving source is seldom exactly where it was predicted.
"""

import numpy as np

from ..constants import FitSet, Fixed, Gcc, Total, Tuned
from ..lags import highest_near
from ..matrix import phasors
from ..model import Model
from ..region import confined, delays_of
from ..state import State


def refit(model: Model, state: State) -> None:
    sizes, slacks = model.sizes, model.pairs["slack"]
    trust, diffuse, pair_variance = model.pair_weights.swapaxes(0, 1)
    weight, squared_weight = state.tiles.swapaxes(0, 1)
    for entry, slot in state.living():
        source, steerings, shares = state.sources[slot], state.steerings[slot], state.shares[entry]
        # What diffuse sound would give the response. Steady snapshots are means, and so leave it less unsure.
        parts = shares * squared_weight * model.band_totals[Total.TOTAL_VARIANCE]
        variances = (shares * parts).sum(axis=1)
        variance, of_onsets = variances.sum() + sizes.least_variance, variances[: sizes.audio_snapshots].sum()
        unsure = of_onsets + Tuned.STEADY_SURE * (variances[sizes.audio_snapshots :].sum() + sizes.least_variance)
        # Widening gains much from a narrow band's own neighbouring peaks, and chance can gain only so much.
        widening = steerings["chance"].sum()
        chance = min(widening, np.sqrt(variance * sizes.pair_count))

        responses, moving = state.responses[entry], source["moving_prior"]
        highest = responses.max()
        sharpness = _sharpness(highest, (shares * weight).sum(axis=0) @ model.band_totals[Total.TOTAL_TRUST], unsure)
        priors = np.full(sizes.particles, moving / (sizes.particles - 1))
        priors[0] = 1 - moving
        posteriors = priors * np.exp(sharpness * (responses - highest))
        state.posteriors[entry] = posteriors = posteriors / posteriors.sum()
        source["found"] = found = confined(model.region, state.particles[slot, :3] @ posteriors)
        source["significance"] = (highest + widening - chance) / np.sqrt(variance)

        # Each pair is taken at its own best delay, and each tile gives back its part of what chance gained by that.
        delays = delays_of(model, found) - steerings["delay"]
        best = highest_near(model, state.gccs[entry, Gcc.FRAME_GCC], delays, slacks)
        offsets = np.where(slacks, (best - sizes.lags // 2) * sizes.lag_m, delays)
        turned = state.steered[entry] * phasors(np.outer(offsets, model.band_wavenumbers))[:, None]
        fit, fit_variance, perfect_fit, _ = state.fits[entry, FitSet.FOUND].swapaxes(0, 1)
        fit[:] = (turned.sum(axis=0).real - parts * chance / (variances.sum() + 1e-20)) * (weight > 0)
        fit_variance[:] = steerings["hearing"] @ pair_variance * squared_weight
        perfect_fit[:] = steerings["hearing"] @ (trust * (1 - Tuned.DIFFUSE_SHARE * diffuse**2)) * weight


def _sharpness(highest: float, perfect: float, variance: float) -> float:
    """The log-likelihood that a unit of response is worth. A loud source's reflections move its peak by more than noise
    would, so a high response is trusted less; but one near the highest possible has few reflections."""
    incoherence = min(1 + Fixed.PHASE_FLOOR - np.clip(highest / (perfect + 1e-9), 0, 1) ** 2, 1)
    return Tuned.SHARPNESS / np.sqrt(variance + (highest / Tuned.TRUSTED_SCORE) ** 2) / incoherence
