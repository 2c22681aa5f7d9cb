// The mean over pairs of the correlation at each point's lag. A group takes TILE * LANES points: it works out their
// delays to every anchor once, in local memory, and then shares out the pairs.
// FAR: the points are directions. DIRECTIONAL: a pair counts only where its two gains' product reaches `least_gain`.
#include "common.h"
#include "lookup.h"

KERNEL void evaluate_pairs(IN(float) table, int table_offset, IN(int) pairs, IN(int) starts, IN(float) anchors,
                           IN(float) patterns, IN(float) query, OUT(float) scores, int anchor_count, int pair_count,
                           int padded, float lags_per_m, float least_gain, float ceiling) {
    SHARED vec delays[ANCHORS * TILE];
    SHARED vec gains[DIRECTIONAL ? ANCHORS * TILE : 1];
    SHARED vec partial[THREADS];
    // The query is `padded` x, y and z coordinates, then the path already steered out of each anchor.
    GLOBAL const float *steered = query + 3 * padded;
    EACH(slot, anchor_count * TILE) {
        int anchor = slot / TILE;
        GLOBAL const float *point = query + (GROUP * TILE + slot % TILE) * LANES, *at = anchors + 3 * anchor;
        vec x = LOAD(point), y = LOAD(point + padded), z = LOAD(point + 2 * padded);
#if FAR
        vec path = -(x * at[0] + y * at[1] + z * at[2]), distance = SPREAD(1.0f);
#else
        x -= at[0], y -= at[1], z -= at[2];
        vec path = sqrt(x * x + y * y + z * z), distance = path + 1e-9f;
#endif
        delays[slot] = (path - steered[anchor]) * lags_per_m;
#if DIRECTIONAL
        GLOBAL const float *pattern = patterns + 5 * anchor;
        vec cosine = (x * pattern[0] + y * pattern[1] + z * pattern[2]) / distance;
        cosine = LARGER(cosine, SPREAD(-1.0f));
        vec exponent = pattern[4] * (acos(SMALLER(cosine, SPREAD(1.0f))) - pattern[3]);
        gains[slot] = 1.0f / (1.0f + exp(SMALLER(exponent, SPREAD(50.0f))));
#endif
    }
    BARRIER;
    vec sums[TILE], counts[TILE];
    UNROLL for (int i = 0; i < TILE; i++) sums[i] = counts[i] = SPREAD(0.0f);
    EACH(pair, pair_count) {
        int first = pairs[2 * pair] * TILE, second = pairs[2 * pair + 1] * TILE;
        int start = starts[pair], length = starts[pair + 1] - start;
        UNROLL for (int i = 0; i < TILE; i++) {
            vec value = correlation_at(table + table_offset + start, length, delays[first + i] - delays[second + i]);
            value = SMALLER(value, SPREAD(ceiling));
#if DIRECTIONAL
            vec heard = gains[first + i] * gains[second + i] >= least_gain ? SPREAD(1.0f) : SPREAD(0.0f);
            value *= heard;
            counts[i] += heard;
#endif
            sums[i] += value;
        }
    }
    UNROLL for (int i = 0; i < TILE; i++) {
        vec sum = sum_group(sums[i], partial);
        vec count = DIRECTIONAL ? sum_group(counts[i], partial) : SPREAD((float)pair_count);
        if (THREAD == 0) STORE(scores + (GROUP * TILE + i) * LANES, sum / LARGER(count, SPREAD(1.0f)));
    }
}
