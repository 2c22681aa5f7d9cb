// Scores each source in one snapshot, and shares the snapshot's tiles among the sources and the background.
// It runs twice. Before the search, `shares` becomes what no other source claims, and that of the new source is the
// sound that is unexplained. With `found`, after the sources have been placed, it becomes what each source owns.
#include "core.h"
#include "scores.h"

// What the group's threads know of each entry.
typedef struct { LOCAL float *excesses, *presences, *portions; LOCAL int *fits_starts; int count; } Entries;

// The better of an entry's scores where it was predicted and where it was found. `start` becomes that of its fits.
INLINE Score best_score(GLOBAL const float *fits, int *start, int entry, int snapshot, float squared_weight, int found,
                        IN(Step) step, IN(Region) region, IN(Sizes) sizes) {
    int known = entry < step->known, kind = kind_of(snapshot, sizes), bands = sizes->bands;
    float undelayed = sum_of_bands(fits + *start + UNDELAYED_FIT * bands, bands);
    Score score = no_score();
    if (known) score = score_of(fits + *start, squared_weight, kind, sizes);
    if (found) {
        int found_start = fits_index(entry, FOUND, snapshot, sizes);
        Score other = score_of(fits + found_start, squared_weight, kind, sizes);
        other.excess -= known ? 0.0f : NEWBORN_COST * sizes->search_chance;
        if (other.excess > score.excess) {
            score = other;
            *start = found_start;
        }
    }
    // Sound with no delay between the channels may be electrical, unless it is a clear onset from overhead.
    int clear = region->far && kind == ONSETS && step->frame > 0 && squared_weight > CLEAR_SQUARED_WEIGHT;
    float fit = sum_of_bands(fits + *start + FIT * bands, bands);
    score.undelayed = !clear && fit > 0.0f && undelayed > UNDELAYED_SHARE * fit;
    if (score.undelayed && fit < UNDELAYED_SHARE * undelayed) score.excess = ABSENT;
    return score;
}

// Older sources come first. A candidate is a rival to them only with a handicap, so two at one place do not tie.
INLINE float rival_of(int entry, Entries entries, int found, IN(Step) step) {
    float rival = ABSENT;
    for (int other = 0; other < entries.count; other++) {
        int junior = found && other > entry && other >= step->tracks;
        if (other != entry) rival = LARGER(rival, entries.excesses[other] - (junior ? CANDIDATE_HANDICAP : 0.0f));
    }
    return rival;
}

// A source's score in the bands that fit it far better than any other. Two machines share the first steady snapshot.
INLINE float own_bands_score(GLOBAL const float *fits, int entry, Entries entries, IN(Sizes) sizes) {
    vec lead = ZERO, variance = ZERO;
    for (int band = 0; band < sizes->bands; band += LANES) {
        vec rival = ZERO;
        for (int other = 0; other < entries.count; other++) {
            vec fit = LOAD(fits + entries.fits_starts[other] + FIT * sizes->bands + band);
            if (other != entry && entries.excesses[other] > ABSENT) rival = LARGER(fit, rival);
        }
        GLOBAL const float *own = fits + entries.fits_starts[entry] + band;
        vec own_variance = LOAD(own + FIT_VARIANCE * sizes->bands);
        vec own_lead = LOAD(own + FIT * sizes->bands) - RIVAL_TIMES * rival - TILE_MARGIN * sqrt(own_variance);
        lead += at_least(own_lead, 0.0f);
        variance += own_lead > 0.0f ? own_variance : ZERO;
    }
    return sum_lanes(lead) * rsqrt(sum_lanes(variance) + sizes->least_variance);
}

// The odds that a source is what a vec of tiles holds.
INLINE vec tile_odds(GLOBAL const float *fits, int entry, Entries entries, IN(Sizes) sizes) {
    fits += entries.fits_starts[entry];
    vec variance = LOAD(fits + FIT_VARIANCE * sizes->bands) + TILE_FLOOR * sizes->least_variance;
    return entries.presences[entry] * bounded_exp(LOAD(fits + FIT * sizes->bands) * rsqrt(variance));
}

KERNEL void share(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Source) sources, IN(float) band_totals,
                  IN(float) weights, IN(float) fits, OUT(float) tiles, OUT(Score) scores, OUT(float) shares,
                  OUT(float) unexplained, int found) {
    DECLARE_PARTIAL;
    SHARED float excesses[MOST_ENTRIES], presences[MOST_ENTRIES], portions[MOST_ENTRIES];
    SHARED int fits_starts[MOST_ENTRIES];
    Entries entries = {excesses, presences, portions, fits_starts, step->known + 1};
    int snapshot = GROUP, bands = sizes->bands, kind = kind_of(snapshot, sizes);
    tiles += snapshot * TILE_PLANES * bands;

    EACH_VEC(band, found ? 0 : bands) {
        vec weight, squared_weight;
        sum_weights(weights + snapshot * sizes->bins + band, &weight, &squared_weight, sizes);
        STORE(tiles + WEIGHT * bands + band, weight);
        STORE(tiles + SQUARED_WEIGHT * bands + band, squared_weight);
    }
    BARRIER;

    EACH(entry, entries.count) {
        int start = fits_index(entry, EXPECTED, snapshot, sizes);
        float squared_weight = sum_of_bands(tiles + SQUARED_WEIGHT * bands, bands);
        Score score = no_score();
        int competes = entry < step->known ? !step->hidden[entry] : found && sources[step->slots[entry]].live;
        if (squared_weight > 0.0f && competes)
            score = best_score(fits, &start, entry, snapshot, squared_weight, found, step, region, sizes);
        scores[entry * sizes->snapshots + snapshot] = score;
        excesses[entry] = score.excess;
        presences[entry] = score.excess > ABSENT ? logistic(score.excess) : 0.0f;
        fits_starts[entry] = start;
    }
    BARRIER;

    EACH(entry, entries.count) {
        float rival = rival_of(entry, entries, found, step), own = excesses[entry];
        if (kind == FIRST_STEADY && found && rival > 0.0f && own > ABSENT) {
            float apart = own_bands_score(fits, entry, entries, sizes) - OWN_THRESHOLD;
            if (apart > LARGER(own - rival, 0.0f)) {
                scores[entry * sizes->snapshots + snapshot].excess = own = apart;
                rival = 0.0f;
            }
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
        for (int entry = 0; entry < entries.count; entry++) all_odds += tile_odds(fits + band, entry, entries, sizes);
        for (int entry = 0; entry < entries.count; entry++) {
            vec odds = tile_odds(fits + band, entry, entries, sizes);
            share = portions[entry] * (odds + (found ? 0.0f : BACKGROUND_ODDS)) / all_odds;
            share = share > LEAST_SHARE && LOAD(tiles + WEIGHT * bands + band) > 0.0f ? share : ZERO;
            STORE(shares + (entry * sizes->snapshots + snapshot) * bands + band, share);
        }
        variance += share * share * LOAD(tiles + SQUARED_WEIGHT * bands + band) *
                    LOAD(band_totals + MAP_VARIANCE * bands + band);
    }
    float total = sum_lanes(variance);
    sum_over_group(&total, 1, partial);
    if (THREAD == 0 && !found) unexplained[snapshot] = total * (kind == ONSETS ? 1.0f : STEADY_VARIANCE);
}
