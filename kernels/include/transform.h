// Window and real FFT of interleaved audio, LANES channels of one snapshot at a time.
#include "real_fft.h"

INLINE cvec windowed(GLOBAL const float *even, GLOBAL const float *window, vec offset, size_t channels) {
    PREFETCH(even + 8 * channels);
    PREFETCH(even + 9 * channels);
    return complex_of((LOAD(even) - offset) * window[0], (LOAD(even + channels) - offset) * window[1]);
}

INLINE void transform_samples(SCRATCH vec *values, GLOBAL const float *samples, GLOBAL const float *window,
                              GLOBAL const float *twiddles, int channels) {
    // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
    vec offset = LOAD(samples);
    BARRIER;
    EACH(i, POINTS / 4) {
        GLOBAL const float *even = samples + 2 * i * channels, *weights = window + 2 * i;
#define QUARTER(n) windowed(even + (size_t)channels * (n * POINTS / 2), weights + n * POINTS / 2, offset, channels)
        butterfly(values, reverse_bits(i, BITS), 1, QUARTER(0), QUARTER(2), QUARTER(1), QUARTER(3));
    }
    fft(values, twiddles);
}

// Parts the even samples' transform from the odd ones', and joins them to the spectrum.
// Row i of `re` and `im` becomes channel i's vec of bins: `first`, and then every `stride`th.
INLINE void untangle(SCRATCH const vec *values, GLOBAL const float *twiddles, int first, int stride, vec *re, vec *im) {
    UNROLL for (int i = 0; i < LANES; i++) {
        int bin = first + i * stride;
        cvec up = get(values, bin), down = get(values, (POINTS - bin) & (POINTS - 1));
        cvec odd = times(complex_of(up.im + down.im, down.re - up.re), twiddle(twiddles, bin));
        re[i] = 0.5f * (up.re + down.re + odd.re);
        im[i] = 0.5f * (up.im - down.im + odd.im);
    }
    transpose(re);
    transpose(im);
}
