// Adds what a source owns of this frame to its pool of cross-spectra, and makes the pool's windows.
// The pool is kept steered to the source's last aim, so it is first turned to the present one.
#include "core.h"
#include "lags.h"

KERNEL void pool(IN(Sizes) sizes, IN(Step) step, IN(float) pair_weights, IN(float) waves, IN(Source) sources,
                 IN(float) steered, IN(float) shares, IN(float) pooled_weights, OUT(Steering) steerings,
                 OUT(float) pools, OUT(float) windows) {
    SHARED float bands[WINDOW_PAIRS * 2 * MOST_BANDS];
    int pair_count = sizes->pair_count, band_count = sizes->bands,
        groups = (pair_count + WINDOW_PAIRS - 1) / WINDOW_PAIRS;
    int entry = GROUP / groups, slot = step->slots[entry], first_pair = GROUP % groups * WINDOW_PAIRS;
    GLOBAL const Source *source = sources + slot;
    if (!source->live || !source->pools) return;
    int count = SMALLER(WINDOW_PAIRS, pair_count - first_pair);
    steerings += slot * pair_count;
    int used = used_bands(pooled_weights + slot * POOLED_PLANES * band_count, 1, band_count);

    // Steering took a usual share of diffuse sound off the onsets. The pool knows its own share, from its coherence.
    float put_back = DIFFUSE_SHARE - WHITENED_DIFFUSE * (1.0f - source->coherence);
    for (int i = 0; i < WINDOW_PAIRS; i++) {
        int pair = first_pair + i;
        EACH_VEC(band, band_count) {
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
                vec diffuse =
                    LOAD(planes + DIFFUSE * band_count) * LOAD(planes + TRUST * band_count) * steerings[pair].hearing;
                vec weight = LOAD(pooled_weights + (slot * POOLED_PLANES + POOLED_ONSETS) * band_count + band);
                sum = plus(sum, weighted(phasor(turns_per_m * steerings[pair].delay), put_back * diffuse * weight));
            }
            STORE(bands + 2 * i * MOST_BANDS + band, sum.re);
            STORE(bands + (2 * i + 1) * MOST_BANDS + band, sum.im);
        }
    }
    BARRIER;
    EACH(i, count) steerings[first_pair + i].pool_delay = steerings[first_pair + i].delay;
    EACH_VEC(lag, sizes->lags) {
        vec correlations[WINDOW_PAIRS];
        correlations_at(lag, bands, used, waves, sizes->lags, correlations);
        UNROLL for (int i = 0; i < WINDOW_PAIRS; i++) if (i < count)
            STORE(windows + window_index(entry, POOL_WINDOW, first_pair + i, sizes) + lag, correlations[i]);
    }
}
