"""Probabilistic data association of tiles with sources (Bar-Shalom and Tse, 1975), as a soft time-frequency mask.

A source's share of a tile is p o / (b + sum o), where o = logistic(excess) exp(z) are its odds from its score in the
snapshot and its score z in the tile, b are the background's odds, and p falls as a rival leads it in the snapshot.
"""

import numpy as np

from ..._types import Floats
from ...devices.records import zeros_of
from ..constants import Fit, FitSet, Fixed, Tile, Total, Tuned
from ..matrix import logistic
from ..model import Model
from ..records import Score, Sizes
from ..state import State

# A source's score in each snapshot: z = fit / sigma, where sigma is what diffuse sound would give the fit.
#
# A fit is bounded, so chance comes near a perfect one far less often than a normal distribution would. The onsets'
# scores are therefore those of a likelihood ratio test of coherence c (Carter, 1987): z is stretched by sqrt(-ln(1 -
# c^2)) / c. kernels/core/scores.h is the same for the device.

FIRST_STEADY, SECOND_STEADY = -2, -1  # of the snapshots


def no_scores(*shape: int) -> Floats:
    scores = zeros_of(Score, *shape)
    scores["excess"] = scores["rival"] = Fixed.ABSENT
    return scores


def scores_of(fits: Floats, squared_weight: Floats, sizes: Sizes) -> Floats:
    """(entries, snapshots) of Score, from (entries, snapshots, planes, bands) fits."""
    sums = fits.sum(axis=3).T  # (planes, snapshots, entries)
    fit, perfect, variance = sums[Fit.FIT], sums[Fit.PERFECT_FIT], sums[Fit.FIT_VARIANCE] + sizes.least_variance
    variance[SECOND_STEADY] += Tuned.SECOND_FLOOR * sums[Fit.FIT_VARIANCE, FIRST_STEADY]
    deviation = np.sqrt(variance)
    # A steady component is a mean over many snapshots, so even a tone's few bins are enough.
    sureness = squared_weight[FIRST_STEADY] / (
        squared_weight[FIRST_STEADY] + Tuned.LEAST_SQUARED_WEIGHT * Tuned.STEADY_WEIGHT**2
    )
    for_few_bins = (perfect[FIRST_STEADY] + 1e-9) / (Tuned.STEADY_PERFECT * Tuned.STEADY_THRESHOLD * sureness + 1e-9)
    deviation[FIRST_STEADY] = np.minimum(deviation[FIRST_STEADY], for_few_bins)

    perfect_score = perfect / deviation
    threshold = np.clip(Tuned.PERFECT_SHARE * perfect_score, Tuned.LEAST_THRESHOLD, Tuned.THRESHOLD)
    threshold[FIRST_STEADY] = Tuned.STEADY_THRESHOLD
    threshold[SECOND_STEADY] = np.maximum(Tuned.SECOND_SHARE * perfect_score[SECOND_STEADY], Tuned.STEADY_THRESHOLD)
    squares = np.minimum(abs(fit / (perfect + 1e-9)), 1).clip(1e-3**0.5) ** 2 / (1 + Fixed.PHASE_FLOOR)
    stretch = np.sqrt(-np.log1p(-squares) / squares)
    stretch[FIRST_STEADY:] = 1

    scores = no_scores(*fits.shape[:2])
    scores["deviation"], scores["threshold"] = deviation.T, threshold.T
    scores["excess"] = (fit * stretch / deviation - threshold).T
    return scores


def share(model: Model, state: State, found: int) -> None:
    """Before the search, `shares` becomes what no other source claims, and that of the new source is the sound that is
    unexplained. Once the sources are `found`, it becomes what each owns."""
    sizes, entries, tracks = model.sizes, state.known + 1, state.step["tracks"][0]
    if not found:
        weights = state.weights.reshape(sizes.snapshots, sizes.bands, sizes.band_bins)
        state.tiles[:, Tile.WEIGHT], state.tiles[:, Tile.SQUARED_WEIGHT] = weights.sum(axis=2), (weights**2).sum(axis=2)
    scores, fits = _best_scores(model, state, found)
    presences = logistic(scores["excess"]) * (scores["excess"] > Fixed.ABSENT)

    # Older sources come first. A candidate is a rival to them only with a handicap, so two at one place do not tie.
    own, other = np.indices((entries, entries))
    handicaps = np.where(own == other, np.inf, found * Tuned.CANDIDATE_HANDICAP * ((other > own) & (other >= tracks)))
    scores["rival"] = np.maximum((scores["excess"] - handicaps[..., None]).max(axis=1), Fixed.ABSENT)
    if found:
        _credit_own_bands(scores[:, FIRST_STEADY], fits[:, FIRST_STEADY], sizes.least_variance)
    state.scores[:entries], excess, rival = scores, scores["excess"], scores["rival"]
    lead = np.maximum(rival - np.maximum(excess, 0), 0)
    portions = logistic(excess - np.maximum(rival, 0)) if found else 1 / (1 + (lead / Tuned.CLAIMING_LEAD) ** 2) ** 2

    tile_scores = fits[:, :, Fit.FIT] / np.sqrt(fits[:, :, Fit.FIT_VARIANCE] + Tuned.TILE_FLOOR * sizes.least_variance)
    odds = presences[..., None] * np.exp(np.clip(tile_scores, -20, 30))
    shares = (
        portions[..., None]
        * (odds + (0 if found else Tuned.BACKGROUND_ODDS))
        / (odds.sum(axis=0) + Tuned.BACKGROUND_ODDS)
    )
    state.shares[:entries] = shares = shares * ((shares > Fixed.LEAST_SHARE) & (state.tiles[:, Tile.WEIGHT] > 0))
    if not found:
        state.unexplained[:] = (shares[-1] ** 2 * state.tiles[:, Tile.SQUARED_WEIGHT]) @ model.band_totals[
            Total.MAP_VARIANCE
        ]
        state.unexplained[FIRST_STEADY:] *= Tuned.STEADY_VARIANCE


def _best_scores(model: Model, state: State, found: int) -> tuple[Floats, Floats]:
    """(entries, snapshots) of Score, where each was predicted or else where it was found; and their fits."""
    sizes, known, squared_weight = model.sizes, state.known, state.tiles[:, Tile.SQUARED_WEIGHT].sum(axis=1)
    fits = state.fits[: known + 1, FitSet.EXPECTED]
    undelayed = fits[:, :, Fit.UNDELAYED_FIT].sum(axis=2)
    scores = scores_of(fits, squared_weight, sizes)
    scores[known] = no_scores()
    if found:
        others = scores_of(state.fits[: known + 1, FitSet.FOUND], squared_weight, sizes)
        others["excess"][known] -= Tuned.NEWBORN_COST * sizes.search_chance
        better = others["excess"] > scores["excess"]
        scores[better] = others[better]
        fits = np.where(better[..., None, None], state.fits[: known + 1, FitSet.FOUND], fits)

    # Sound with no delay between the channels may be electrical, unless it is a clear onset from overhead.
    fit, rises = fits[:, :, Fit.FIT].sum(axis=2), state.tiles[:, Tile.WEIGHT] / model.band_totals[Total.TOTAL_EMPHASIS]
    clear = np.vecdot(fits[:, :, Fit.FIT], rises) > Tuned.CLEAR_RISE * fit
    clear &= (squared_weight > Tuned.CLEAR_SQUARED_WEIGHT) & bool(model.region.far and state.frame > 0)
    clear[:, FIRST_STEADY:] = False
    scores["undelayed"] = doubtful = ~clear & (fit > 0) & (undelayed > Tuned.UNDELAYED_SHARE * fit)
    scores["clear"] = clear
    scores["excess"][doubtful & (fit < Tuned.UNDELAYED_SHARE * undelayed)] = Fixed.ABSENT
    scores[:, squared_weight == 0] = scores[np.flatnonzero(state.step["hidden"][0, :known])] = no_scores()
    if not (found and state.sources["live"][state.slots[known]]):
        scores[known] = no_scores()
    return scores, fits


def _credit_own_bands(scores: Floats, fits: Floats, least_variance: float) -> None:
    """Two machines share the first steady snapshot. The fainter is scored in the bands that fit it far better."""
    present = scores["excess"] > Fixed.ABSENT
    for entry in np.flatnonzero(present & (scores["rival"] > 0)):
        rival = fits[present & (np.arange(len(scores)) != entry), Fit.FIT].max(axis=0, initial=0)
        variances = fits[entry, Fit.FIT_VARIANCE]
        leads = np.maximum(fits[entry, Fit.FIT] - Tuned.RIVAL_TIMES * rival - Tuned.TILE_MARGIN * np.sqrt(variances), 0)
        excess = leads.sum() / np.sqrt(variances[leads > 0].sum() + least_variance) - Tuned.OWN_THRESHOLD
        if excess > max(scores["excess"][entry] - scores["rival"][entry], 0):
            scores["excess"][entry], scores["rival"][entry] = excess, 0
