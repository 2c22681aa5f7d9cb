"""Weighs a source's particles by their responses, and fits each tile again where they find the source."""

import numpy as np

from ..cross import DIFFUSE_SHARE
from ..lags import highest_near
from ..matrix import phasors
from ..model import Model
from ..region import confined, delays_of
from ..state import FOUND, FRAME_WINDOW, State

SHARPNESS = 2.5  # the log of a particle's likelihood, for each standard deviation of its response
TRUSTED_SCORE = 12.0  # a higher one is no surer: a loud source's reflections move its peak by more than noise would


def refit(model: Model, state: State) -> None:
    sizes, slacks = model.sizes, model.pairs["slack"]
    trust, diffuse, pair_variance = model.pair_weights.swapaxes(0, 1)
    weight, squared_weight = state.tiles.swapaxes(0, 1)
    for entry, slot in state.living():
        source, steerings, shares = state.sources[slot], state.steerings[slot], state.shares[entry]
        # What diffuse sound would give the response.
        parts = shares * squared_weight * model.band_totals[0]
        variance = (shares * parts).sum() + sizes.least_variance

        responses, walking = state.responses[entry], source["walking_prior"]
        highest = responses.max()
        sharpness = SHARPNESS / np.sqrt(variance + (highest / TRUSTED_SCORE) ** 2)
        priors = np.full(sizes.particles, walking / (sizes.particles - 1))
        priors[0] = 1 - walking
        posteriors = priors * np.exp(sharpness * (responses - highest))
        state.posteriors[entry] = posteriors = posteriors / posteriors.sum()
        source["found"] = found = confined(model.region, state.particles[slot, :3] @ posteriors)
        source["significance"] = highest / np.sqrt(variance)

        # Each pair is taken at its own best delay, and each tile gives back its part of what chance gained by that.
        delays = delays_of(model, found) - steerings["delay"]
        best = highest_near(model, state.windows[entry, FRAME_WINDOW], delays, slacks)
        offsets = np.where(slacks, (best - sizes.lags // 2) * sizes.lag_m, delays)
        turned = state.steered[entry] * phasors(np.outer(offsets, model.band_wavenumbers))[:, None]
        fit, fit_variance, perfect_fit, _ = state.fits[entry, FOUND].swapaxes(0, 1)
        fit[:] = (turned.sum(axis=0).real - parts * steerings["chance"].sum() / variance) * (weight > 0)
        fit_variance[:] = steerings["hearing"] @ pair_variance * squared_weight
        perfect_fit[:] = steerings["hearing"] @ (trust * (1 - DIFFUSE_SHARE * diffuse**2)) * weight
