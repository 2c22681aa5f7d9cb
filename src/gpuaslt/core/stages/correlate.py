"""The stages that correlate the pairs near each source's predicted delays."""

import numpy as np

from ..constants import Archiving, FitSet, Gcc, Pooled, Product, Tuned
from ..correlation import correlations, diffuse_put_back, shared_cross, shared_sum, weighted_cross
from ..matrix import phasors
from ..model import Model
from ..state import State


def steer(model: Model, state: State, newborn: int) -> None:
    """The phase alignment of a delay-and-sum beam (Van Trees, 2002), for pairs: C_b = sum w X_1 X_2^* exp(i k tau).

    The sum is over a band's bins, and tau is the source's predicted delay. The coherence of diffuse sound,
    sin(k d) / k d (Cook and others, 1955), is taken off. All later work on the source needs only these sums. Their
    real parts, summed over the pairs, are how well each tile, which is a band in a snapshot, fits it.

    For the known sources, or for the `newborn` one.
    """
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


def gcc_phat(model: Model, state: State) -> None:
    """GCC-PHAT (Knapp and Carter, 1976) near a source's predicted delays: R(tau) = Re sum_b C_b exp(i k_b tau).

    C is the steered cross-spectrum of the sound that no other source claims. A second copy is widened, as in Grondin
    and Michaud's maximum sliding window (2019): each lag takes the highest value within the pair's slack, less what
    chance gains by that, so that a misplaced microphone does not hide the peak.
    """
    slacks = model.pairs["slack"]
    for entry, slot in state.living():
        put_back = diffuse_put_back(model, state, slot, state.owned_weights(entry)[Pooled.POOLED_ONSETS])
        state.gccs[entry, Gcc.FRAME_GCC] = own = correlations(model, shared_sum(state, entry) + put_back)
        widened = own.copy()
        for shift in range(slacks.max()):
            rows = widened[slacks > shift]
            rows[:, 1:] = np.maximum(rows[:, 1:], rows[:, :-1])
            rows[:, :-1] = np.maximum(rows[:, :-1], rows[:, 1:])
            widened[slacks > shift] = rows
        state.steerings[slot]["chance"] = chance = (widened - own).mean(axis=1)
        state.gccs[entry, Gcc.WIDENED_GCC] = widened - chance[:, None]


def pool(model: Model, state: State) -> None:
    """Recursive averaging of a source's steered cross-spectra, C <- kept C + C_frame, and the GCC-PHAT of that pool.

    Averaging before the correlation (Carter, Knapp and Nuttall, 1973) lets faint high bands add up, and they give
    range.
    """
    wavenumbers = model.band_wavenumbers
    for entry, slot in state.living():
        source, steerings = state.sources[slot], state.steerings[slot][:, None]
        if not source["pools"]:
            continue
        # The pool is kept steered to the source's last prediction, so it is first turned to the present one.
        turns = phasors((steerings["delay"] - steerings["pool_delay"]) * wavenumbers)
        state.pools[slot] = state.pools[slot] * turns * source["pool_kept"] + shared_sum(state, entry)
        steerings["pool_delay"] = steerings["delay"]
        onsets = state.pooled_weights[slot, Pooled.POOLED_ONSETS]
        cross = state.pools[slot] + diffuse_put_back(model, state, slot, onsets)
        state.gccs[entry, Gcc.POOL_GCC] = correlations(model, cross)


def archive(model: Model, state: State) -> None:
    """Long-term cross-spectra: A <- A + sum_t m_t X_1t X_2t^*, under a young source's shares m (Welch, 1967).

    Unlike the pool, this archive keeps every bin, so a review can search the whole region in it. The products of a
    frame with the archive go to ../doubts.py. A source that waits on that test has a fading archive, which never
    ends.
    """
    sizes = model.sizes
    state.products[: state.known + 1] = 0
    for entry, slot in state.living():
        archiving = state.step["archiving"][0, entry]
        if archiving == Archiving.BEGIN:
            state.archives[slot] = shared_cross(model, state, entry)
        elif archiving != Archiving.LEAVE and state.sources["llr"][slot] > 0:
            cross, earlier = shared_cross(model, state, entry), state.archives[slot]
            imaginary = cross.imag * earlier.imag
            products = {
                Product.IMAGINARY_PRODUCT: imaginary,
                Product.SQUARED_PRODUCT: imaginary**2,
                Product.REAL_PRODUCT: cross.real * earlier.real,
            }
            for kind, values in products.items():
                by_place = values.sum(axis=0).reshape(sizes.bands, sizes.band_bins).T
                state.products[entry, :, kind] = by_place.reshape(-1, sizes.columns).sum(axis=1)
            state.archives[slot] = cross + earlier * (Tuned.FADE_KEPT if archiving == Archiving.FADE else 1)
