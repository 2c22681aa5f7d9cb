"""Scores each source in each snapshot, and shares the tiles among the sources and the background.

A score is a fit, in standard deviations of what diffuse sound gives. It is kept as its excess over a threshold.
"""

import numpy as np

from ..._types import Flags, Floats
from ..matrix import logistic
from ..model import LEAST_SQUARED_WEIGHT, Model
from ..records import Score, zeros_of
from ..state import EXPECTED, FOUND, State
from .weigh import STEADY_WEIGHT

THRESHOLD = 2.5  # the score at which a source is as likely as not to sound in a snapshot
PERFECT_SHARE, LEAST_THRESHOLD = 0.3, 1.5  # few microphones cannot reach that: this share of a perfect score will do
STEADY_THRESHOLD = 5.0  # of the steady snapshots, whose chance peaks are the same in every frame
STEADY_VARIANCE = 0.01  # of their map, against that of one snapshot: they are means
NEWBORN_COST = 1.0  # of score, that the search gains by chance
CANDIDATE_HANDICAP = 1.5  # of score, by which a candidate must beat an older source
CLAIMING_LEAD = 3.0  # of score, at which a rival claims most of a snapshot before the sources are placed
BACKGROUND_ODDS = 2.0  # that a tile belongs to no source
UNDELAYED_SHARE = 0.98  # of a fit, which electrical noise has with no delays at all
CLEAR_SQUARED_WEIGHT = 6.0  # of a snapshot's onsets, which are then sound, even with no delays

# Guards of the arithmetic.
ABSENT = -30.0  # the excess of a source that has no score
LEAST_SHARE = 0.002  # below this, a tile is skipped


def share(model: Model, state: State, found: int) -> None:
    """Before the search, `shares` becomes what no other source claims, and that of the new source is the sound that is
    unexplained. Once the sources are `found`, it becomes what each owns."""
    sizes, entries, tracks = model.sizes, state.known + 1, state.step["tracks"][0]
    if not found:
        weights = state.weights.reshape(sizes.snapshots, sizes.bands, sizes.band_bins)
        state.tiles[:] = np.stack([weights.sum(axis=2), (weights**2).sum(axis=2)], axis=1)
    steady = np.arange(sizes.snapshots) >= sizes.audio_snapshots
    scores, fits = _best_scores(model, state, found, steady)
    excess = scores["excess"].copy()

    # Older sources come first. A candidate is a rival to them only with a handicap, so two at one place do not tie.
    own, other = np.indices((entries, entries))
    handicaps = np.where(own == other, np.inf, found * CANDIDATE_HANDICAP * ((other > own) & (other >= tracks)))
    scores["rival"] = rival = np.maximum((excess - handicaps[..., None]).max(axis=1), ABSENT)
    state.scores[:entries] = scores
    lead = np.maximum(rival - np.maximum(excess, 0), 0)
    portions = logistic(excess - np.maximum(rival, 0)) if found else 1 / (1 + (lead / CLAIMING_LEAD) ** 2) ** 2

    # The odds that a source is what a tile holds.
    tile_scores = fits[:, :, 0] / np.sqrt(fits[:, :, 1] + sizes.least_variance / 4)
    odds = (logistic(excess) * (excess > ABSENT))[..., None] * np.exp(np.clip(tile_scores, -20, 30))
    shares = portions[..., None] * (odds + (0 if found else BACKGROUND_ODDS)) / (odds.sum(axis=0) + BACKGROUND_ODDS)
    state.shares[:entries] = shares = shares * ((shares > LEAST_SHARE) & (state.tiles[:, 0] > 0))
    if not found:
        variances = (shares[-1] ** 2 * state.tiles[:, 1]) @ model.band_totals[0]
        state.unexplained[:] = variances * np.where(steady, STEADY_VARIANCE, 1)


def _best_scores(model: Model, state: State, found: int, steady: Flags) -> tuple[Floats, Floats]:
    """(entries, snapshots) of Score, where each was expected or else where it was found; and their fits."""
    known, squared_weight = state.known, state.tiles[:, 1].sum(axis=1)
    fits = state.fits[: known + 1, EXPECTED]
    undelayed = fits[:, :, 3].sum(axis=2)
    nothing = np.array((ABSENT, 0, ABSENT, 0), state.scores.dtype)
    scores = _scores_of(model, fits, squared_weight, steady)
    scores[known] = nothing
    if found:
        others = _scores_of(model, state.fits[: known + 1, FOUND], squared_weight, steady)
        others["excess"][known] -= NEWBORN_COST
        better = others["excess"] > scores["excess"]
        better[known] &= bool(state.sources["live"][state.slots[known]])
        scores[better] = others[better]
        fits = np.where(better[..., None, None], state.fits[: known + 1, FOUND], fits)

    # Sound with no delay between the channels is electrical, unless it is a clear onset from above a flat array.
    clear = ~steady & (state.frame > 0) & (squared_weight > CLEAR_SQUARED_WEIGHT) & bool(model.region.far)
    fit = fits[:, :, 0].sum(axis=2)
    scores["excess"][~clear & (fit > 0) & (undelayed > UNDELAYED_SHARE * fit)] = ABSENT
    scores[:, squared_weight == 0] = nothing
    return scores, fits


def _scores_of(model: Model, fits: Floats, squared_weight: Floats, steady: Flags) -> Floats:
    fit, variance, perfect, _ = np.moveaxis(fits.sum(axis=3), 2, 0)
    deviation = np.sqrt(variance + model.sizes.least_variance)
    # An eigenvector is a mean over many snapshots, so even a tone's few bins are enough.
    sureness = squared_weight / (squared_weight + LEAST_SQUARED_WEIGHT * STEADY_WEIGHT**2)
    of_steady = (perfect + 1e-9) / (2 * STEADY_THRESHOLD * sureness + 1e-9)
    scores = zeros_of(Score, *fit.shape)
    scores["deviation"] = deviation = np.where(steady, np.minimum(deviation, of_steady), deviation)
    of_onsets = np.clip(PERFECT_SHARE * perfect / deviation, LEAST_THRESHOLD, THRESHOLD)
    scores["threshold"] = np.where(steady, STEADY_THRESHOLD, of_onsets)
    scores["excess"] = fit / deviation - scores["threshold"]
    return scores
