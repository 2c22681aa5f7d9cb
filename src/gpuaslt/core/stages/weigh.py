"""Spatial prewhitening, time-frequency weighting, and the phase transform, PHAT (Knapp and Carter, 1976).

The background is filtered out across the microphones, y = x - sum_k r_k v_k (v_k^H x), and each bin of y is weighed by
its onset and divided by its magnitude. ../background.py and ../onsets.py have those parts.

Steady sound has no onsets. Its two principal components in this frame, s_k = sum_t x_t c_kt^*, become the frame's last
two snapshots, where c_kt = v_k^H x_t is the course in time of eigenvector k. This is one step of power iteration on
the frame's own covariance, so s_k follows a source that moves. It is weighed by how far its eigenvalue stands out.
"""

import numpy as np

from ..._types import Flags, Floats
from ...dsp.stft import power_of
from ..background import Strengths, basis_of, learnt, removed_shares, strengths_of, symmetry_of
from ..constants import Fixed, History, Tuned
from ..model import Model
from ..onsets import Pace, follow_powers
from ..state import State


def weigh(model: Model, state: State) -> None:
    sizes, history, state.cross = model.sizes, state.history, None
    count, live = sizes.audio_snapshots, float(state.step["live_channels"][0])
    values = state.spectra[:, : sizes.channels]
    leakages = state.levels.sum(axis=1, keepdims=True) * np.float32(Fixed.DYNAMIC_RANGE / live)

    basis, strengths = basis_of(state.background), strengths_of(history, live)
    by_bin = np.ascontiguousarray(values.transpose(2, 0, 1))  # (bins, snapshots, channels), for matrix products
    along = (by_bin @ basis.units.conj().T).T  # (2, snapshots, bins)
    along_power, total_power = power_of(along), np.vecdot(by_bin, by_bin).real.T
    removed = removed_shares(along_power, strengths, history)
    left = total_power - (removed * (2 - removed) * along_power).sum(axis=0)
    powers = np.maximum(left, 1e-5 * total_power) / live + 1e-30
    pace = Pace._make(getattr(sizes, name) for name in Pace._fields)
    onsets, quiet = follow_powers(history, powers, leakages, state.frame * count, live, pace)
    quiet *= total_power > 0

    scales = live / (total_power + 1e-30)
    courses = _courses(along, scales / count)
    now = (power_of(courses) * scales).mean(axis=1)
    components = ((courses.conj() * scales / count).transpose(2, 0, 1) @ by_bin).transpose(1, 2, 0)
    audible = (total_power / live - leakages).sum(axis=0) > 0
    steady = _steady_weights(state, strengths, now, quiet.mean(axis=0), live) * audible
    # A tone need not wait for the background to learn it.
    steady[0, _follow_tones(history, total_power / live, leakages, live, sizes.hop_s)] = Tuned.TONE_WEIGHT
    weights = np.vstack([onsets, steady]) * model.emphasis
    state.weights[:] = weights * (weights > Fixed.LEAST_WEIGHT)

    state.background[:] = learnt(basis, by_bin, along, quiet * scales, sizes.background_kept, state.signs)
    added = [quiet, quiet * total_power / live, *(quiet * along_power * scales)]
    for plane, values_added in zip(
        (History.QUIET_COUNT, History.QUIET_POWER, History.QUIET_ALONG_FIRST, History.QUIET_ALONG_SECOND), added
    ):
        history[plane] = sizes.background_kept * history[plane] + values_added.sum(axis=0)

    # A loud machine that moves has left its learnt eigenvector, so the filter leans on this frame's.
    outside = np.maximum(live - now[0], 0) / (now[0] + 1e-3)
    prior = Tuned.PRIOR_SNAPSHOTS / count * outside**2 * now[0] + 1e-3
    vectors = np.array([(components[0] + prior * basis.units[0]) / (now[0] + prior), basis.units[1]])
    by_bin -= (removed * courses).T @ vectors.transpose(2, 0, 1)
    phases = state.phases[:, : sizes.channels]
    for snapshot, filtered in enumerate(by_bin.swapaxes(0, 1)):  # one at a time, which stays in the cache
        phases[snapshot] = _whitened(filtered).T
    phases[count:] = _whitened(components)
    phases[:count, state.signs == 0] = 0


def _courses(along: Floats, scales: Floats) -> Floats:
    """The second is made uncorrelated with the first, so that one source never fills both, however it has moved."""
    first, second = along
    slope = (second * first.conj() * scales).sum(axis=0) / ((power_of(first) * scales).sum(axis=0) + 1e-9)
    return np.array([first, second - slope * first])


def _steady_weights(state: State, strengths: Strengths, now: Floats, quiet_now: Floats, live: float) -> Floats:
    """(2, bins): how far each component stands out from the rest, beyond chance, and also in this frame."""
    quiet_count = state.history[History.QUIET_COUNT]
    # Speech is at its floor only now and then, and a machine for most of the time.
    lately = quiet_count / state.step["most_quiet_count"][0]
    steadiness = np.minimum(np.maximum(lately - Tuned.LEAST_STEADINESS, 0) / (1 - Tuned.LEAST_STEADINESS), quiet_now)
    chance = strengths.rest * (1 + Tuned.CHANCE_MARGIN / np.sqrt(quiet_count + 1))
    expected = np.array([chance, chance + Tuned.ECHO_SHARE * strengths.of[0]])
    excess = np.maximum(np.minimum(strengths.of, Tuned.PRESENT_TIMES * now) - expected, 0)
    others = min(live - 1, Tuned.NOISE_DIRECTIONS) * strengths.rest
    asymmetry = (Tuned.FULL_SYMMETRY - symmetry_of(state.background)) / (Tuned.FULL_SYMMETRY - Tuned.SOME_SYMMETRY)
    excess[1] *= asymmetry.clip(0, 1)
    return Tuned.STEADY_WEIGHT * steadiness * excess / (strengths.of + others + 1e-9)


def _follow_tones(history: Floats, powers: Floats, leakages: Floats, live: float, hop_s: float) -> Flags:
    """The bins whose unfiltered power has long been more constant than that of any noise."""
    held, held_s = history[History.HELD_POWER], history[History.HELD_S]
    for power, leakage in zip(powers, leakages):
        held_s[:] = (held_s + hop_s) * (abs(power - held) < Tuned.TONE_WAVER / live**0.5 * (power - leakage))
        held[:] = power
    return held_s > Tuned.TONE_S


def _whitened(values: Floats) -> Floats:
    return values * (1 / (abs(values) + np.float32(1e-15)))
