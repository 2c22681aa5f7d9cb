// Pool one pair's cross-spectrum over what no slot explains, and make a pyramid of its correlation. Entry i of level j
// is the highest value around lag i 2^j, so that a search with points far apart cannot step over a peak.
// The groups after the pairs' do the same for the links' pools of the slot under review.
// `pyramid_starts` is (pairs, LEVELS + 1). Each level begins with a zero, for points that the pair does not hear.
#include "core.h"
#include "correlate.h"

KERNEL void residual(GLOBAL const int *decisions, GLOBAL const float *whitened_spectra, GLOBAL const float *unexplained,
                     GLOBAL const int *pairs, GLOBAL const float *pair_trust, GLOBAL const int *pyramid_starts,
                     GLOBAL const float *lag_twiddles, GLOBAL const float *joins, GLOBAL float *residual_pool,
                     GLOBAL const float *pools, GLOBAL float *pyramids, int pair_count, int link_count, int channels,
                     int bins, int longest, float residual_kept) {
    SHARED cvec values[POINTS];
    GLOBAL const int *starts = pyramid_starts + GROUP * (LEVELS + 1);
    GLOBAL const float *spectra = whitened_spectra + decisions[FIRST_SNAPSHOT] * channels * 2 * bins;
    GLOBAL const float *a = spectra + pairs[2 * GROUP] * 2 * bins, *b = spectra + pairs[2 * GROUP + 1] * 2 * bins;
    GLOBAL float *own = residual_pool + GROUP * 2 * bins;
    GLOBAL const float *pool = own;
    if (GROUP >= pair_count) pool = pools + (decisions[REVIEWED] * link_count + GROUP - pair_count) * 2 * bins;
    if (GROUP >= pair_count && !decisions[REVIEWED]) return;
    EACH_VEC(bin, GROUP < pair_count ? bins : 0) {
        cvec sum = complex_of(ZERO, ZERO);
        UNROLL for (int t = 0; t < SNAPSHOTS; t++) {
            int at = t * channels * 2 * bins + bin;
            vec weight = LOAD(unexplained + t * bins + bin);
            if (ANY(weight > 0.0f))
                sum = plus(sum, weighted(times_conjugate(load_bin(a + at, bins), load_bin(b + at, bins)), weight));
        }
        store_bin(own + bin, bins, plus(weighted(load_bin(pool + bin, bins), SPREAD(residual_kept)),
                                         weighted(sum, LOAD(pair_trust + GROUP * bins + bin))));
    }
    for (int part = 0; part < SPLIT; part += LANES) {
        BARRIER;
        EACH(i, POINTS / 4) {
            int bin = i * SPLIT + part;
            cvec value = bin < bins ? load_bin(pool + bin, bins) : complex_of(ZERO, ZERO);
            place_bin(values, i, complex_of(value.re, -value.im));
        }
        join_lags(values, lag_twiddles, joins + part, pyramids + starts[0], starts[1] - starts[0], longest, part);
    }
    for (int level = 0; level < LEVELS; level++) {
        GLOBAL float *below = pyramids + starts[level], *above = pyramids + starts[level + 1];
        int length = starts[level + 1] - starts[level];
        BARRIER;
        if (THREAD == 0) below[0] = 0.0f;
        if (level == LEVELS - 1) break;
        BARRIER;
        int next = starts[level + 2] - starts[level + 1];
        // The middles of the levels lie at the same lag. Whole vecs first, as far as they stay clear of both ends.
        int shift = length / 2 - next / 2 * 2, first = LARGER((3 - shift) / 2, 0);
        int whole = LARGER(SMALLER((length - 2 - shift) / 2, next) - first, 0) / LANES * LANES;
        EACH_VEC(i, whole) {
            GLOBAL const float *at = below + 2 * (first + i) + shift;
            vec low = LOAD(at), high = LOAD(at + LANES), before = EVENS(LOAD(at - 1), LOAD(at + LANES - 1));
            vec sides = LARGER(before, ODDS(low, high));
            STORE(above + first + i, LARGER(sides, EVENS(low, high)));
        }
        EACH(rest, next - whole) {
            int i = rest < first ? rest : rest + whole, at = SMALLER(LARGER(2 * i + shift, 2), length - 2);
            float sides = LARGER(below[at - 1], below[at + 1]);
            above[i] = LARGER(sides, below[at]);
        }
    }
}
