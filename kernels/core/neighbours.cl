// For the self-check: add this frame's onsets to the cross-spectrum of one pair of neighbours, whatever their source.
// The first group also adds up their weight, for the host to see when there is enough.
#include "core.h"

KERNEL void neighbours(GLOBAL const int *decisions, GLOBAL const float *whitened_spectra, GLOBAL const float *weights,
                       GLOBAL const int *checked_pairs, GLOBAL const float *checked_band, GLOBAL float *checked_pool,
                       GLOBAL float *slots, int channels, int bins, int checked_bins) {
    SHARED float partial[THREADS];
    GLOBAL const float *spectra = whitened_spectra + decisions[FIRST_SNAPSHOT] * channels * 2 * bins;
    GLOBAL const float *a = spectra + checked_pairs[2 * GROUP] * 2 * bins;
    GLOBAL const float *b = spectra + checked_pairs[2 * GROUP + 1] * 2 * bins;
    GLOBAL float *pool = checked_pool + GROUP * 2 * checked_bins;
    vec mass = ZERO;
    EACH_VEC(bin, checked_bins) {
        cvec sum = decisions[CHECKING] > 1 ? load_bin(pool + bin, checked_bins) : complex_of(ZERO, ZERO);
        UNROLL for (int t = 0; t < SNAPSHOTS; t++) {
            int at = t * channels * 2 * bins + bin;
            vec weight = LOAD(weights + (decisions[FIRST_SNAPSHOT] + t) * 2 * bins + bin) * LOAD(checked_band + bin);
            mass += weight;
            if (ANY(weight > 0.0f))
                sum = plus(sum, weighted(times_conjugate(load_bin(a + at, bins), load_bin(b + at, bins)), weight));
        }
        store_bin(pool + bin, checked_bins, sum);
    }
    if (GROUP) return;
    float total = TOTAL(sum_lanes(mass));
    if (THREAD == 0) slots[GAIN] = total;
}
