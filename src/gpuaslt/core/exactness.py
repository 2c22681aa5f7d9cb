"""Whether the microphones are where their file says, more exactly than it claims.

A board that hangs askew makes the pairs' peaks miss in a pattern that no move of the talker explains. Where that
pattern is absent, the long pairs deserve more trust, and they are the ones that fix range and height.
"""

import math
from functools import cached_property

import numpy as np

from .._types import Floats
from .constants import Fixed
from .model import SPEED_ERROR, Model
from .pairs import delay_covariance
from .region import delay_gradients, delays_of, freedom

EXACT_SHARE = 0.1  # of the stated variance, that an exact array is still allowed: a wall behind it shifts its delays
PRIOR_LOG_ODDS = -2.0  # that an array is exact
INDEPENDENT_LOOKS = 2  # the most that all looks together count for, since they see the same few talkers
LOOKS = 12
NEGLIGIBLE_SHARE = 1e-4  # of the largest variance of a pair's delay
PEAK_VARIANCES = np.geomspace(1e-4, 1e-2, 12)[:, None] ** 2  # of one pair by itself, of which the likeliest is taken


class Exactness:
    def __init__(self, model: Model, positions: Floats, position_error_m: float) -> None:
        self._model, self._log_odds = model, list[float]()
        self.error_share = 1.0  # of the stated variance, that positions are fitted with
        self.wants_a_look = position_error_m > 0 and not model.region.far
        self._positions, self._position_error_m = positions, position_error_m

    @cached_property
    def _patterns(self) -> Floats:
        pairs = np.column_stack([self._model.pairs["first"], self._model.pairs["second"]])
        return self._position_error_m * _factor_of(delay_covariance(self._positions, pairs, far=False))

    def look(self, point: Floats, peak_delays: Floats) -> None:
        """At the pairs' peaks in the pool of a talker who stands there."""
        model, found = self._model, peak_delays != Fixed.NO_PEAK
        if np.count_nonzero(found) <= 4:
            return
        delays, moves = delays_of(model, point), delay_gradients(model, point) @ freedom(model.region, point)
        errors, misses = np.column_stack([self._patterns, SPEED_ERROR * delays])[found], (peak_delays - delays)[found]
        if_exact, as_stated = (
            _log_likelihood(misses, np.hstack([errors * share**0.5, moves[found]])) for share in (EXACT_SHARE, 1)
        )
        self._log_odds.append(if_exact - as_stated)
        looks = len(self._log_odds)
        log_odds = PRIOR_LOG_ODDS + sum(self._log_odds) / looks * min(looks, INDEPENDENT_LOOKS)
        chance_of_exact = (1 + math.tanh(log_odds / 2)) / 2
        self.error_share, self.wants_a_look = EXACT_SHARE**chance_of_exact, looks < LOOKS


def _factor_of(covariance: Floats) -> Floats:
    """Few columns F, with F F' close to the covariance: Cholesky's factor, pivoted, and cut short.

    LAPACK's eigenvectors would wake BLAS's threads, which then spin on the kernels' cores for a tenth of a second.
    """
    rest, columns = covariance.copy(), []
    while rest.diagonal().max() > NEGLIGIBLE_SHARE * covariance.diagonal().max():
        pivot = rest.diagonal().argmax()
        columns.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
        rest -= np.outer(columns[-1], columns[-1])
    return np.reshape(columns, (-1, len(covariance))).T


def _log_likelihood(misses: Floats, causes: Floats) -> float:
    """If the misses are the columns of `causes` times standard normal values, plus each pair's own noise."""
    strengths, axes = np.linalg.eigh(causes.T @ causes)
    explained = ((misses @ causes @ axes) ** 2 / (strengths + PEAK_VARIANCES)).sum(axis=1)
    misfits = (misses @ misses - explained) / PEAK_VARIANCES[:, 0]
    volumes = len(misses) * np.log(PEAK_VARIANCES[:, 0]) + np.log1p(abs(strengths) / PEAK_VARIANCES).sum(axis=1)
    return float(-(misfits + volumes).min() / 2)
