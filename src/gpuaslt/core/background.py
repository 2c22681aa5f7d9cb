"""The background: the two strongest eigenvectors of the covariance of each bin's quiet snapshots.

They are followed by power iteration (Oja, 1982): v <- kept v + sum x (x^H v) / |x|^2, over the quiet snapshots x. Its
cost is linear in the microphones. kernels/core/background.h is the same for the device.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..dsp.stft import power_of
from .constants import Fixed, History, Tuned


class Basis(NamedTuple):
    """Each is (2, channels, bins) complex."""

    units: Floats
    unscaled: Floats


class Strengths(NamedTuple):
    """Eigenvalues, scaled so that noise which no two microphones share has 1 along every direction."""

    of: Floats  # (2, bins)
    rest: Floats  # (bins,): the mean of the others


def basis_of(background: Floats) -> Basis:
    """By Gram and Schmidt's method."""
    first, second = background
    first_power, second_power = power_of(background).sum(axis=1)
    first_unit = first * (first_power + 1e-20) ** -0.5
    overlap = (second * first_unit.conj()).sum(axis=0)
    second = second - first_unit * overlap
    second_unit = second * (np.maximum(second_power - abs(overlap) ** 2, 1e-4 * second_power) + 1e-20) ** -0.5
    return Basis(np.array([first_unit, second_unit]), np.array([first, second]))


def symmetry_of(background: Floats) -> Floats:
    """(bins,): 1 where the second eigenvector is the first one times real numbers, and so fits both sides of it alike.

    That is what the width of one source gives. A second source lies to one side, and turns the phases.
    """
    ratios = background[1] * background[0].conj()
    return abs((ratios**2).sum(axis=0)) / (power_of(ratios).sum(axis=0) + 1e-30)


def strengths_of(history: Floats, live: float) -> Strengths:
    along = history[[History.QUIET_ALONG_FIRST, History.QUIET_ALONG_SECOND]]
    strengths = (along + Fixed.FIRST_SNAPSHOTS) / (history[History.QUIET_COUNT] + Fixed.FIRST_SNAPSHOTS)
    return Strengths(strengths, np.maximum(live - strengths.sum(axis=0), 0) / (live - 2) if live > 2 else strengths[1])


def removed_shares(along_power: Floats, strengths: Strengths, history: Floats) -> Floats:
    """(2, snapshots, bins) of the sound along each eigenvector. What is left is as strong as the rest, unless the sound
    is far louder than usual."""
    most = 1 - np.sqrt(np.minimum((strengths.rest + Tuned.LOADING) / (strengths.of + Tuned.LOADING), 1))
    usual = strengths.of * history[History.QUIET_POWER] / (history[History.QUIET_COUNT] + 1e-9)
    with np.errstate(over="ignore"):
        loudness = np.minimum(along_power / (Tuned.LOUD_MARGIN * usual[:, None] + 1e-30), 1e6)
    return most[:, None] / (1 + loudness**2)


def learnt(basis: Basis, by_bin: Floats, along: Floats, scales: Floats, kept: float, signs: Floats) -> Floats:
    """One step of power iteration. The second eigenvector learns only what the first does not hold."""
    lessons = along.conj() * scales
    background = kept * basis.unscaled + (lessons.transpose(2, 0, 1) @ by_bin).transpose(1, 2, 0)
    background[1] -= basis.units[0] * (along[0] * lessons[1]).sum(axis=0)
    seeds = Fixed.SEED * signs[:, None] ** 2
    background[0] += seeds
    background[1] += np.where(np.arange(len(signs))[:, None] % 2, -seeds, seeds)
    return background
