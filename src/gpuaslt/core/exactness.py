"""Whether the microphones are where their file says, more exactly than it claims.

A board that hangs askew makes the pairs' peaks miss in a pattern that no move of the talker explains. Where that
pattern is absent, the long pairs deserve more trust, and they are the ones that fix range and height.
"""

from functools import cached_property

import numpy as np

from .._types import Floats, Ints
from .constants import Fixed
from .model import SPEED_ERROR, Model
from .pairs import delay_covariance
from .region import delay_gradients, delays_of

EXACT_SHARE = 0.1  # of the stated variance, that an exact array is still allowed: a wall behind it shifts its delays
PRIOR_LOG_ODDS = -2.0  # that an array is exact
INDEPENDENT_LOOKS = 2  # the most that all looks together count for, since they see the same few talkers
LOOKS = 12
RIDGE = 1e-6 * np.eye(3)  # for an axis along which nobody can move
NEGLIGIBLE_SHARE = 1e-4  # of the largest variance of a pair's delay
PEAK_VARIANCES = np.geomspace(1e-4, 1e-2, 12)[:, None] ** 2  # of one pair by itself, of which the likeliest is taken


class Exactness:
    """Of each stream."""

    def __init__(self, model: Model, positions: Floats, position_error_m: float, streams: int) -> None:
        self._model, self._positions, self._position_error_m = model, positions, position_error_m
        self.applies = position_error_m > 0 and not model.region.far
        self._looks, self._sums = np.zeros(streams, int), np.zeros(streams)
        self.error_shares = np.ones(streams)  # of the stated variance, that positions are fitted with
        self.wants_a_look = np.full(streams, self.applies)

    def restart(self, streams: Ints) -> None:
        self._looks[streams] = self._sums[streams] = 0
        self.error_shares[streams], self.wants_a_look[streams] = 1, self.applies

    @cached_property
    def _patterns(self) -> Floats:
        pairs = np.column_stack([self._model.pairs["first"], self._model.pairs["second"]])
        return self._position_error_m * _factor_of(delay_covariance(self._positions, pairs, far=False))

    def look(self, streams: Ints, points: Floats, peak_delays: Floats) -> None:
        """Each look is at the pairs' peaks in the pool of a talker who stands at a point. The streams are in order."""
        usable = np.count_nonzero(peak_delays != Fixed.NO_PEAK, axis=1) > 4
        streams, points, peak_delays = streams[usable], points[usable].astype(float), peak_delays[usable]
        wanted = self._looks[streams] + np.arange(len(streams)) - streams.searchsorted(streams) < LOOKS
        streams, log_odds = streams[wanted], self._log_odds(points[wanted], peak_delays[wanted])
        np.add.at(self._sums, streams, log_odds)
        np.add.at(self._looks, streams, 1)
        looks = self._looks[streams]
        log_odds = PRIOR_LOG_ODDS + self._sums[streams] / looks * np.minimum(looks, INDEPENDENT_LOOKS)
        self.error_shares[streams] = EXACT_SHARE ** ((1 + np.tanh(log_odds / 2)) / 2)
        self.wants_a_look[streams] = looks < LOOKS

    def _log_odds(self, points: Floats, peak_delays: Floats) -> Floats:
        model, found = self._model, peak_delays != Fixed.NO_PEAK
        delays, moves = delays_of(model, points), delay_gradients(model, points[:, None]) * model.region.free
        errors = np.dstack(
            [np.broadcast_to(self._patterns, (len(points), *self._patterns.shape)), SPEED_ERROR * delays]
        )
        columns = np.dstack([moves, errors, peak_delays - delays]) * found[..., None]
        products = columns.mT @ columns
        # What a move of the talker would explain is taken out, as the talker may be anywhere.
        of_moves = products[:, :3, 3:]
        products = products[:, 3:, 3:] - of_moves.mT @ np.linalg.solve(products[:, :3, :3] + RIDGE, of_moves)
        strengths, axes = np.linalg.eigh(products[:, :-1, :-1])
        projections, freedoms = (products[:, -1:, :-1] @ axes)[:, 0], found.sum(axis=1) - model.region.free.sum()
        if_exact, as_stated = (
            _log_likelihoods(share * abs(strengths), share * projections**2, products[:, -1, -1], freedoms)
            for share in (EXACT_SHARE, 1)
        )
        return if_exact - as_stated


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


def _log_likelihoods(strengths: Floats, projections: Floats, squares: Floats, freedoms: Floats) -> Floats:
    """If each look's misses are orthogonal patterns times standard normal values, plus each pair's own noise. It has
    the patterns' squared lengths, the misses' squared `projections` on them, and the sum of the misses' `squares`."""
    totals, variances = strengths[:, None] + PEAK_VARIANCES, PEAK_VARIANCES[:, 0]
    explained = (projections[:, None] / totals).sum(axis=2)
    volumes = (freedoms[:, None] - strengths.shape[1]) * np.log(variances) + np.log(totals).sum(axis=2)
    return -((squares[:, None] - explained) / variances + volumes).min(axis=1) / 2
