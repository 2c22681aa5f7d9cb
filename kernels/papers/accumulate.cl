// Adds the pairs' cross-spectra, over some snapshots, to their sums. The row after the last pair's is set to ones.
// A group takes THREADS * LANES bins of PAIRS_AT_ONCE pairs. Groups that follow each other take the same bins, so that
// the spectra which they read stay in the cache.
#include "common.h"

KERNEL void accumulate(IN(float) spectra, IN(int) pairs, OUT(float) sums, int snapshots, int channels, int bins,
                       int pair_count) {
    int parts = pair_count / PAIRS_AT_ONCE + 1, first_pair = GROUP % parts * PAIRS_AT_ONCE;
    int bin = (GROUP / parts * THREADS + THREAD) * LANES;
    if (bin >= bins) return;
    for (int pair = first_pair; pair < SMALLER(first_pair + PAIRS_AT_ONCE, pair_count + 1); pair++) {
        GLOBAL float *at = sums + pair * 2 * bins + bin;
        cvec sum = complex_of(SPREAD(1.0f), SPREAD(0.0f));
        if (pair < pair_count) {
            sum = load_bin(at, bins);
            for (int snapshot = 0; snapshot < snapshots; snapshot++) {
                GLOBAL const float *rows = spectra + snapshot * channels * 2 * bins + bin;
                cvec first = load_bin(rows + pairs[2 * pair] * 2 * bins, bins);
                cvec second = load_bin(rows + pairs[2 * pair + 1] * 2 * bins, bins);
                sum = plus(sum, times_conjugate(first, second));
            }
        }
        store_bin(at, bins, sum);
    }
}
