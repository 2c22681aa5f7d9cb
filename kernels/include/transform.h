// Window and real FFT of audio, LANES channels of one snapshot at a time. A channel's samples lie `stride` apart.
#include "real_fft.h"

// Floats, or else integers of 16 bits.
typedef struct { GLOBAL const float *start; int are_shorts; } Samples;

INLINE Samples samples_at(GLOBAL const float *audio, int are_shorts, size_t index) {
    Samples samples = {are_shorts ? (GLOBAL const float *)((GLOBAL const ushort *)audio + index) : audio + index, are_shorts};
    return samples;
}

INLINE vec load_samples(Samples samples, size_t index) {
    if (samples.are_shorts) return load_shorts((GLOBAL const ushort *)samples.start + index);
    return LOAD(samples.start + index);
}

// The complex value number `index`, which is two samples.
INLINE cvec windowed(Samples samples, GLOBAL const float *window, int index, vec offset, size_t stride) {
    size_t even = 2 * index * stride;
    PREFETCH(samples_at(samples.start, samples.are_shorts, even + 8 * stride).start);
    PREFETCH(samples_at(samples.start, samples.are_shorts, even + 9 * stride).start);
    window += 2 * index;
    vec first = load_samples(samples, even) - offset, second = load_samples(samples, even + stride) - offset;
    return complex_of(first * window[0], second * window[1]);
}

INLINE void transform_samples(Transform fft, Samples samples, GLOBAL const float *window, int stride) {
    // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
    vec offset = load_samples(samples, 0);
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
