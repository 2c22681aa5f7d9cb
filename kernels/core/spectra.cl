// The spectra of a frame's snapshots, and their power in the band, summed over each block of LANES channels.
// A channel whose snapshot holds a NaN or an absurd value is taken as silent there, and the host is told.
#include "core.h"
#include "transform.h"

#define ABSURD_POWER 1e32f

// The first `count` lanes come from `values`, and the others are 0.
INLINE vec lanes_of(GLOBAL const float *values, int count) {
    vec lanes = ZERO;
    for (int i = 0; i < count; i++) lanes = LANE_INDEX == (float)i ? SPREAD(values[i]) : lanes;
    return lanes;
}

// Of so many channels in a vec of bins. Gives the power that is left.
INLINE vec silence_the_absurd(GLOBAL float *strip, int count, vec *faults) {
    vec sum = ZERO;
    for (int i = 0; i < count; i++) {
        cvec value = load_bin(strip + i * STRIP, COLUMNS);
        vec power = power_of(value);
        *faults = power < ABSURD_POWER ? *faults : SPREAD(1.0f);
        value = complex_of(power < ABSURD_POWER ? value.re : ZERO, power < ABSURD_POWER ? value.im : ZERO);
        store_bin(strip + i * STRIP, COLUMNS, value);
        sum += power_of(value);
    }
    return sum;
}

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
        int count = SMALLER(LANES, channels - first);
        untangle(fft, sizes->bins, lanes_of(signs + first, count));

        vec level = ZERO, faults = ZERO;
        EACH_VEC(place, sizes->bins) {
            int band = place % sizes->bands, bin = place / sizes->bands, next = place + LANES;
            GLOBAL float *own = spectra + first * STRIP, *strip = own + spectrum_index(band, bin, snapshot, sizes);
            GLOBAL float *next_strip = own + spectrum_index(next % sizes->bands, next / sizes->bands, snapshot, sizes);
            vec power = ZERO;
            UNROLL for (int part = 0; part < 2; part++) {
                vec rows[LANES];
                turn_to_rows(fft, band * sizes->band_bins + bin, sizes->band_bins, part, rows);
                UNROLL for (int i = 0; i < LANES; i++) {
                    if (i >= count) continue;
                    PREFETCH(next_strip + i * STRIP + part * COLUMNS);
                    STORE(strip + i * STRIP + part * COLUMNS, rows[i]);
                    power += rows[i] * rows[i];
                }
            }
            if (ANY(!(power < ABSURD_POWER))) power = silence_the_absurd(strip, count, &faults);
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
