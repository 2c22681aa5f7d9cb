// Each pair's GCC-PHAT near a source's predicted delay, of the sound that no other source claims. A second copy is
// widened: each lag takes the highest value within the pair's slack, less what chance gains by that.
#include "core.h"
#include "lags.h"

#define MARGIN (MOST_BANDS / 2)
#define PADDED_LAGS (2 * MOST_BANDS + 2 * MARGIN)

KERNEL void gcc_phat(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(float) tiles,
                     IN(float) waves, IN(Source) sources, IN(float) steered, IN(float) shares, OUT(float) gccs,
                     OUT(PairSteering) steerings) {
    DECLARE_PARTIAL;
    SHARED float bands[GCC_PAIRS * 2 * MOST_BANDS], rows[GCC_PAIRS * PADDED_LAGS];
    int pair_count = sizes->pair_count, lags = sizes->lags, groups = (pair_count + GCC_PAIRS - 1) / GCC_PAIRS;
    int entry = GROUP / groups, slot = step->slots[entry], first_pair = GROUP % groups * GCC_PAIRS;
    if (!sources[slot].live) return;
    int count = SMALLER(GCC_PAIRS, pair_count - first_pair);
    int used = used_bands(shares + entry * sizes->snapshots * sizes->bands, sizes->snapshots, sizes->bands);

    EACH_VEC(band, used) {
        vec onsets = owned_weights(tiles + band, shares + entry * sizes->snapshots * sizes->bands + band, sizes).onsets;
        cvec to_the_middle = half_lag_turn(band, sizes);
        UNROLL_SIZED for (int i = 0; i < GCC_PAIRS; i++) {
            int pair = first_pair + SMALLER(i, count - 1);
            GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * sizes->bands + band;
            cvec sum =
                diffuse_put_back(sources + slot, steerings + slot * pair_count + pair, planes, onsets, band, sizes);
            sum = times(plus(sum, shared_sum(steered, shares, entry, pair, band, sizes)), to_the_middle);
            STORE(bands + 2 * i * MOST_BANDS + band, sum.re);
            STORE(bands + (2 * i + 1) * MOST_BANDS + band, sum.im);
        }
    }
    for (int i = 0; i < count; i++) {
        EACH(outside, pairs[first_pair + i].slack) {
            rows[i * PADDED_LAGS + MARGIN - 1 - outside] = -1e30f;
            rows[i * PADDED_LAGS + MARGIN + lags + outside] = -1e30f;
        }
    }
    BARRIER;
    correlate_bands(bands, used, waves, lags, rows + MARGIN, PADDED_LAGS);
    BARRIER;

    float chances[GCC_PAIRS] = {0.0f};
    UNROLL_SIZED for (int i = 0; i < GCC_PAIRS; i++) {
        if (i >= count) continue;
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
            STORE(gccs + gcc_index(entry, FRAME_GCC, pair, sizes) + lag, own);
            STORE(gccs + gcc_index(entry, WIDENED_GCC, pair, sizes) + lag, highest);
        }
        chances[i] = sum_lanes(gained) / lags;
    }
    sum_over_group(chances, GCC_PAIRS, partial);
    UNROLL_SIZED for (int i = 0; i < GCC_PAIRS; i++) {
        if (i >= count) continue;
        GLOBAL float *widened = gccs + gcc_index(entry, WIDENED_GCC, first_pair + i, sizes);
        EACH_VEC(lag, lags) STORE(widened + lag, LOAD(widened + lag) - chances[i]);
        if (THREAD == 0) steerings[slot * pair_count + first_pair + i].chance = chances[i];
    }
}
