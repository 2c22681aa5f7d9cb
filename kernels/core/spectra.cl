// Whitened spectra of interleaved audio, and their power summed over each block of LANES channels.
// A channel whose snapshot holds a NaN or an absurd value is taken as silent there, and `slots` gets a flag.
#include "common.h"
#include "transform.h"

KERNEL void spectra(GLOBAL const float *audio, GLOBAL const float *window, GLOBAL const float *window_twiddles,
                    GLOBAL const int *decisions, GLOBAL float *scratch, GLOBAL float *whitened_spectra,
                    GLOBAL float *powers, GLOBAL float *slots, int channels, int hop, int bins) {
    DECLARE_VALUES;
    int blocks = (channels + LANES - 1) / LANES;
    for (int task = GROUP; task < decisions[NEW_SNAPSHOTS] * blocks; task += GROUPS) {
        int snapshot = task / blocks, first = task % blocks * LANES, faulty = 0;
        transform_samples(values, audio + snapshot * hop * channels + first, window, window_twiddles, channels);
        EACH_VEC(bin, bins) {
            vec re[LANES], im[LANES], total = SPREAD(0.0f), faults = total;
            untangle(values, window_twiddles, bin, re, im);
            UNROLL for (int i = 0; i < LANES; i++) {
                if (first + i < channels) {
                    float live = !(decisions[CHANNEL_FLAGS + first + i] & DEAD);
                    vec power = re[i] * re[i] + im[i] * im[i], zero = SPREAD(0.0f);
                    vec scale = live * rsqrt(power + 1e-30f);
                    total += power < 1e32f ? power * live : zero;
                    faults += power < 1e32f ? zero : SPREAD(1.0f);
                    store_bin(whitened_spectra + (snapshot * channels + first + i) * 2 * bins + bin, bins,
                              complex_of(power < 1e32f ? re[i] * scale : zero, power < 1e32f ? im[i] * scale : zero));
                }
            }
            STORE(powers + task * bins + bin, total);
            faulty |= sum_lanes(faults) > 0.0f;
        }
        if (faulty) slots[FAULT] = decisions[FRAME] + 1;
    }
}
