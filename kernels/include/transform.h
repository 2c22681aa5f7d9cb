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
INLINE cvec windowed(Samples samples, GLOBAL const float *window, size_t index, vec offset, size_t stride) {
    size_t even = 2 * index * stride;
    PREFETCH(samples_at(samples.start, samples.are_shorts, even + 8 * stride).start);
    PREFETCH(samples_at(samples.start, samples.are_shorts, even + 9 * stride).start);
    window += 2 * index;
    vec first = load_samples(samples, even) - offset, second = load_samples(samples, even + stride) - offset;
    return complex_of(first * window[0], second * window[1]);
}

INLINE void window_and_begin(Transform fft, Samples samples, GLOBAL const float *window, int stride) {
    // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
    vec offset = load_samples(samples, 0);
    size_t quarter = fft.points / 4;
    EACH(i, fft.points / 4) {
        cvec first = windowed(samples, window, i, offset, stride);
        cvec second = windowed(samples, window, i + 2 * quarter, offset, stride);
        cvec third = windowed(samples, window, i + quarter, offset, stride);
        cvec fourth = windowed(samples, window, i + 3 * quarter, offset, stride);
        butterfly(fft, reverse_bits(i, fft.bits), 1, first, second, third, fourth);
    }
}

INLINE void transform_samples(Transform fft, Samples samples, GLOBAL const float *window, int stride) {
    BARRIER;
    // Each kind of sample gets a loop of its own, with no branch in it.
    if (samples.are_shorts) window_and_begin(fft, samples_at(samples.start, 1, 0), window, stride);
    else window_and_begin(fft, samples_at(samples.start, 0, 0), window, stride);
    finish_transform(fft);
}

// Parts the even samples' transform from the odd ones', and joins them to the spectrum, times `gain`. Each bin is made
// together with its mirror image, in place, until the first `bins` are done.
INLINE void untangle(Transform fft, int bins, vec gain) {
    vec half_gain = 0.5f * gain;
    EACH(bin, SMALLER(bins, fft.points / 2 + 1)) {
        int mirror = (fft.points - bin) & (fft.points - 1);
        cvec up = weighted(get(fft, bin), half_gain), down = weighted(get(fft, mirror), half_gain);
        cvec even = complex_of(up.re + down.re, up.im - down.im);
        cvec own = turned_and_added(complex_of(up.im + down.im, down.re - up.re), twiddle(fft, bin), even);
        put(fft, mirror, complex_of(2.0f * even.re - own.re, own.im - 2.0f * even.im));
        put(fft, bin, own);
    }
    BARRIER;
}

// Row i becomes transform i's real parts, or else its imaginary ones, in a vec of bins: `first`, and every `stride`th.
INLINE void turn_to_rows(Transform fft, Index first, Index stride, int is_imaginary, vec *rows) {
    UNROLL for (int i = 0; i < LANES; i++) {
        cvec value = get(fft, first + i * stride);
        rows[i] = is_imaginary ? value.im : value.re;
    }
    transpose(rows);
}
