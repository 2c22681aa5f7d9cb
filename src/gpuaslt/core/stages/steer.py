"""The phase alignment of a delay-and-sum beam (Van Trees, 2002), for pairs: C_b = sum w X_1 X_2^* exp(i k tau).

The sum is over a band's bins, and tau is the source's predicted delay. The coherence of diffuse sound, sin(k d) / k d
(Cook and others, 1955), is taken off. All later work on the source needs only these sums. Their real parts, summed
over the pairs, are how well each tile, which is a band in a snapshot, fits it.
"""

import numpy as np

from ..constants import FitSet, Tuned
from ..cross import weighted_cross
from ..matrix import phasors
from ..model import Model
from ..state import State


def steer(model: Model, state: State, newborn: int) -> None:
    """For the known sources, or for the `newborn` one."""
    entries = [(entry, slot) for entry, slot in state.living() if (entry == state.known) == newborn]
    if not entries:
        return
    sizes, wavenumbers = model.sizes, model.band_wavenumbers.astype(np.float32)
    pair_trust, diffuse, variance = model.pair_weights.swapaxes(0, 1)
    weights = state.weights.reshape(sizes.snapshots, sizes.bands, sizes.band_bins)
    weight, squared_weight = weights.sum(axis=2), (weights**2).sum(axis=2)
    usual = Tuned.DIFFUSE_SHARE * diffuse[:, None] * weight
    usual[:, sizes.audio_snapshots :] = 0
    times_s = (np.arange(sizes.snapshots, dtype=np.float32) - (sizes.audio_snapshots - 1) / 2) * sizes.hop_s

    # Each bin is turned by its distance from the band's centre: with no delay first, and then for each source.
    delays = np.array([np.zeros(sizes.pair_count), *(state.steerings[slot]["delay"] for _, slot in entries)])
    from_centre = 2 * np.pi * sizes.turns_per_m * (np.arange(sizes.band_bins) - (sizes.band_bins - 1) / 2)
    cross = weighted_cross(model, state).reshape(sizes.pair_count, -1, sizes.band_bins)
    sums = phasors(delays.T[..., None] * from_centre) @ cross.mT
    undelayed, *delayed = sums.swapaxes(0, 1).reshape(-1, *usual.shape) - usual

    for (entry, slot), own in zip(entries, delayed):
        steerings = state.steerings[slot][:, None]
        trust = pair_trust * steerings["hearing"]
        # A moving source's delay changes from one snapshot to the next.
        delays = steerings["delay"] + steerings["delay_rate"] * times_s
        state.steered[entry] = steered = own * (phasors(delays[..., None] * wavenumbers) * trust[:, None])
        # Where the delay is uncertain, the high bands say nothing, and are damped.
        damping = 1 / (1 + steerings["delay_variance"] * wavenumbers**2 / 4) ** 2
        expected = phasors(steerings["offset"] * wavenumbers) * damping
        fit, fit_variance, perfect_fit, undelayed_fit = state.fits[entry, FitSet.EXPECTED].swapaxes(0, 1)
        fit[:] = (steered * expected[:, None]).sum(axis=0).real
        fit_variance[:] = (variance * steerings["hearing"] * damping**2).sum(axis=0) * squared_weight
        perfect_fit[:] = (trust * damping * (1 - Tuned.DIFFUSE_SHARE * diffuse**2)).sum(axis=0) * weight
        undelayed_fit[:] = (trust[:, None] * undelayed.real).sum(axis=0)
