// Scores each source in one snapshot, and shares the snapshot's tiles among the sources and the background.
// It runs twice. Before the search, `shares` becomes what no other source claims, and that of the new source is the
// sound that is unexplained. With `found`, after the sources have been placed, it becomes what each source owns.
#include "core.h"
#include "scores.h"

// What the group's threads know of each entry.
typedef struct { LOCAL float *excesses, *presences, *portions; LOCAL int *fits_starts; int count; } Entries;

// The better of an entry's scores where it was predicted and where it was found. `set` becomes that of its fits.
INLINE Score best_score(FitSums expected, FitSums refitted, int *set, int entry, int kind, float squared_weight,
                        int found, IN(Step) step, IN(Region) region, IN(Sizes) sizes) {
    int known = entry < step->known;
    float undelayed = expected.of[UNDELAYED_FIT], fit = expected.of[FIT], risen = expected.of[RISEN_FIT];
    Score score = no_score();
    if (known) score = score_of(expected, squared_weight, kind, sizes);
    if (found) {
        Score other = score_of(refitted, squared_weight, kind, sizes);
        other.excess -= known ? 0.0f : NEWBORN_COST * sizes->search_chance;
        if (other.excess > score.excess) {
            score = other;
            fit = refitted.of[FIT];
            risen = refitted.of[RISEN_FIT];
            *set = FOUND;
        }
    }
    // Sound with no delay between the channels may be electrical, unless it is a clear onset from overhead.
    int has_onsets = region->far && kind == ONSETS && step->frame > 0 && squared_weight > CLEAR_SQUARED_WEIGHT;
    score.clear = has_onsets && risen > CLEAR_RISE * fit;
    score.undelayed = !score.clear && fit > 0.0f && undelayed > UNDELAYED_SHARE * fit;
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
INLINE float own_bands_score(GLOBAL const float *fits, int entry, int is_wanted, Entries entries, IN(Sizes) sizes,
                             LOCAL float *partial) {
    vec lead = ZERO, variance = ZERO;
    if (is_wanted) IN_FLIGHT(1) EACH_VEC_IN_TEAM(band, sizes->bands, SMALL_TEAM) {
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
    float sums[2] = {sum_lanes(lead), sum_lanes(variance)};
    sum_over_team(sums, 2, SMALL_TEAM, partial);
    return sums[0] * rsqrt(sums[1] + sizes->least_variance);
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

    vec squares = ZERO;
    EACH_VEC(band, bands) {
        if (!found) {
            vec weight, squared_weight;
            sum_weights(weights + snapshot * sizes->bins + band, &weight, &squared_weight, sizes);
            STORE(tiles + WEIGHT * bands + band, weight);
            STORE(tiles + SQUARED_WEIGHT * bands + band, squared_weight);
        }
        squares += LOAD(tiles + SQUARED_WEIGHT * bands + band);
    }
    float squared_weight = sum_lanes(squares);
    sum_over_group(&squared_weight, 1, partial);
    BARRIER;

    // A team takes each entry, and its first thread writes what it finds.
    int writes = THREAD % SMALL_TEAM == 0;
    EACH_BY_TEAMS(entry, entries.count, SMALL_TEAM) {
        int competes = entry < step->known && !step->hidden[entry], set = EXPECTED;
        if (found && entry == step->known) competes = sources[step->slots[entry]].live;
        competes = competes && squared_weight > 0.0f;
        int predicted_at = fits_index(entry, EXPECTED, snapshot, sizes);
        int found_at = fits_index(entry, FOUND, snapshot, sizes);
        FitSums expected = fit_sums(fits + predicted_at, tiles, band_totals, competes, kind, sizes, partial);
        FitSums refitted = expected;
        if (found) refitted = fit_sums(fits + found_at, tiles, band_totals, competes, kind, sizes, partial);
        if (!writes || entry >= entries.count) continue;
        Score score = no_score();
        if (competes)
            score = best_score(expected, refitted, &set, entry, kind, squared_weight, found, step, region, sizes);
        scores[entry * sizes->snapshots + snapshot] = score;
        excesses[entry] = score.excess;
        presences[entry] = score.excess > ABSENT ? logistic(score.excess) : 0.0f;
        fits_starts[entry] = set == FOUND ? found_at : predicted_at;
    }
    BARRIER;

    EACH_BY_TEAMS(entry, entries.count, SMALL_TEAM) {
        float rival = rival_of(entry, entries, found, step), own = entry < entries.count ? excesses[entry] : ABSENT;
        int may_stand_apart = found && kind == FIRST_STEADY && rival > 0.0f && own > ABSENT;
        float apart = -OWN_THRESHOLD;
        if (found) apart += own_bands_score(fits, entry, may_stand_apart, entries, sizes, partial);
        if (!writes || entry >= entries.count) continue;
        if (may_stand_apart && apart > LARGER(own - rival, 0.0f)) {
            scores[entry * sizes->snapshots + snapshot].excess = own = apart;
            rival = 0.0f;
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
