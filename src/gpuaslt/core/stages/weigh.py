"""Filters the background out across the microphones, weighs each bin by how far it has just risen, and whitens it.

The background is the two strongest eigenvectors of the quiet bins' covariance, followed by power iteration, so its cost
is linear in the microphones. They also become the frame's last two snapshots, from which steady sources are tracked.
"""

import numpy as np

from ..._types import Flags, Floats
from ..model import Model
from ..state import State

PAST_MARGIN = 1.25  # times the recent power, which is expected to ring on
NOISE_MARGIN = 1.0  # times the noise floor, which lies below the noise's mean
NOISE_SWING = 3.0  # added to that, over the root of the number of microphones: the fewer, the more their power swings
QUIET_MARGIN = 3.0  # times the noise floor, below which a bin is background
CHANCE_MARGIN = 4.0  # standard deviations by which an eigenvalue must stand out, to be a steady source
LOADING = 0.3  # added to the eigenvalues, so that the filter takes little of a talker who is near a machine
LOUD_MARGIN = 40.0  # times its usual power, beyond which sound along an eigenvector is a talker's
STEADY_WEIGHT = 0.3  # of a steady bin, against an onset
LEAST_STEADINESS = 0.65  # the share of the time for which a steady source's bin is at its floor
TONE_WAVER, TONE_S = 0.5, 0.25  # a tone's power changes by less than this, over the root of the microphones, this long
TONE_WEIGHT = 12.0  # of its bins, which are few but sure

# Guards of the arithmetic.
LEAST_WEIGHT = 0.01  # below this, a bin is skipped
DYNAMIC_RANGE = 1e-6  # of a snapshot's power. Fainter bins hold the window's leakage, or a resampler's images
FIRST_SNAPSHOTS = 5.0  # of white noise, from which the background starts
SEED = 1e-3  # power iteration cannot start from zero


def weigh(model: Model, state: State) -> None:
    sizes, step, state.cross = model.sizes, state.step[0], None
    count, live = sizes.audio_snapshots, float(step["live_channels"])
    values = state.spectra[:count, : sizes.channels]
    quiet_count, quiet_power, quiet_along = state.history[6], state.history[7], state.history[8:]
    leakages = state.levels.sum(axis=1, keepdims=True) * np.float32(DYNAMIC_RANGE / live)

    # Strengths are eigenvalues, scaled so that noise which no two microphones share has 1 along every direction.
    vectors, totals = _orthonormal(state.background)
    strengths = (quiet_along + FIRST_SNAPSHOTS) / (quiet_count + FIRST_SNAPSHOTS)
    rest = np.maximum(live - strengths.sum(axis=0), 0) / (live - 2) if live > 2 else strengths[1]
    by_bin = np.ascontiguousarray(values.transpose(2, 0, 1))  # (bins, snapshots, channels), for matrix products
    along = (by_bin @ vectors.conj().T).T  # (2, snapshots, bins)
    along_power, total_power = along.real**2 + along.imag**2, np.vecdot(by_bin, by_bin).real.T

    # What is left along an eigenvector is as strong as the rest, unless it is far louder than usual.
    most_removed = 1 - np.sqrt(np.minimum((rest + LOADING) / (strengths + LOADING), 1))
    usual = strengths * quiet_power / (quiet_count + 1e-9)
    with np.errstate(over="ignore"):
        loudness = np.minimum(along_power / (LOUD_MARGIN * usual[:, None] + 1e-30), 1e6)
    removed = most_removed[:, None] / (1 + loudness**2)
    left = total_power - (removed * (2 - removed) * along_power).sum(axis=0)
    onsets, quiet = _follow_powers(model, state, np.maximum(left, 1e-5 * total_power) / live + 1e-30, leakages)
    quiet = quiet * (total_power > 0)

    # Speech is at its floor only now and then, and a machine for most of the time.
    scales = live / (total_power + 1e-30)
    steadiness = np.maximum(quiet_count / step["most_quiet_count"] - LEAST_STEADINESS, 0) / (1 - LEAST_STEADINESS)
    steadiness = np.minimum(steadiness, quiet.mean(axis=0)) * ((total_power / live - leakages).sum(axis=0) > 0)
    chance = rest * (1 + CHANCE_MARGIN / np.sqrt(quiet_count + 1))
    excess = np.maximum(np.minimum(strengths, 2 * (along_power * scales).mean(axis=1)) - chance, 0)
    steady = STEADY_WEIGHT * steadiness * excess / (strengths + (min(live, 8) - 1) * rest + 1e-9)
    weights = np.vstack([onsets, steady]) * model.emphasis
    # A tone need not wait for the background to learn it: its last snapshot stands in for the first eigenvector.
    tones = _follow_tones(model, state, total_power / live, leakages) & (model.emphasis > 0)
    weights[count, tones] = TONE_WEIGHT
    steady_vectors = np.array([np.where(tones, values[-1], vectors[0]), vectors[1]])
    state.weights[:] = weights * (weights > LEAST_WEIGHT)

    # One step of power iteration. The second eigenvector learns only what the first does not hold.
    lessons, kept = along.conj() * (quiet * scales), sizes.background_kept
    state.background[:] = kept * totals + (lessons.transpose(2, 0, 1) @ by_bin).transpose(1, 2, 0)
    state.background[1] -= vectors[0] * (along[0] * lessons[1]).sum(axis=0)
    seeds = SEED * state.signs[:, None] ** 2
    state.background[0] += seeds
    state.background[1] += np.where(np.arange(sizes.channels)[:, None] % 2, -seeds, seeds)
    state.history[6:] *= kept
    quiet_count += quiet.sum(axis=0)
    quiet_power += (quiet * total_power).sum(axis=0) / live
    quiet_along += (quiet * along_power * scales).sum(axis=1)

    by_bin -= (removed * along).T @ vectors.transpose(2, 0, 1)
    for snapshot, filtered in enumerate(by_bin.swapaxes(0, 1)):  # one at a time, which stays in the cache
        values[snapshot] = _whitened(filtered).T
    state.spectra[count:, : sizes.channels] = _whitened(steady_vectors)
    values[:, state.signs == 0] = 0


def _orthonormal(background: Floats) -> tuple[Floats, Floats]:
    """The two eigenvectors by Gram and Schmidt, and the same before they are scaled to unit length."""
    first, second = background
    first_power, second_power = (background.real**2 + background.imag**2).sum(axis=1)
    first_unit = first * (first_power + 1e-20) ** -0.5
    overlap = (second * first_unit.conj()).sum(axis=0)
    second = second - first_unit * overlap
    second_unit = second * (np.maximum(second_power - abs(overlap) ** 2, 1e-4 * second_power) + 1e-20) ** -0.5
    return np.array([first_unit, second_unit]), np.array([first, second])


def _follow_powers(model: Model, state: State, powers: Floats, leakages: Floats) -> tuple[Floats, Floats]:
    """For (snapshots, bins) powers: the share of each that is an onset, and whether it is quiet."""
    sizes, (past, smooth, least, least_before) = model.sizes, state.history[:4]
    onsets, quiet = np.empty((2, *powers.shape), np.float32)
    noise_margin = NOISE_MARGIN + NOISE_SWING / float(state.step["live_channels"][0]) ** 0.5
    for snapshot, power in enumerate(powers):
        # The floor is the least that the smoothed power has been in this period and the last.
        count = state.frame * len(powers) + snapshot
        before = smooth.copy()
        smooth += (power - smooth) * max(sizes.smoothing, 1 / max(count, 1))
        if count % sizes.floor_period == 0:
            least_before[:], least[:] = least if count else 1e37, smooth
        # At first the smoothed power is the mean of a few snapshots, and the least of those would lie far too low.
        least[:] = np.minimum(least if count * sizes.smoothing >= 1 else before, smooth)
        floor = np.minimum(least, least_before) * (count >= 2)

        expected = PAST_MARGIN * np.maximum(past - floor, 0) + noise_margin * floor + leakages[snapshot]
        onsets[snapshot], quiet[snapshot] = np.maximum(power - expected, 0) / power, smooth < QUIET_MARGIN * floor
        past += (power - past) * (1 - sizes.past_kept)
    return onsets, quiet


def _follow_tones(model: Model, state: State, powers: Floats, leakages: Floats) -> Flags:
    """The bins whose unfiltered power has long been more constant than that of any noise."""
    (held, held_s), waver = state.history[4:6], TONE_WAVER / float(state.step["live_channels"][0]) ** 0.5
    for power, leakage in zip(powers, leakages):
        held_s[:] = (held_s + model.sizes.hop_s) * (abs(power - held) < waver * (power - leakage))
        held[:] = power
    return held_s > TONE_S


def _whitened(values: Floats) -> Floats:
    return values * (1 / (abs(values) + np.float32(1e-15)))
