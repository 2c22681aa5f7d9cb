// A source's score in one snapshot: its fit, in standard deviations of what diffuse sound gives. See core/scores.py.

enum { ONSETS, FIRST_STEADY, SECOND_STEADY };

INLINE int kind_of(int snapshot, IN(Sizes) sizes) { return LARGER(snapshot + 1 - sizes->audio_snapshots, ONSETS); }

INLINE float sum_of_bands(GLOBAL const float *values, int bands) {
    vec sum = ZERO;
    for (int band = 0; band < bands; band += LANES) sum += LOAD(values + band);
    return sum_lanes(sum);
}

INLINE Score no_score() {
    Score score;
    score.excess = score.rival = ABSENT;
    score.threshold = score.deviation = score.undelayed = 0.0f;
    return score;
}

// A fit is bounded, so chance comes near a perfect one far less often than a normal distribution would.
INLINE float stretch_of(float coherence) {
    float square = bounded(squared(coherence), 1e-3f, 1.0f) / (1.0f + PHASE_FLOOR);
    return sqrt(-log(1.0f - square) / square);
}

INLINE Score score_of(GLOBAL const float *fits, float squared_weight, int kind, IN(Sizes) sizes) {
    int bands = sizes->bands;
    float fit = sum_of_bands(fits + FIT * bands, bands), perfect = sum_of_bands(fits + PERFECT_FIT * bands, bands);
    float variance = sum_of_bands(fits + FIT_VARIANCE * bands, bands) + sizes->least_variance;
    Score score = no_score();
    if (kind == ONSETS) {
        score.deviation = sqrt(variance);
        score.threshold = bounded(PERFECT_SHARE * perfect / score.deviation, LEAST_THRESHOLD, THRESHOLD);
        fit *= stretch_of(fit / (perfect + 1e-9f));
    } else if (kind == FIRST_STEADY) {
        // A steady component is a mean over many snapshots, so even a tone's few bins are enough.
        float sureness = squared_weight / (squared_weight + LEAST_SQUARED_WEIGHT * squared(STEADY_WEIGHT));
        float for_few_bins = (perfect + 1e-9f) / (STEADY_PERFECT * STEADY_THRESHOLD * sureness + 1e-9f);
        score.deviation = SMALLER(sqrt(variance), for_few_bins);
        score.threshold = STEADY_THRESHOLD;
    } else {
        float of_first = sum_of_bands(fits + (FIT_VARIANCE - FIT_PLANES) * bands, bands);
        score.deviation = sqrt(variance + SECOND_FLOOR * of_first);
        score.threshold = LARGER(STEADY_THRESHOLD, SECOND_SHARE * perfect / score.deviation);
    }
    score.excess = fit / score.deviation - score.threshold;
    return score;
}
