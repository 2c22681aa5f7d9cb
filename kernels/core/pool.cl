// Adds what a source owns of this frame to its pool of cross-spectra, and makes the pool's GCCs.
// The pool is kept steered to the source's last prediction, so it is first turned to the present one.
#include "core.h"
#include "lags.h"

KERNEL void pool(IN(Sizes) sizes, IN(Step) step, IN(float) pair_weights, IN(float) waves, IN(Source) sources,
                 IN(float) steered, IN(float) shares, IN(float) pooled_weights, OUT(PairSteering) steerings,
                 OUT(float) pools, OUT(float) gccs) {
    SHARED float bands[GCC_PAIRS * 2 * MOST_BANDS], rows[GCC_PAIRS * 2 * MOST_BANDS];
    int pair_count = sizes->pair_count, band_count = sizes->bands,
        groups = (pair_count + GCC_PAIRS - 1) / GCC_PAIRS;
    int entry = GROUP / groups, slot = step->slots[entry], first_pair = GROUP % groups * GCC_PAIRS;
    GLOBAL const Source *source = sources + slot;
    if (!source->live || !source->pools) return;
    int count = SMALLER(GCC_PAIRS, pair_count - first_pair);
    steerings += slot * pair_count;
    int used = used_bands(pooled_weights + slot * POOLED_PLANES * band_count, 1, band_count);

    EACH_VEC(band, band_count) {
        cvec to_the_middle = half_lag_turn(band, sizes);
        UNROLL_SIZED for (int i = 0; i < GCC_PAIRS; i++) {
            int pair = first_pair + i;
            cvec sum = complex_zero();
            GLOBAL float *own = pools + (slot * pair_count + pair) * 2 * band_count + band;
            if (i < count && band >= used) store_bin(own, band_count, sum);
            if (i < count && band < used) {
                vec turns_per_m = band_turns_per_m(band, sizes);
                cvec turn = phasor(turns_per_m * (steerings[pair].delay - steerings[pair].pool_delay));
                sum = weighted(times(load_bin(own, band_count), turn), SPREAD(source->pool_kept));
                sum = plus(sum, shared_sum(steered, shares, entry, pair, band, sizes));
                store_bin(own, band_count, sum);

                GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * band_count + band;
                vec weight = LOAD(pooled_weights + (slot * POOLED_PLANES + POOLED_ONSETS) * band_count + band);
                sum = plus(sum, diffuse_put_back(source, steerings + pair, planes, weight, band, sizes));
                sum = times(sum, to_the_middle);
            }
            STORE(bands + 2 * i * MOST_BANDS + band, sum.re);
            STORE(bands + (2 * i + 1) * MOST_BANDS + band, sum.im);
        }
    }
    BARRIER;
    EACH(i, count) steerings[first_pair + i].pool_delay = steerings[first_pair + i].delay;
    int lags = sizes->lags;
    correlate_bands(bands, used, waves, lags, rows, lags);
    BARRIER;
    gccs += gcc_index(entry, POOL_GCC, first_pair, sizes);
    EACH_VEC(index, count * lags) STORE(gccs + index, LOAD(rows + index));
}
