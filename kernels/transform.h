// Window and real FFT of interleaved audio, LANES channels of one snapshot at a time.
// The even and odd samples travel as one complex signal of POINTS values, and are untangled at the end.
#if SCRATCH_IS_LOCAL
#define SCRATCH LOCAL
#define DECLARE_VALUES SHARED cvec values[POINTS]
#else
#define SCRATCH GLOBAL
#define DECLARE_VALUES GLOBAL cvec *values = (GLOBAL cvec *)scratch + GROUP * POINTS
#endif
#define CIRCLE (2 << BITS)
#include "fft.h"

INLINE void transform_samples(SCRATCH cvec *values, GLOBAL const float *samples, GLOBAL const float *window,
                              GLOBAL const float *twiddles, int channels) {
    // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
    vec offset = LOAD(samples);
    BARRIER;
    EACH(i, POINTS) {
        GLOBAL const float *even = samples + 2 * i * channels;
        values[reverse_bits(i, BITS)] = complex_of((LOAD(even) - offset) * window[2 * i],
                                                   (LOAD(even + channels) - offset) * window[2 * i + 1]);
    }
    fft(values, twiddles, 1);
}

// Row i of `re` and `im` becomes channel i's vec of bins from `bin`.
INLINE void untangle(SCRATCH const cvec *values, GLOBAL const float *twiddles, int bin, vec *re, vec *im) {
    UNROLL for (int i = 0; i < LANES; i++) {
        cvec up = values[bin + i], down = values[(POINTS - bin - i) & (POINTS - 1)];
        cvec odd = times(complex_of(up.im + down.im, down.re - up.re), twiddle(twiddles, bin + i));
        re[i] = 0.5f * (up.re + down.re + odd.re);
        im[i] = 0.5f * (up.im - down.im + odd.im);
    }
    transpose(re);
    transpose(im);
}
