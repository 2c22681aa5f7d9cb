"""Twins of spectra.cl, weigh.cl, neighbours.cl and flip.cl."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import correlate1d

from ..._types import Floats
from .. import constants as c
from ..layout import AT
from .common import Values, crossed, snapshots

CACHED_CHANNELS = 16  # whose temporaries stay in a core's cache


def spectra(v: Values) -> None:
    new, live, length = v.decisions[AT.NEW_SNAPSHOTS], v.decisions[AT.CHANNEL_FLAGS :] & AT.DEAD == 0, len(v.window)

    def power_of(first: int) -> Floats:
        some = slice(first, first + CACHED_CHANNELS)
        channels = np.ascontiguousarray(v.audio[:, some]).T.copy()  # in two steps, which miss the cache far less
        frames = sliding_window_view(channels, length, axis=1)[:, :: v.hop][:, :new].swapaxes(0, 1)
        with np.errstate(all="ignore"):
            frames = np.subtract(frames, frames[..., :1], order="C")
            frames *= v.window if live[some].all() else v.window * live[some, None]
            values = fft.rfft(frames, overwrite_x=True)[..., : v.bins]
            size = abs(values)
        if not size.max() < 1e16:
            sound, v.slots[0, AT.FAULT] = size < 1e16, v.decisions[AT.FRAME] + 1
            values, size = np.where(sound, values, 0), np.where(sound, size, 0)
        power = np.einsum("scb,scb->sb", size, size)
        size += np.float32(1e-15)
        np.multiply(values, np.reciprocal(size, out=size), out=v.whitened_spectra[:new, some])
        return power

    v.powers[:new, 0] = sum(map(power_of, range(0, v.channels, CACHED_CHANNELS)))


def weigh(v: Values) -> None:
    new = v.decisions[AT.NEW_SNAPSHOTS]
    levels = v.powers[:new].sum(axis=1)
    leakages = correlate1d(levels, np.concatenate([v.skirt[:0:-1], v.skirt]), mode="constant")
    padded = np.pad(levels, [(0, 0), (4, 4)])
    around = np.maximum(padded[:, :-8], padded[:, 8:])
    probed = v.whitened_spectra[:new, v.probes[:, 0]] * v.whitened_spectra[:new, v.probes[:, 1]].conj()
    past, smoothed, least, before, mass, common, held_s = v.floors[:7]
    sums, squares, kept = v.floors[7::2], v.floors[8::2], v.coherence_kept
    for at, (power, leakage, cross) in enumerate(zip(levels + np.float32(1e-30), leakages, probed)):
        count = int(v.decisions[AT.FRAME]) * v.SNAPSHOTS + at
        smoothed += (power - smoothed) * max(v.smoothing, 1 / max(count, 1))
        if count % v.floor_period == 0:
            before[:], least[:] = least if count else 1e37, smoothed
        least[:] = smoothed if count * v.smoothing < 1 else np.minimum(least, smoothed)
        noise = np.minimum(least, before) * (count >= 2)

        held_s[:] = (abs(power - smoothed) < c.TONE_WAVER * smoothed) * (held_s + v.hop_s)
        steady = np.minimum(np.maximum(c.STEADY_MARGIN * noise - power / 2, (held_s > c.TONE_S) * power), power) / power
        steady *= np.maximum(power - leakage, 0) / power
        odd = cross.imag * steady
        mass[:], common[:] = kept * mass + steady, kept * common + cross.real.mean(axis=0) * steady
        sums[:], squares[:] = kept * sums + odd, kept * kept * squares + odd * odd
        excess = np.sqrt(np.maximum((sums * sums - c.CHANCE_MARGIN * squares).mean(axis=0), 0))

        swing = (c.COHERENT_SWING * np.maximum(common, excess) + c.FIRST_SWING**2) / (mass + c.FIRST_SWING)
        swing = np.minimum(np.maximum(swing, c.NOISE_SWING / v.channels**0.5), c.MOST_SWING)
        expected = c.PAST_MARGIN * np.maximum(past - noise, 0) + (c.NOISE_MARGIN + swing) * noise + leakage
        onset = np.maximum(power - expected, 0) / np.maximum(power - noise, np.float32(1e-30))
        past += (power - past) * (1 - v.past_kept)
        tone = (held_s > c.TONE_S) & (power > c.TONE_PROMINENCE * around[at]) & (v.prior > 0)
        v.weights[at, 0] = np.minimum(onset, 1) ** 1.25 * v.prior
        v.weights[at, 1] = steady * excess / (mass + 1) * np.where(tone, c.TONE_WORTH, v.prior)


def neighbours(v: Values) -> None:
    weights = v.weights[snapshots(v), 0, : v.checked_bins] * v.checked_band
    v.checked_pool *= v.decisions[AT.CHECKING] > 1
    v.checked_pool += crossed(v.whitened_spectra[snapshots(v), :, : v.checked_bins], v.checked_pairs, weights)
    v.slots[0, AT.GAIN] = weights.sum()


def flip(v: Values) -> None:
    v.whitened_spectra[snapshots(v), v.decisions[AT.CHANNEL_FLAGS :] & AT.FLIPPED > 0] *= -1
