"""Each source's direct power, by covariance matrix fitting (Yardibi, Li, Stoica and Cattafesta, 2008).

In each band, the pairs' plain cross-spectra G are fitted by least squares as T sum_k g_k a_k. T is the pair's power in
the bin, a_k is the coherence of source k, exp(-i k tau), or that of diffuse sound, and g_k is its share. A louder
source's beam thus takes nothing from a fainter one. `locate` shares the frame's power out by the sums of g_k T.
"""

import numpy as np

from ..._types import Floats, Ints
from ...dsp.stft import power_of
from ..constants import Fixed, PairPlane, Tuned
from ..matrix import phasors
from ..model import Model
from ..state import State


def fit_powers(model: Model, state: State) -> None:
    """A fit holds only a few sources: those that are most present, and each of the others in turn."""
    ranked, last = state.present_entries(), Fixed.FITTED_SOURCES - 1
    if len(ranked) < 2:
        return
    sizes = model.sizes
    for rank in reversed(range(last, max(len(ranked), last + 1))):
        entries = np.r_[ranked[:last], ranked[rank : rank + 1]]
        powers = _direct_powers(model, state, state.slots[entries])
        state.direct_powers[entries] = powers.reshape(len(entries), -1, sizes.columns).sum(axis=2)


def _direct_powers(model: Model, state: State, slots: Ints) -> Floats:
    """(sources, bands)"""
    sizes = model.sizes
    chosen = slice(None, None, -(-sizes.pair_count // Fixed.FITTED_PAIRS))
    first, second = state.spectra[:, model.pairs["first"][chosen]], state.spectra[:, model.pairs["second"][chosen]]
    in_band = model.emphasis > 0
    cross = (first * second.conj()).sum(axis=0) * in_band
    powers = np.minimum(power_of(first).sum(axis=0), power_of(second).sum(axis=0)) * in_band

    wavenumbers = 2 * np.pi * sizes.turns_per_m * np.arange(sizes.bins)
    diffuse = model.pair_weights[chosen, PairPlane.DIFFUSE].repeat(sizes.band_bins, axis=1)
    turns = np.concatenate([phasors(state.steerings["delay"][slots, chosen, None] * wavenumbers), diffuse[None]])

    def by_band(values: Floats) -> Floats:
        """(bands, unknowns, the values of a band), from (unknowns, pairs, bins)."""
        banded = values.reshape(*values.shape[:2], sizes.bands, sizes.band_bins)
        return banded.transpose(2, 0, 1, 3).reshape(sizes.bands, len(values), -1)

    beams = by_band(turns * cross).real.sum(axis=2, dtype=float)
    overlaps = (by_band(turns * powers) @ by_band(turns).conj().mT).real.astype(float)
    overlaps = overlaps / (overlaps[:, :1, :1] + 1e-30) + Tuned.FIT_LOADING * np.eye(len(turns))
    return np.maximum(np.linalg.solve(overlaps, beams[..., None])[:, :-1, 0].T, 0)
