// From a cross-spectrum to its correlation. The inverse transform has four times as many points as bins. It is split
// into `split` interleaved transforms, and the last stage, which would join them, is done for the wanted
// lags alone.
#define SCRATCH LOCAL
#include "fft.h"

// With three zeros to each value, the first radix-4 pass is a copy.
INLINE void place_bin(Transform fft, int index, cvec conjugated) {
    int at = reverse_bits(index, fft.bits);
    UNROLL for (int copy = 0; copy < 4; copy++) put(fft, at + copy, conjugated);
}

// Transform one part, and add it to the `length` lags of a segment, whose middle is lag zero.
INLINE void join_lags(Transform fft, GLOBAL const float *joins, GLOBAL float *segment, int length, int longest,
                      int part, int split) {
    finish_transform(fft);
    EACH_VEC(at, length) {
        vec terms[LANES];
        // Half a length is a multiple of 8, so no run of 8 lags wraps round.
        GLOBAL const float *row = joins + (at - length / 2 + longest / 2) * 2 * split;
        UNROLL for (int i = 0; i < LANES; i++) {
            cvec value = get(fft, ((at + i / 8 * 8 - length / 2) & (fft.points - 1)) + i % 8);
            cvec join = load_bin(row + i * 2 * split, split);
            terms[i] = value.re * join.re + value.im * join.im;
        }
        vec sum = sum_runs(terms, LANES);
        if (part > 0) sum += LOAD(segment + at);
        STORE(segment + at, sum);
    }
}
