// Share the sound among the slots and a background. A tile is one snapshot's onsets, or the whole frame's steady sound.
// A group takes one snapshot, and so meets one tile of each kind. The first pass writes what the settled slots leave
// unexplained; the second, each slot's part, and for each tile its score, its best rival's, and the background's.
#include "core.h"
#define ABSENT -30.0f

INLINE vec unless_slight(vec part, vec whole) { return part > LEAST_SHARE * whole ? part : ZERO; }

// Over some snapshots, whose weights are two rows apart and whose values `stride` apart.
INLINE float tile_sum(GLOBAL const float *weights, GLOBAL const float *values, int stride, int snapshots, int bins,
                      LOCAL float *partial) {
    vec total = ZERO;
    for (int t = 0; t < snapshots; t++)
        EACH_VEC(bin, bins) total += LOAD(weights + 2 * t * bins + bin) * LOAD(values + t * stride + bin);
    return TOTAL(sum_lanes(total));
}

KERNEL void mixture(GLOBAL const int *decisions, GLOBAL const float *slots, GLOBAL const float *weights,
                    GLOBAL const float *fits, GLOBAL const float *common_fits, GLOBAL const float *chance,
                    GLOBAL float *unexplained, GLOBAL float *owned, GLOBAL float *tiles, int bins, int fresh) {
    SHARED float partial[THREADS];
    int t = GROUP, count = decisions[SETTLED] + fresh;
    int parent = fresh ? (int)slots[SLOT_OF(count - 1) * SLOT + SCOUTS_FOR] - 1 : -1;
    float shares[2][MOST_ENTRIES], presence[2][MOST_ENTRIES], scores[MOST_ENTRIES], left[2];
    weights += decisions[FIRST_SNAPSHOT] * 2 * bins;
    for (int steady = 0; steady < 2; steady++) {
        GLOBAL const float *weight = weights + (steady ? 1 : 2 * t) * bins;
        int snapshots = steady ? SNAPSHOTS : 1;
        float energy = tile_sum(weight, weight, 2 * bins, snapshots, bins, partial), best = 0.0f;
        float perfect = energy > 0.0f ? tile_sum(weight, chance + 2 * bins, 0, snapshots, bins, partial) : 0.0f;
        float scale = rsqrt(HANN_SPREAD * energy + LEAST_ENERGY);
        if (steady) scale = LARGER(scale, STEADY_LEAST / (perfect + 1e-9f) * energy / (energy + LEAST_ENERGY));
        float background = SMALLER(BACKGROUND, PERFECT_SHARE * perfect * scale);
        for (int entry = 0; entry < count; entry++) {
            int from = (entry * SNAPSHOTS + (steady ? 0 : t)) * bins;
            scores[entry] = ABSENT;
            if (!(energy > 0.0f && slots[SLOT_OF(entry) * SLOT + LIVE])) continue;
            float sum = tile_sum(weight, fits + from, bins, snapshots, bins, partial);
            // Noise common to all channels has no delay. Nor has a talker above a flat array, but that one has onsets.
            // In the first frame they prove nothing: audio that begins within a sound begins with a click.
            if ((energy < CLEAR_ENERGY || (!steady && FAR * decisions[FRAME] == 0)) && sum > 0.0f &&
                tile_sum(weight, common_fits + from, bins, snapshots, bins, partial) > COMMON_SHARE * sum)
                continue;
            scores[entry] = sum * scale - background;
        }
        if (parent >= 0)
            scores[parent] = LARGER(scores[parent], scores[count - 1] - SCOUT_COST), scores[count - 1] = ABSENT;
        for (int entry = 0; entry < count; entry++) {
            presence[steady][entry] = 1.0f / (1.0f + exp(-scores[entry]));
            best = LARGER(best, scores[entry]);
        }
        left[steady] = BIN_BACKGROUND / (1.0f + best * best / (EXPLAINED * EXPLAINED));
        float total = exp(-best);
        for (int entry = 0; entry < count; entry++)
            total += shares[steady][entry] = exp(scores[entry] - best - JUNIOR * RANK_OF(entry));
        for (int entry = 0; entry < count; entry++) {
            shares[steady][entry] /= total;
            if (!fresh || THREAD > 0 || (steady && t > 0)) continue;
            // A track must beat every settled slot; any other slot, only its seniors, so that twins do not tie.
            float rival = ABSENT;
            for (int other = 0; other < (RANK_OF(entry) ? entry : count - 1); other++)
                if (other != entry) rival = LARGER(rival, scores[other]);
            GLOBAL float *tile = tiles + (entry * (SNAPSHOTS + 1) + (steady ? SNAPSHOTS : t)) * 3;
            tile[0] = scores[entry], tile[1] = rival, tile[2] = background;
        }
    }
    EACH_VEC(at, bins) {
        int bin = t * bins + at;
        vec onset = LOAD(weights + t * bins + bin), steady = STEADY_WORTH * LOAD(weights + (t + 1) * bins + bin);
        int silent = !ANY(onset + steady > 0.0f);
        // Within a tile, each bin belongs to whichever of the sources that are present fits it.
        vec odds[MOST_ENTRIES], onset_odds = ZERO, steady_odds = ZERO;
        for (int entry = 0; entry < count; entry++) {
            int present = !silent && presence[0][entry] + presence[1][entry] > 1e-3f;
            odds[entry] = present ? growth(LOAD(fits + entry * SNAPSHOTS * bins + bin)) : ZERO;
            onset_odds += presence[0][entry] * odds[entry], steady_odds += presence[1][entry] * odds[entry];
        }
        vec rest = onset * left[0] / (BIN_BACKGROUND + onset_odds) + steady * left[1] / (BIN_BACKGROUND + steady_odds);
        if (!fresh) STORE(unexplained + bin, unless_slight(rest, onset + steady));
        for (int entry = 0; entry < count && fresh; entry++) {
            vec own = odds[entry] + BIN_BACKGROUND;
            vec of_onset = odds[entry] / (own + at_least(onset_odds - presence[0][entry] * odds[entry], 0.0f));
            vec of_steady = own / (own + at_least(steady_odds - presence[1][entry] * odds[entry], 0.0f));
            vec part = onset * shares[0][entry] * of_onset + steady * shares[1][entry] * of_steady;
            STORE(owned + entry * SNAPSHOTS * bins + bin, unless_slight(part, onset + steady));
        }
    }
}
