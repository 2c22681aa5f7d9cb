// Weighted cross-spectrum and correlation of one pair per group, at the lags that the pair's segment holds.
// Where those are few, each `fold` neighbouring bins are summed first, which shortens the transform.
#include "common.h"
#include "correlate.h"

KERNEL void correlate(IN(float) spectra, int spectra_offset, IN(float) weights, int weights_offset, IN(float) sharpen,
                      IN(int) pairs, IN(int) starts, IN(float) twiddles, IN(float) joins, OUT(float) table,
                      int table_offset, int channels, int bins, int used_bins, int pair_count, int table_length,
                      int longest, int bits, int split, int fold) {
    SHARED Stored values[PLACE(LOCAL_POINTS)];
    Transform fft = transform_of(values, bits, 1, twiddles, 1 << bits);
    int snapshot = GROUP / pair_count, pair = GROUP % pair_count;
    int length = starts[pair + 1] - starts[pair];
    GLOBAL const float *first = spectra + spectra_offset + (snapshot * channels + pairs[2 * pair]) * 2 * bins;
    GLOBAL const float *second = spectra + spectra_offset + (snapshot * channels + pairs[2 * pair + 1]) * 2 * bins;
    weights += weights_offset + snapshot * bins;
    table += table_offset + snapshot * table_length + starts[pair];

    for (int part = 0; part < split; part += LANES) {
        BARRIER;
        EACH(i, fft.points / 4) {
            vec re[MOST_FOLD], im[MOST_FOLD];
            UNROLL for (int j = 0; j < MOST_FOLD; j++) {
                int bin = (i * split + part) * fold + j * LANES;
                re[j] = im[j] = SPREAD(0.0f);
                if (j >= fold || bin >= used_bins) continue;
                // Conjugated, so that the forward transform serves as the inverse.
                vec weight = LOAD(weights + bin) * LOAD(sharpen + bin);
                cvec cross = times_conjugate(load_bin(second + bin, bins), load_bin(first + bin, bins));
                re[j] = cross.re * weight, im[j] = cross.im * weight;
            }
            place_bin(fft, i, complex_of(sum_runs(re, fold), sum_runs(im, fold)));
        }
        join_lags(fft, joins + part, table, length, longest, part, split);
    }
}
