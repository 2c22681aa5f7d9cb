// The spectra of a frame's snapshots, and their power in the band, summed over each block of LANES channels.
// A channel whose snapshot holds a NaN or an absurd value is taken as silent there, and the host is told.
#include "core.h"
#include "transform.h"

KERNEL void spectra(IN(Sizes) sizes, IN(Step) step, IN(float) audio, IN(float) channel_rows, IN(float) signs,
                    IN(float) window, IN(float) emphasis, IN(float) twiddles, OUT(float) scratch, OUT(float) spectra,
                    OUT(float) levels, OUT(Source) sources) {
    DECLARE_REAL_FFT(sizes->frame_bits, twiddles);
    DECLARE_PARTIAL;
    int channels = sizes->inputs, blocks = (channels + LANES - 1) / LANES;
    for (int task = GROUP; task < sizes->audio_snapshots * blocks; task += GROUPS) {
        int snapshot = task / blocks, first = task % blocks * LANES;
        size_t start = snapshot * sizes->hop;
#if LANES == 1
        transform_samples(fft, samples_at(channel_rows, 0, (size_t)first * sizes->span + start), window, 1);
#else
        size_t index = (step->first_sample + start) * channels + first;
        transform_samples(fft, samples_at(audio, step->are_shorts, index), window, channels);
#endif

        vec level = ZERO, faults = ZERO;
        EACH_VEC(place, sizes->bins) {
            vec re[LANES], im[LANES], power = ZERO;
            int band = place % sizes->bands, bin = place / sizes->bands;
            untangle(fft, band * sizes->band_bins + bin, sizes->band_bins, re, im);
            GLOBAL float *strip = spectra + spectrum_index(band, bin, snapshot, sizes) + first * STRIP;
            UNROLL for (int i = 0; i < LANES; i++) {
                if (first + i >= channels) break;
                cvec value = weighted(complex_of(re[i], im[i]), SPREAD(signs[first + i]));
                vec size = power_of(value);
                faults = size < 1e32f ? faults : SPREAD(1.0f);
                power += size < 1e32f ? size : ZERO;
                value = complex_of(size < 1e32f ? value.re : ZERO, size < 1e32f ? value.im : ZERO);
                store_bin(strip + i * STRIP, COLUMNS, value);
            }
            level += LOAD(emphasis + place) > 0.0f ? power : ZERO;
        }
        float sums[2] = {sum_lanes(level), sum_lanes(faults)};
        sum_over_group(sums, 2, partial);
        if (THREAD == 0) {
            levels[task] = sums[0];
            if (sums[1] > 0.0f) sources->bad_frame = step->frame + 1;
        }
    }
}
