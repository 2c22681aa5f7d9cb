// A source's score in one snapshot: its fit, in standard deviations of what diffuse sound gives.
// See core/stages/share.py.

enum { ONSETS, FIRST_STEADY, SECOND_STEADY };

INLINE int kind_of(int snapshot, IN(Sizes) sizes) { return LARGER(snapshot + 1 - sizes->audio_snapshots, ONSETS); }

// A source's planes of `fits` in one snapshot, summed over the bands; the variance of the snapshot before; and its fit,
// with each band's times the mean weight of its bins.
enum { VARIANCE_BEFORE = FIT_PLANES, RISEN_FIT, BAND_SUMS };
typedef struct { float of[BAND_SUMS]; } FitSums;

// A team adds them up together. One that does not want them gets zeros.
INLINE FitSums fit_sums(GLOBAL const float *fits, GLOBAL const float *tiles, IN(float) band_totals, int is_wanted,
                        int kind, IN(Sizes) sizes, LOCAL float *partial) {
    int bands = sizes->bands;
    vec parts[BAND_SUMS];
    UNROLL for (int i = 0; i < BAND_SUMS; i++) parts[i] = ZERO;
    if (is_wanted) EACH_VEC_IN_TEAM(band, bands, SMALL_TEAM) {
        UNROLL for (int plane = 0; plane < FIT_PLANES; plane++) parts[plane] += LOAD(fits + plane * bands + band);
        if (kind == SECOND_STEADY) parts[VARIANCE_BEFORE] += LOAD(fits + (FIT_VARIANCE - FIT_PLANES) * bands + band);
        vec rise = LOAD(tiles + WEIGHT * bands + band) / LOAD(band_totals + TOTAL_EMPHASIS * bands + band);
        parts[RISEN_FIT] += rise * LOAD(fits + FIT * bands + band);
    }
    FitSums sums;
    UNROLL for (int i = 0; i < BAND_SUMS; i++) sums.of[i] = sum_lanes(parts[i]);
    sum_over_team(sums.of, BAND_SUMS, SMALL_TEAM, partial);
    return sums;
}

INLINE Score no_score() {
    Score score;
    score.excess = score.rival = ABSENT;
    score.threshold = score.deviation = score.undelayed = score.clear = 0.0f;
    return score;
}

// A fit is bounded, so chance comes near a perfect one far less often than a normal distribution would.
INLINE float stretch_of(float coherence) {
    float square = bounded(squared(coherence), 1e-3f, 1.0f) / (1.0f + PHASE_FLOOR);
    return sqrt(-log(1.0f - square) / square);
}

INLINE Score score_of(FitSums sums, float squared_weight, int kind, IN(Sizes) sizes) {
    float fit = sums.of[FIT], perfect = sums.of[PERFECT_FIT], variance = sums.of[FIT_VARIANCE] + sizes->least_variance;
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
        score.deviation = sqrt(variance + SECOND_FLOOR * sums.of[VARIANCE_BEFORE]);
        score.threshold = LARGER(STEADY_THRESHOLD, SECOND_SHARE * perfect / score.deviation);
    }
    score.excess = fit / score.deviation - score.threshold;
    return score;
}
