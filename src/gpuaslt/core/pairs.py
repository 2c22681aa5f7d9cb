"""Which microphone pairs are correlated, and how far each may be trusted. All of it follows from the geometry."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..geometry.array import spacings
from ..geometry.pairing import candidate_pairs
from ..geometry.steering import Steering
from .constants import Fixed, Tuned

ERROR_REACH_M = 0.57  # over which microphones share a position error: 1 cm then turns a small board by 1 degree


def choose_pairs(positions: Floats, wavelength_m: float) -> Ints:
    """Spread evenly over the octaves of their length, and sorted by it.

    Short pairs stay coherent when the geometry is off or a talker walks, and long ones place a source exactly.
    """
    pairs, length = candidate_pairs(positions)
    ranked = np.sort(length)
    within_an_octave = np.searchsorted(ranked, 2.0001 * length) - np.searchsorted(ranked, 0.4999 * length)
    odds = np.minimum(length / (Tuned.USEFUL_WAVELENGTHS * wavelength_m), 1) / within_an_octave
    lottery = np.random.default_rng(0).exponential(size=len(pairs)) / odds
    chosen = np.sort(np.argsort(lottery)[: Fixed.MOST_PAIRS])
    return pairs[chosen[np.argsort(length[chosen], kind="stable")]]


def delay_covariance(positions: Floats, pairs: Ints, far: bool) -> Floats:
    """(pairs, pairs), of their delays, if each coordinate of each microphone is off by a standard normal value.

    Microphones near each other are mostly mounted together, so their errors are taken to be alike: a Gaussian process
    over space. An array that is used for directions is one piece, which may be turned by half as much as a board.
    """
    used, ends = np.unique(pairs, return_inverse=True)
    apart = spacings(positions[used]) / ERROR_REACH_M
    alike = -(apart**2) / 8 if far else np.exp(-(apart**2) / 2)
    first, second = ends.reshape(-1, 2).T
    of_pairs = alike[first] - alike[second]
    return of_pairs[:, first] - of_pairs[:, second]


def delay_errors(positions: Floats, pairs: Ints, position_error_m: float, far: bool) -> tuple[Floats, Floats]:
    """The variance of each pair's delay from errors in the geometry; and that times how many pairs share the error."""
    covariance = delay_covariance(positions, pairs, far)
    variance = covariance.diagonal()
    sharing = (covariance**2 / np.outer(variance, variance)).sum(axis=1)
    return position_error_m**2 * variance, position_error_m**2 * variance * sharing


class PairWeights(NamedTuple):
    """Each is (pairs, bands)."""

    trust: Floats  # the pair's weight in a sum over the pairs
    diffuse: Floats  # the coherence of diffuse sound between its ends
    variance: Floats  # its part of the variance that diffuse sound gives that sum, for a bin of weight 1


def weigh_pairs(steering: Steering, pairs: Ints, wavenumbers: Floats) -> PairWeights:
    """A pair counts for less where its own ends share the diffuse sound, and where other pairs hear the same."""
    used, ends = np.unique(pairs, return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    coherence = steering.subset(used).diffuse(wavenumbers).astype(np.float32)
    diffuse = coherence[:, first, second].T
    of_firsts, of_seconds = coherence[:, first] ** 2, coherence[:, second] ** 2
    overlap = of_firsts[..., first] * of_seconds[..., second] + of_firsts[..., second] * of_seconds[..., first]

    def crowding(weights: Floats) -> Floats:
        """How many pairs, itself included, hear what each one hears."""
        return (np.einsum("bpq,qb->pb", overlap, weights) + 1e-6) / (weights + 1e-6)

    unshared = 1 - diffuse**2
    trust = unshared / np.sqrt(np.maximum(crowding(unshared), 1))
    trust *= unshared.sum(axis=0) / (trust.sum(axis=0) + 1e-9)
    return PairWeights(trust, diffuse, trust**2 * crowding(trust) * Fixed.HANN_OVERLAP / 2)
