"""From a frame's samples to the spectra of its microphones."""

import numpy as np

from ..._types import Floats
from ...dsp.stft import power_of, snapshots_of, spectra_of
from ..constants import Fixed, Tuned
from ..matrix import phasors
from ..model import Model
from ..state import State

TURNED_AT_ONCE = 64  # samples of all channels, which stay in the cache while they are transposed


def spectra(model: Model, state: State, audio: Floats) -> None:
    """The short-time Fourier transform (Allen, 1977), X = FFT(w x) with a Hann window w, and its power in the band.

    A channel whose snapshot holds a NaN or an absurd value is taken as silent there, and the host is told.
    """
    sizes, length = model.sizes, len(model.window)
    frame, rows = audio[state.step["first_sample"][0] :][: sizes.span], np.empty((sizes.inputs, sizes.span), np.float32)
    for start in range(0, sizes.span, TURNED_AT_ONCE):
        rows[:, start : start + TURNED_AT_ONCE] = frame[start : start + TURNED_AT_ONCE].T
    pieces = snapshots_of(rows.T, length, sizes.hop)
    values = state.spectra[:, : sizes.inputs]
    with np.errstate(all="ignore"):
        values[:] = spectra_of(pieces, model.window, sizes.bins)
        if (state.signs != 1).any():
            values *= state.signs[: sizes.inputs, None]
        powers = power_of(values)
    if not powers.max() < 1e32:
        absurd = ~(powers < 1e32)
        values[absurd] = powers[absurd] = 0
        state.sources["bad_frame"][0] = state.frame + 1
    in_band = powers @ (model.emphasis > 0).astype(np.float32)
    state.levels[:] = np.add.reduceat(in_band, np.arange(0, sizes.inputs, sizes.block_channels), axis=1)


def encode(model: Model, state: State) -> None:
    """Ambisonics as virtual microphones, by the analysis of directional audio coding (Pulkki, 2007; Politis and others,
    2015).

    Each bin is taken as one plane wave. Its direction is first Gerzon's energy vector, the sum of g Re(X_p X_q^*) over
    the couplings g of the channels, which at order 1 is the intensity. Every reflection pulls on that. So a higher
    order aims a beam B there, with the harmonics y, and takes the intensity within it: the sum of g Re(B^* (y_p X_q +
    y_q X_p)).

    With an empty channel, as horizontal Ambisonics has, all diffuse sound would come from one circle, and make tracks
    there. So bins are scattered along the empty axis, each as far as its intensity falls short of a plane wave's.

    A microphone at m in free air would hear a wave from d as A exp(i k m . d), for the bin's amplitude A.
    """
    sizes, couplings = model.sizes, model.couplings
    if not sizes.couplings:
        return
    stored = state.spectra[:, : sizes.channels]
    values = stored[:, : sizes.inputs] * model.microphones[: sizes.inputs, 3:]
    amplitudes = np.sqrt(power_of(values).mean(axis=1, keepdims=True))
    values /= amplitudes + np.float32(1e-15)
    directions = _made_unit(couplings, values[:, couplings["first"]] * values[:, couplings["second"]].conj())
    if sizes.beam_inputs > 1:
        directions = _sector_vectors(couplings, values, directions, sizes.beam_inputs)
    directions = _scattered(couplings[:3], values[:, :4], directions)
    wavenumbers = 2 * np.pi * sizes.turns_per_m * np.arange(sizes.bins)
    stored[:] = phasors(model.microphones[:, :3] @ directions * wavenumbers) * amplitudes


def _sector_vectors(couplings: Floats, values: Floats, aims: Floats, count: int) -> Floats:
    """Each order's harmonics at the aim follow from those of the order below, through the same couplings."""
    harmonics, first, second = np.zeros(values.shape, np.float32), couplings["first"], couplings["second"]
    harmonics[:, 0] = 1
    for one in couplings[second < count]:
        harmonics[:, one["second"]] += one["growth"] * (one["towards"] @ aims) * harmonics[:, one["first"]]
    beams = (harmonics * values).sum(axis=1, keepdims=True)
    parts = harmonics[:, first] * values[:, second] + harmonics[:, second] * values[:, first]
    return _made_unit(couplings, parts * beams.conj())


def _scattered(couplings: Floats, first_order: Floats, directions: Floats) -> Floats:
    pressure, velocity = first_order[:, :1], first_order[:, 1:] / 3**0.5
    is_empty = velocity == 0
    intensity = ((pressure.conj() * velocity).real ** 2).sum(axis=1)
    energy = (power_of(pressure)[:, 0] + power_of(velocity).sum(axis=1)) / 2
    reach = np.clip(Tuned.TILT * (1 - intensity / (energy**2 + 1e-20)), 0, 1) * (is_empty.sum(axis=1) == 1)

    snapshots, bins = np.indices(reach.shape)
    draws = (Fixed.SCATTER_STRIDE * (bins + Fixed.NOISE_STREAM_STRIDE * snapshots) % 1024 + 0.5) / 512 - 1
    heights = (reach * draws)[:, None]
    return np.sqrt(1 - heights**2) * directions + heights * 3**0.5 * (couplings["towards"].T @ is_empty)


def _made_unit(couplings: Floats, products: Floats) -> Floats:
    """(snapshots, 3, bins), from (snapshots, couplings, bins)."""
    vectors = couplings["towards"].T @ products.real
    return vectors / np.sqrt((vectors**2).sum(axis=1, keepdims=True) + np.float32(1e-12))
