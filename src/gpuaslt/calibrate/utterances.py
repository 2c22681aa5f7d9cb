"""From a recording to the peaks of each pair's correlation, for each stretch of sound that came from one place."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..audio.analysis import Analysis
from ..checks.neighbours import leans
from ..core.constants import Tuned
from ..core.onsets import OnsetWeights
from ..dsp.sizes import power_of_two_from
from ..dsp.stft import hann, snapshots_of, spectra_of

PAUSE_S, LONGEST_S = 0.28, 1.2  # with no onset, that ends an utterance; and the most in which a walker stays put
LEAST_ONSETS = 0.5  # in an utterance, as the snapshots that they would fill over 8 kHz
QUIET = 0.02  # the same for one snapshot, below which it is a pause
STRETCH_S = 4.0  # that is analysed at once
PEAKS = 12  # of each sign, kept of a pair: the direct sound is among them, if it can be found at all
OVERSAMPLING = 4  # lags to a cycle of the top bin, for a parabola to find a peak


@dataclass(frozen=True)
class Peaks:
    """Of one utterance. The first axis is upward or downward, and the second the pair."""

    time_s: float
    delays_m: Floats  # (2, pairs, PEAKS)
    heights: Floats  # the same, as coherences
    leans: Floats  # (pairs,)


def find_utterances(blocks: Iterable[Floats], analysis: Analysis, pairs: Ints, reach_m: float) -> Iterator[Peaks]:
    """`reach_m` bounds the path differences."""
    hop_s, full = analysis.hop / analysis.sample_rate, 8000 * analysis.frame_length / analysis.sample_rate
    tilt = np.minimum(analysis.frequencies / analysis.reference_hz, 1).astype(np.float32) ** Tuned.EMPHASIS_POWER
    pool, mass, sums, first, last = np.zeros((len(pairs), analysis.bins), np.complex64), 0.0, 0.0, 0, 0
    for index, (spectra, onsets) in enumerate(_snapshots(blocks, analysis)):
        if mass and ((index - last) * hop_s > PAUSE_S or (index - first) * hop_s > LONGEST_S):
            if mass > LEAST_ONSETS * full:
                yield _peaks(first * hop_s, pool / sums, tilt, analysis, reach_m)
            pool[:], mass, sums = 0, 0.0, 0.0
        if onsets.sum() > QUIET * full:
            pool += _crossed(spectra, pairs, onsets)
            first, last = first if mass else index, index
            mass, sums = mass + float(onsets.sum()), sums + float(onsets @ tilt)
    if mass > LEAST_ONSETS * full:
        yield _peaks(first * hop_s, pool / sums, tilt, analysis, reach_m)


def _snapshots(blocks: Iterable[Floats], analysis: Analysis) -> Iterator[tuple[Floats, Floats]]:
    """Each one's whitened (channels, bins) spectra, and its bins' weights."""
    hop_s, (low, high) = analysis.hop / analysis.sample_rate, analysis.band_hz
    band = (analysis.frequencies >= low) & (analysis.frequencies <= high)
    window, weigher = hann(analysis.frame_length), None
    for audio in _stretches(blocks, analysis):
        snapshots = snapshots_of(audio, len(window), analysis.hop)
        spectra = [spectra_of(one, window, analysis.bins).astype(np.complex64) for one in snapshots]
        power = np.array([(abs(row) ** 2).sum(axis=0) for row in spectra]) + 1e-30
        weigher = weigher or OnsetWeights(analysis.bins, hop_s, audio.shape[1])
        onsets = weigher.weigh(power) * band
        for row, weights in zip(spectra, onsets.astype(np.float32)):
            yield row / (abs(row) + np.float32(1e-15)), weights


def _stretches(blocks: Iterable[Floats], analysis: Analysis) -> Iterator[Floats]:
    """They overlap, so that their snapshots follow on."""
    held, size = list[Floats](), max(STRETCH_S * analysis.sample_rate, analysis.frame_length)
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= size:
            yield (audio := np.vstack(held))
            held = [audio[((len(audio) - analysis.frame_length) // analysis.hop + 1) * analysis.hop :]]
    if sum(map(len, held)) >= analysis.frame_length:
        yield np.vstack(held)


def _peaks(time_s: float, pool: Floats, tilt: Floats, analysis: Analysis, reach_m: float) -> Peaks:
    size = OVERSAMPLING * power_of_two_from(analysis.bins)
    lags_per_m = analysis.turns_per_bin_m * size
    reach = min(max(int(reach_m * lags_per_m) + 2, 2 * PEAKS), size // 2 - 1)
    values = fft.irfft(pool * tilt, size, norm="forward").take(np.arange(-reach, reach + 1), 1, mode="wrap") / 2
    signed = np.stack([values, -values])
    before, middle, after = signed[..., :-2], signed[..., 1:-1], signed[..., 2:]
    tops = np.where((middle > before) & (middle >= after), middle, 0)
    best = np.argpartition(-tops, PEAKS, axis=2)[..., :PEAKS]
    before, top, after = (np.take_along_axis(one, best, 2) for one in (before, tops, after))
    shifts = ((after - before) / (4 * top - 2 * before - 2 * after + 1e-12)).clip(-0.5, 0.5)
    heights = np.maximum(top + (after - before) * shifts / 4, 0) * (top > 0)
    return Peaks(time_s, (best + 1 - reach + shifts) / lags_per_m, heights, leans(fft.irfft(pool, size)))


def _crossed(spectra: Floats, pairs: Ints, weights: Floats) -> Floats:
    """(pairs, bins): the pairs' weighted cross-spectra. Most bins have no weight, and are not multiplied."""
    cross, bins = np.zeros((len(pairs), len(weights)), np.complex64), np.flatnonzero(weights)
    some = spectra[:, bins]
    cross[:, bins] = some[pairs[:, 0]] * (some.conj() * weights[bins])[pairs[:, 1]]
    return cross
