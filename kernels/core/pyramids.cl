// Correlates the unexplained sound, LANES pairs a group, and makes a pyramid of each correlation. Entry i of level j
// is the highest value around lag i 2^j, so that a search with points far apart cannot step over a peak.
// In a review, the sound is a source's archive instead. The pairs of a group are
// interleaved in `pyramids`. The level that the sweep reads is also copied to `coarse`.
#include "core.h"
#include "cross.h"
#include "real_fft.h"

// Puts a bin where the forward FFT turns it into the even and the odd lags of the real inverse transform.
INLINE void place_bin(Transform fft, int bin, cvec cross) {
    cvec turn = twiddle(fft, bin), conjugate = conjugated(cross);
    put(fft, reverse_bits(bin, fft.bits), times(conjugate, complex_of(1.0f + turn.im, -turn.re)));
    if (bin) put(fft, reverse_bits(fft.points - bin, fft.bits), times(cross, complex_of(1.0f - turn.im, -turn.re)));
}

INLINE vec correlation_at(Transform fft, int lag) {
    cvec both = get(fft, lag >> 1 & (fft.points - 1));
    return lag & 1 ? -0.5f * both.im : 0.5f * both.re;
}

KERNEL void pyramids(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(int) level_middles,
                     IN(int) level_reaches, IN(float) lag_twiddles, IN(int) phases, IN(float) weights,
                     IN(float) shares, IN(float) unexplained, IN(float) archives, OUT(float) scratch,
                     OUT(float) pyramids, OUT(float) coarse) {
    DECLARE_REAL_FFT(sizes->lag_bits, lag_twiddles);
    DECLARE_PARTIAL;
    int reviews = step->reviewed >= 0;
    if (!reviews && unexplained_variance(unexplained, sizes) == 0.0f) return;
    int bands = sizes->bands, pair_count = sizes->pair_count;
    shares += step->known * sizes->snapshots * bands;

    for (int first_pair = GROUP * LANES; first_pair < pair_count; first_pair += GROUPS * LANES) {
        BARRIER;
        EACH(index, fft.points) put(fft, index, complex_zero());
        BARRIER;
        EACH_VEC(place, sizes->bins) {
            int band = place % bands, bin = place / bands;
            BinWeights shared;
            share_weights(&shared, weights, shares, place, sizes);
            if (!reviews && !shared.count) continue;
            GLOBAL const int *strip = phases + phase_index(band, bin, 0, sizes);
            vec re[LANES], im[LANES];
            for (int i = 0; i < LANES; i++) {
                int pair = SMALLER(first_pair + i, pair_count - 1);
                cvec cross;
                if (reviews)
                    cross =
                        load_bin(archives + archive_index(step->slots[step->reviewed], place, pair, sizes), COLUMNS);
                else
                    cross = weighted_cross(strip, pairs + pair, pair_weights + pair * PAIR_PLANES * bands + band,
                                           &shared, sizes);
                re[i] = cross.re;
                im[i] = cross.im;
            }
            transpose(re);
            transpose(im);
            for (int i = 0; i < LANES; i++)
                place_bin(fft, (band + i) * sizes->band_bins + bin, complex_of(re[i], im[i]));
        }
        transform_reversed(fft);

        GLOBAL const int *middles = level_middles + first_pair * LEVELS, *reaches = level_reaches + first_pair * LEVELS;
        EACH(index, 2 * reaches[0] + 1) {
            int lag = index - reaches[0];
            STORE(pyramids + middles[0] + lag * LANES, correlation_at(fft, lag));
        }
        for (int level = 1; level < LEVELS; level++) {
            BARRIER;
            int last = reaches[level - 1] - 1;
            EACH(index, 2 * reaches[level] + 1) {
                int lag = index - reaches[level];
                GLOBAL const float *below =
                    pyramids + middles[level - 1] + SMALLER(LARGER(2 * lag, -last), last) * LANES;
                vec before = LOAD(below - LANES), middle = LOAD(below), after = LOAD(below + LANES);
                vec sides = LARGER(before, after);
                STORE(pyramids + middles[level] + lag * LANES, LARGER(sides, middle));
            }
        }
        BARRIER;

        // A row's first entry is its mean, which the sweep reads for points that the pair does not hear.
        for (int pair = first_pair; pair < SMALLER(first_pair + LANES, pair_count); pair++) {
            int level = pair * LEVELS + pairs[pair].swept_level, reach = level_reaches[level];
            GLOBAL float *row = coarse + (pair + 1) * sizes->coarse_length;
            float total = 0.0f;
            EACH(index, 2 * reach + 1) {
                float value = pyramids[level_middles[level] + (index - reach) * LANES];
                row[1 + index] = value;
                total += value;
            }
            sum_over_group(&total, 1, partial);
            if (THREAD == 0) row[0] = total / (2 * reach + 1);
        }
    }
}
