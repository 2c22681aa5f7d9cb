// Scores each source in one snapshot, and shares the snapshot's tiles among the sources and the background.
// It runs twice. Before the search, `shares` becomes what no other source claims, and that of the new source is the
// sound that is unexplained. With `found`, after the sources have been placed, it becomes what each source owns.
#include "core.h"

INLINE float sum_of_bands(GLOBAL const float *values, int bands) {
    vec sum = ZERO;
    for (int band = 0; band < bands; band += LANES) sum += LOAD(values + band);
    return sum_lanes(sum);
}

INLINE Score no_score() {
    Score score;
    score.excess = score.rival = ABSENT;
    score.threshold = score.deviation = 0.0f;
    return score;
}

// A score is the fit in standard deviations of what diffuse sound gives. It is kept as its excess over a threshold.
INLINE Score score_of(GLOBAL const float *fits, float squared_weight, int steady, IN(Sizes) sizes) {
    Score score = no_score();
    float perfect = sum_of_bands(fits + PERFECT_FIT * sizes->bands, sizes->bands);
    score.deviation = sqrt(sum_of_bands(fits + FIT_VARIANCE * sizes->bands, sizes->bands) + sizes->least_variance);
    if (steady) {
        // An eigenvector is a mean over many snapshots, so even a tone's few bins are enough.
        float sureness = squared_weight / (squared_weight + LEAST_SQUARED_WEIGHT * squared(STEADY_WEIGHT));
        float deviation = (perfect + 1e-9f) / (2.0f * STEADY_THRESHOLD * sureness + 1e-9f);
        score.deviation = SMALLER(score.deviation, deviation);
    }
    score.threshold =
        steady ? STEADY_THRESHOLD : bounded(PERFECT_SHARE * perfect / score.deviation, LEAST_THRESHOLD, THRESHOLD);
    score.excess = sum_of_bands(fits + FIT * sizes->bands, sizes->bands) / score.deviation - score.threshold;
    return score;
}

// The odds that a source, if it sounds in this snapshot, is what a vec of tiles holds.
INLINE vec tile_odds(GLOBAL const float *fits, IN(Sizes) sizes) {
    return bounded_exp(LOAD(fits + FIT * sizes->bands) *
                       rsqrt(LOAD(fits + FIT_VARIANCE * sizes->bands) + 0.25f * sizes->least_variance));
}

KERNEL void share(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Source) sources, IN(float) band_totals,
                  IN(float) weights, IN(float) fits, OUT(float) tiles, OUT(Score) scores, OUT(float) shares,
                  OUT(float) unexplained, int found) {
    DECLARE_PARTIAL;
    SHARED float excesses[MOST_ENTRIES], presences[MOST_ENTRIES], portions[MOST_ENTRIES];
    SHARED int fits_starts[MOST_ENTRIES];
    int snapshot = GROUP, bands = sizes->bands, entries = step->known + 1;
    int steady = snapshot >= sizes->audio_snapshots;
    tiles += snapshot * TILE_PLANES * bands;

    EACH_VEC(band, found ? 0 : bands) {
        vec weight, squared_weight;
        sum_weights(weights + snapshot * sizes->bins + band, &weight, &squared_weight, sizes);
        STORE(tiles + WEIGHT * bands + band, weight);
        STORE(tiles + SQUARED_WEIGHT * bands + band, squared_weight);
    }
    BARRIER;

    EACH(entry, entries) {
        int known = entry < step->known, start = fits_index(entry, EXPECTED, snapshot, sizes);
        float squared_weight = sum_of_bands(tiles + SQUARED_WEIGHT * bands, bands);
        Score score = no_score();
        if (squared_weight > 0.0f && (known || (found && sources[step->slots[entry]].live))) {
            float undelayed = sum_of_bands(fits + start + UNDELAYED_FIT * bands, bands);
            if (known) score = score_of(fits + start, squared_weight, steady, sizes);
            if (found) {
                int found_start = fits_index(entry, FOUND, snapshot, sizes);
                Score other = score_of(fits + found_start, squared_weight, steady, sizes);
                other.excess -= known ? 0.0f : NEWBORN_COST;
                if (other.excess > score.excess) {
                    score = other;
                    start = found_start;
                }
            }
            // Sound with no delay between the channels is electrical, unless it is a clear onset from overhead.
            int clear = region->far && !steady && step->frame > 0 && squared_weight > CLEAR_SQUARED_WEIGHT;
            float fit = sum_of_bands(fits + start + FIT * bands, bands);
            if (!clear && fit > 0.0f && undelayed > UNDELAYED_SHARE * fit) score.excess = ABSENT;
        }
        scores[entry * sizes->snapshots + snapshot] = score;
        excesses[entry] = score.excess;
        presences[entry] = score.excess > ABSENT ? logistic(score.excess) : 0.0f;
        fits_starts[entry] = start;
    }
    BARRIER;

    // Older sources come first. A candidate is a rival to them only with a handicap, so two at one place do not tie.
    EACH(entry, entries) {
        float rival = ABSENT, own = excesses[entry];
        for (int other = 0; other < entries; other++) {
            if (other == entry) continue;
            int junior = found && other > entry && other >= step->tracks;
            rival = LARGER(rival, excesses[other] - (junior ? CANDIDATE_HANDICAP : 0.0f));
        }
        scores[entry * sizes->snapshots + snapshot].rival = rival;
        float lead = LARGER(rival - LARGER(own, 0.0f), 0.0f);
        portions[entry] =
            found ? logistic(own - LARGER(rival, 0.0f)) : 1.0f / squared(1.0f + squared(lead / CLAIMING_LEAD));
    }
    BARRIER;

    vec variance = ZERO;
    EACH_VEC(band, bands) {
        vec all_odds = SPREAD(BACKGROUND_ODDS), share = ZERO;
        for (int entry = 0; entry < entries; entry++)
            all_odds += presences[entry] * tile_odds(fits + fits_starts[entry] + band, sizes);
        for (int entry = 0; entry < entries; entry++) {
            vec odds = presences[entry] * tile_odds(fits + fits_starts[entry] + band, sizes);
            share = portions[entry] * (odds + (found ? 0.0f : BACKGROUND_ODDS)) / all_odds;
            share = share > LEAST_SHARE && LOAD(tiles + WEIGHT * bands + band) > 0.0f ? share : ZERO;
            STORE(shares + (entry * sizes->snapshots + snapshot) * bands + band, share);
        }
        variance += share * share * LOAD(tiles + SQUARED_WEIGHT * bands + band) *
                    LOAD(band_totals + TOTAL_VARIANCE * bands + band);
    }
    float total = sum_lanes(variance);
    sum_over_group(&total, 1, partial);
    if (THREAD == 0 && !found) unexplained[snapshot] = total * (steady ? STEADY_VARIANCE : 1.0f);
}
