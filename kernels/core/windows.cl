// This frame's windows, of the sound that no other source claims. A second copy is widened: each lag takes the highest
// value within the pair's slack, less what chance gains by that, so that a misplaced microphone does not hide the peak.
#include "core.h"
#include "lags.h"

#define MARGIN (MOST_BANDS / 2)
#define PADDED_LAGS (2 * MOST_BANDS + 2 * MARGIN)

KERNEL void windows(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) waves, IN(Source) sources,
                    IN(float) steered, IN(float) shares, OUT(float) windows, OUT(Steering) steerings) {
    DECLARE_PARTIAL;
    SHARED float bands[WINDOW_PAIRS * 2 * MOST_BANDS], rows[WINDOW_PAIRS * PADDED_LAGS];
    int pair_count = sizes->pair_count, lags = sizes->lags, groups = (pair_count + WINDOW_PAIRS - 1) / WINDOW_PAIRS;
    int entry = GROUP / groups, slot = step->slots[entry], first_pair = GROUP % groups * WINDOW_PAIRS;
    if (!sources[slot].live) return;
    int count = SMALLER(WINDOW_PAIRS, pair_count - first_pair);
    int used = used_bands(shares + entry * sizes->snapshots * sizes->bands, sizes->snapshots, sizes->bands);

    for (int i = 0; i < WINDOW_PAIRS; i++) {
        int pair = first_pair + SMALLER(i, count - 1);
        EACH_VEC(band, used) {
            cvec sum = shared_sum(steered, shares, entry, pair, band, sizes);
            STORE(bands + 2 * i * MOST_BANDS + band, sum.re);
            STORE(bands + (2 * i + 1) * MOST_BANDS + band, sum.im);
        }
        EACH(outside, pairs[pair].slack) {
            rows[i * PADDED_LAGS + MARGIN - 1 - outside] = -1e30f;
            rows[i * PADDED_LAGS + MARGIN + lags + outside] = -1e30f;
        }
    }
    BARRIER;
    EACH_VEC(lag, lags) {
        vec correlations[WINDOW_PAIRS];
        correlations_at(lag, bands, used, waves, lags, correlations);
        UNROLL for (int i = 0; i < WINDOW_PAIRS; i++) STORE(rows + i * PADDED_LAGS + MARGIN + lag, correlations[i]);
    }
    BARRIER;

    float chances[WINDOW_PAIRS] = {0.0f};
    for (int i = 0; i < count; i++) {
        int pair = first_pair + i, slack = pairs[pair].slack;
        vec gained = ZERO;
        EACH_VEC(lag, lags) {
            LOCAL const float *at = rows + i * PADDED_LAGS + MARGIN + lag;
            vec own = LOAD(at), highest = own;
            for (int shift = 1; shift <= slack; shift++) {
                vec before = LOAD(at - shift), after = LOAD(at + shift), sides = LARGER(before, after);
                highest = LARGER(highest, sides);
            }
            gained += highest - own;
            STORE(windows + window_index(entry, FRAME_WINDOW, pair, sizes) + lag, own);
            STORE(windows + window_index(entry, WIDENED_WINDOW, pair, sizes) + lag, highest);
        }
        chances[i] = sum_lanes(gained) / lags;
    }
    sum_over_group(chances, WINDOW_PAIRS, partial);
    for (int i = 0; i < count; i++) {
        GLOBAL float *widened = windows + window_index(entry, WIDENED_WINDOW, first_pair + i, sizes);
        EACH_VEC(lag, lags) STORE(widened + lag, LOAD(widened + lag) - chances[i]);
        if (THREAD == 0) steerings[slot * pair_count + first_pair + i].chance = chances[i];
    }
}
