"""Weighted prediction error, WPE (Nakatani and others, 2010), a few seconds at a time.

In each bin, what the channels' earlier snapshots predict of the present one is its reverberation, and is taken off. The
prediction is fitted by least squares, with each snapshot weighed by one over its power.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from ..._types import Floats, Ints
from ...dsp.stft import hann, power_of, snapshots_of
from ...io.read.recording import Recording
from ...io.read.samples import as_float
from ...limits import LARGEST_SAMPLE
from ...setup import Setup

SNAPSHOT_S, HOPS = 0.016, 2  # hops to a snapshot
DELAY = 2  # hops, after which a snapshot no longer overlaps the one that it predicts
UNKNOWNS, MOST_TAPS, MOST_CHANNELS = 64, 8, 48  # of each prediction; and for each channel
PIECE_HOPS = 1000  # that one prediction is fitted to
TOP_HZ = 8000.0
LEAST_POWER, LOADING = 1e-5, 1e-4  # of a bin's highest; and of the mean diagonal
BINS_AT_ONCE = 8


def helps(setup: Setup) -> bool:
    """For positions, whose far microphones hear mostly the room. It costs too much for very many."""
    return not setup.space.far and len(setup.array) <= MOST_CHANNELS


def dereverberated(recording: Recording, columns: Ints) -> Recording:
    """Only these of its channels are changed."""
    hop = 2 ** round(np.log2(SNAPSHOT_S * recording.sample_rate)) // HOPS
    taps = int(np.clip(UNKNOWNS // max(len(columns), 1), 1, MOST_TAPS))
    margin, size = (DELAY + taps + HOPS) * hop, PIECE_HOPS * hop

    def cleaned(audio: Floats, first: int, end: int) -> Floats:
        piece, own = audio[first:end].copy(), audio[:, columns]
        if len(own) > UNKNOWNS * 4 * hop and len(columns) and abs(own).max() < LARGEST_SAMPLE:
            piece[:, columns] = _without_echoes(own, hop, taps, recording.sample_rate)[first:end]
        return piece

    def blocks(samples: int) -> Iterator[Floats]:
        held, count, first = list[Floats](), 0, 0
        for block in recording.blocks(samples):
            held.append(as_float(block))
            count += len(block)
            # The last piece is never much shorter than the others.
            while count >= first + size + size // 2:
                audio = np.concatenate(held)
                yield cleaned(audio[: first + size + margin], first, first + size)
                held, first = [audio[first + size - margin :]], margin
                count = len(held[0])
        if held:
            yield cleaned(np.concatenate(held), first, count)

    return replace(recording, blocks=blocks)


def _without_echoes(audio: Floats, hop: int, taps: int, rate: float) -> Floats:
    length, channels = HOPS * hop, audio.shape[1]
    window = np.sqrt(hann(length) * 2 / HOPS).astype(np.float32)
    padded = np.pad(audio.T, [(0, 0), (length, length + -len(audio) % hop)])
    spectra = fft.rfft(snapshots_of(padded.T, length, hop).swapaxes(0, 1) * window)
    for first in range(1, min(int(TOP_HZ / rate * length) + 1, spectra.shape[2]), BINS_AT_ONCE):
        bins = slice(first, first + BINS_AT_ONCE)
        now = np.ascontiguousarray(spectra[..., bins].transpose(2, 0, 1))
        spectra[..., bins] = (now - _predicted(now, taps)).transpose(1, 2, 0)
    snapshots = (fft.irfft(spectra) * window).reshape(channels, -1, HOPS, hop)
    total = np.zeros((channels, snapshots.shape[1] + HOPS - 1, hop), np.float32)
    for part in range(HOPS):
        total[:, part : part + snapshots.shape[1]] += snapshots[:, :, part]
    return total.reshape(channels, -1)[:, length : length + len(audio)].T


def _predicted(now: Floats, taps: int) -> Floats:
    """For (bins, channels, snapshots)."""
    bins, channels, count = now.shape
    delayed = np.zeros((bins, taps, channels, count), np.complex64)
    for tap in range(taps):
        delayed[:, tap, :, DELAY + tap :] = now[..., : -DELAY - tap]
    past = delayed.reshape(bins, -1, count)
    power = power_of(now).mean(axis=1, keepdims=True)
    weighted = past.conj() / np.maximum(power, LEAST_POWER * power.max(axis=2, keepdims=True) + np.float32(1e-30))
    covariance = weighted @ past.mT
    loading = LOADING * covariance.trace(0, 1, 2).real / past.shape[1] + 1e-20
    covariance += np.eye(past.shape[1], dtype=np.float32) * loading[:, None, None]
    return np.linalg.solve(covariance, weighted @ now.mT).mT @ past
