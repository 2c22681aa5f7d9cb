// The mean over pairs of the correlation at each point's lag. A group takes `tile` vecs of points: it works out their
// delays to every anchor once, in local memory that has ROOM for them, and then shares out the pairs.
// With `far`, the points are directions. If `directional`, a pair counts only where its gains' product is high enough.
#include "common.h"
#include "group.h"
#include "lookup.h"

// A pattern is five floats: its axis, and the middle angle and the slope of its logistic edge.
INLINE vec pattern_gain(GLOBAL const float *pattern, vec x, vec y, vec z, vec distance) {
    vec cosine = (x * pattern[0] + y * pattern[1] + z * pattern[2]) / distance;
    cosine = LARGER(cosine, SPREAD(-1.0f));
    vec exponent = pattern[4] * (acos(SMALLER(cosine, SPREAD(1.0f))) - pattern[3]);
    return 1.0f / (1.0f + exp(SMALLER(exponent, SPREAD(50.0f))));
}

KERNEL void evaluate_pairs(IN(float) table, int table_offset, IN(int) pairs, IN(int) starts, IN(float) anchors,
                           IN(float) patterns, IN(float) query, OUT(float) scores, int anchor_count, int pair_count,
                           int padded, int tile, int far, int directional, float lags_per_m, float least_gain) {
    DECLARE_PARTIAL;
    SHARED vec delays[ROOM], gains[ROOM];
    // The query has rows of `padded`: x, y and z; the most that one pair counts for; and 1, or 0 for no delays at all.
    EACH(slot, anchor_count * tile) {
        int anchor = slot / tile;
        GLOBAL const float *point = query + (GROUP * tile + slot % tile) * LANES, *at = anchors + 3 * anchor;
        vec x = LOAD(point), y = LOAD(point + padded), z = LOAD(point + 2 * padded);
        vec path = -(x * at[0] + y * at[1] + z * at[2]), distance = SPREAD(1.0f);
        if (!far) {
            x -= at[0], y -= at[1], z -= at[2];
            path = sqrt(x * x + y * y + z * z);
            distance = path + 1e-9f;
        }
        delays[slot] = path * LOAD(point + 4 * padded) * lags_per_m;
        if (directional) gains[slot] = pattern_gain(patterns + 5 * anchor, x, y, z, distance);
    }
    BARRIER;
    vec sums[MOST_TILE], counts[MOST_TILE], ceilings[MOST_TILE];
    UNROLL for (int i = 0; i < MOST_TILE; i++) {
        sums[i] = counts[i] = SPREAD(0.0f);
        ceilings[i] = LOAD(query + 3 * padded + (GROUP * tile + SMALLER(i, tile - 1)) * LANES);
    }
    IN_FLIGHT(4) EACH(pair, pair_count) {
        int first = pairs[2 * pair] * tile, second = pairs[2 * pair + 1] * tile;
        int start = starts[pair], length = starts[pair + 1] - start;
        UNROLL for (int i = 0; i < MOST_TILE; i++) {
            if (i >= tile) break;
            vec value = correlation_at(table + table_offset + start, length, delays[first + i] - delays[second + i]);
            vec heard = SPREAD(1.0f);
            if (directional) heard = gains[first + i] * gains[second + i] >= least_gain ? heard : SPREAD(0.0f);
            value = heard * SMALLER(value, ceilings[i]);
            counts[i] += heard;
            sums[i] += value;
        }
    }
    sum_across(sums, MOST_TILE, 1, THREADS, 0, partial);
    sum_across(counts, MOST_TILE, 1, THREADS, 0, partial);
    UNROLL for (int i = 0; i < MOST_TILE; i++)
        if (THREAD == 0 && i < tile)
            STORE(scores + (GROUP * tile + i) * LANES, sums[i] / LARGER(counts[i], SPREAD(1.0f)));
}
