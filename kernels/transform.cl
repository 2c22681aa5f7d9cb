// Window and real FFT of interleaved audio. A group takes LANES channels of one snapshot at a time.
// The even and odd samples travel as one complex signal of POINTS values, and are untangled at the end.
#include "common.h"
#if SCRATCH_IS_LOCAL
#define SCRATCH LOCAL
#else
#define SCRATCH GLOBAL
#endif
#define CIRCLE (2 << BITS)
#include "fft.h"

KERNEL void transform(GLOBAL const float *audio, GLOBAL const float *window, GLOBAL const float *twiddles,
                      GLOBAL float *scratch, GLOBAL float *spectra, int snapshots, int channels, int hop, int bins) {
#if SCRATCH_IS_LOCAL
    SHARED cvec values[POINTS];
#else
    GLOBAL cvec *values = (GLOBAL cvec *)scratch + GROUP * POINTS;
#endif
    int blocks = (channels + LANES - 1) / LANES;
    for (int task = GROUP; task < snapshots * blocks; task += GROUPS) {
        int snapshot = task / blocks, first = task % blocks * LANES;
        GLOBAL const float *samples = audio + snapshot * hop * channels + first;
        // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
        vec offset = LOAD(samples);
        BARRIER;
        EACH(i, POINTS) {
            GLOBAL const float *even = samples + 2 * i * channels;
            values[reverse_bits(i, BITS)] = complex_of((LOAD(even) - offset) * window[2 * i],
                                                       (LOAD(even + channels) - offset) * window[2 * i + 1]);
        }
        fft(values, twiddles, 1);
        EACH_VEC(bin, bins) {
            vec re[LANES], im[LANES];
            UNROLL for (int i = 0; i < LANES; i++) {
                cvec up = values[bin + i], down = values[(POINTS - bin - i) & (POINTS - 1)];
                cvec odd = times(complex_of(up.im + down.im, down.re - up.re), twiddle(twiddles, bin + i));
                re[i] = 0.5f * (up.re + down.re + odd.re);
                im[i] = 0.5f * (up.im - down.im + odd.im);
            }
            transpose(re);
            transpose(im);
            UNROLL for (int i = 0; i < LANES; i++)
                if (first + i < channels)
                    store_bin(spectra + (snapshot * channels + first + i) * 2 * bins + bin, bins,
                              complex_of(re[i], im[i]));
        }
    }
}
