"""A source's score in each snapshot: z = fit / sigma, where sigma is what diffuse sound would give the fit.

A fit is bounded, so chance comes near a perfect one far less often than a normal distribution would. The onsets' scores
are therefore those of a likelihood ratio test of coherence c (Carter, 1987): z is stretched by sqrt(-ln(1 - c^2)) / c.
kernels/core/scores.h is the same for the device.
"""

import numpy as np

from .._types import Floats
from ..devices.records import zeros_of
from .constants import Fit, Fixed, Tuned
from .records import Score, Sizes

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
