// Window and real FFT of audio, LANES channels of one snapshot at a time. A channel's samples lie `stride` apart.
#include "real_fft.h"

// The complex value number `index`, which is two samples.
INLINE cvec windowed(GLOBAL const float *samples, GLOBAL const float *window, int index, vec offset, size_t stride) {
    GLOBAL const float *even = samples + 2 * index * stride;
    PREFETCH(even + 8 * stride);
    PREFETCH(even + 9 * stride);
    window += 2 * index;
    return complex_of((LOAD(even) - offset) * window[0], (LOAD(even + stride) - offset) * window[1]);
}

INLINE void transform_samples(Transform fft, GLOBAL const float *samples, GLOBAL const float *window, int stride) {
    // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
    vec offset = LOAD(samples);
    int quarter = fft.points / 4;
    BARRIER;
    EACH(i, quarter) {
        cvec first = windowed(samples, window, i, offset, stride);
        cvec second = windowed(samples, window, i + 2 * quarter, offset, stride);
        cvec third = windowed(samples, window, i + quarter, offset, stride);
        cvec fourth = windowed(samples, window, i + 3 * quarter, offset, stride);
        butterfly(fft, reverse_bits(i, fft.bits), 1, first, second, third, fourth);
    }
    finish_transform(fft);
}

// Parts the even samples' transform from the odd ones', and joins them to the spectrum.
// Row i of `re` and `im` becomes channel i's vec of bins: `first`, and then every `stride`th.
INLINE void untangle(Transform fft, int first, int stride, vec *re, vec *im) {
    UNROLL for (int i = 0; i < LANES; i++) {
        int bin = first + i * stride;
        cvec up = get(fft, bin), down = get(fft, (fft.points - bin) & (fft.points - 1));
        cvec odd = times(complex_of(up.im + down.im, down.re - up.re), twiddle(fft, bin));
        re[i] = 0.5f * (up.re + down.re + odd.re);
        im[i] = 0.5f * (up.im - down.im + odd.im);
    }
    transpose(re);
    transpose(im);
}
