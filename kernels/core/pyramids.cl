// Correlates the unexplained sound, GROUP_PAIRS pairs a group, and makes a pyramid of each correlation. Entry i of
// level j is the highest value around lag i 2^j, so that a search with points far apart cannot step over a peak.
// In a review, the sound is a source's archive instead. The pairs of a CPU's vec are interleaved in `pyramids`. The
// level that the sweep reads is also copied to `coarse`.
#include "core.h"
#include "cross.h"
#include "real_fft.h"
#include "correlation.h"

// A team of a GPU's threads builds the pyramid of each transform.
#define TRANSFORMS (GROUP_PAIRS / LANES)
#define TEAM LARGER(THREADS / TRANSFORMS, 1)

// `middles` and `reaches` are those of the transform's first pair. A team with no pair only keeps in step.
INLINE void build_levels(GLOBAL float *pyramids, Transform fft, int transform, int has_pair, GLOBAL const int *middles,
                         GLOBAL const int *reaches) {
    GLOBAL float *own = pyramids + middles[0];
    int reach = reaches[0];
    if (has_pair) IN_FLIGHT(2) for (int lag = THREAD % TEAM - reach; lag <= reach; lag += TEAM)
        STORE(own + lag * LANES, correlation_at(fft, transform, lag));
    UNROLL_SIZED for (int level = 1; level < LEVELS; level++) {
        GLOBAL const float *lower = own;
        int last = reach - 1;
        own = pyramids + middles[level];
        reach = reaches[level];
        BARRIER;
        if (has_pair) IN_FLIGHT(1) for (int lag = THREAD % TEAM - reach; lag <= reach; lag += TEAM) {
            GLOBAL const float *below = lower + SMALLER(LARGER(2 * lag, -last), last) * LANES;
            vec before = LOAD(below - LANES), middle = LOAD(below), after = LOAD(below + LANES);
            vec sides = LARGER(before, after);
            STORE(own + lag * LANES, LARGER(sides, middle));
        }
    }
    BARRIER;
}

// A row's first entry is its mean, which the sweep reads for points that the pair does not hear.
INLINE void copy_swept_level(GLOBAL float *row, int has_pair, GLOBAL const float *middle, int reach,
                             LOCAL float *partial) {
    float total = 0.0f;
    EACH_IN_TEAM(index, has_pair ? 2 * reach + 1 : 0, TEAM) {
        float value = middle[(index - reach) * LANES];
        row[1 + index] = value;
        total += value;
    }
    sum_over_team(&total, 1, TEAM, partial);
    if (has_pair && THREAD % TEAM == 0) row[0] = total / (2 * reach + 1);
}

KERNEL void pyramids(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(int) level_middles,
                     IN(int) level_reaches, IN(float) lag_twiddles, IN(int) phases, IN(float) weights,
                     IN(float) shares, IN(float) unexplained, IN(float) archives, OUT(float) scratch,
                     OUT(float) pyramids, OUT(float) coarse) {
    DECLARE_REAL_FFT(sizes->lag_bits, TRANSFORMS, lag_twiddles);
    DECLARE_PARTIAL;
    int reviews = step->reviewed >= 0;
    if (!reviews && unexplained_variance(unexplained, sizes) == 0.0f) return;
    int bands = sizes->bands, last_pair = sizes->pair_count - 1;
    shares += step->known * sizes->snapshots * bands;

    for (int first_pair = GROUP * GROUP_PAIRS; first_pair <= last_pair; first_pair += GROUPS * GROUP_PAIRS) {
        BARRIER;
        EACH(index, fft.count * fft.points) put(fft, index, complex_zero());
        BARRIER;
        IN_FLIGHT(1) EACH_VEC(place, sizes->bins) {
            int band = place % bands, bin = place / bands;
            BinWeights shared;
            share_weights(&shared, weights, shares, place, sizes);
            if (!reviews && !shared.count) continue;
            GLOBAL const int *strip = phases + phase_index(band, bin, 0, sizes);
            vec re[GROUP_PAIRS], im[GROUP_PAIRS];
            if (reviews) UNROLL_SIZED for (int i = 0; i < GROUP_PAIRS; i++) {
                int pair = SMALLER(first_pair + i, last_pair);
                size_t at = archive_index(step->slots[step->reviewed], place, pair, sizes);
                re[i] = LOAD(archives + at);
                im[i] = LOAD(archives + at + COLUMNS);
            }
            if (!reviews) UNROLL_SIZED for (int i = 0; i < GROUP_PAIRS; i++) {
                int pair = SMALLER(first_pair + i, last_pair);
                GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * bands + band;
                cvec cross = weighted_cross(strip, pairs + pair, planes, &shared, sizes);
                re[i] = cross.re;
                im[i] = cross.im;
            }
            // On a CPU, vecs of bands become vecs of pairs.
            transpose(re);
            transpose(im);
            UNROLL_SIZED for (int i = 0; i < GROUP_PAIRS; i++)
                place_bin(fft, i / LANES, (band + i % LANES) * sizes->band_bins + bin, complex_of(re[i], im[i]));
        }
        transform_reversed(fft);

        EACH_BY_TEAMS(transform, TRANSFORMS, TEAM) {
            int first = first_pair + transform * LANES, levels = SMALLER(first, last_pair) * LEVELS;
            build_levels(pyramids, fft, transform, first <= last_pair, level_middles + levels, level_reaches + levels);
            for (int i = 0; i < LANES; i++) {
                int pair = SMALLER(first + i, last_pair), level = pair * LEVELS + pairs[pair].swept_level;
                copy_swept_level(coarse + (pair + 1) * sizes->coarse_length, first + i <= last_pair,
                                 pyramids + level_middles[level], level_reaches[level], partial);
            }
        }
    }
}
