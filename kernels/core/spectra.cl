// The spectra of a frame's snapshots, and their power in the band, summed over each block of channels.
// A channel whose snapshot holds a NaN or an absurd value is taken as silent there, and the host is told.
#include "core.h"
#include "transform.h"

#define ABSURD_POWER 1e32f

#if LANES > 1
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

// From the transforms of `count` channels to their part of a snapshot's `spectra`. Gives their power in the band.
INLINE vec store_spectra(Transform fft, GLOBAL float *spectra, int count, GLOBAL const float *signs, IN(float) emphasis,
                         vec *faults, IN(Sizes) sizes) {
    untangle(fft, sizes->bins, lanes_of(signs, count));
    vec level = ZERO;
    EACH_VEC(place, sizes->bins) {
        int band = place % sizes->bands, bin = place / sizes->bands, next = place + LANES;
        GLOBAL float *strip = spectra + spectrum_index(band, bin, 0, sizes);
        GLOBAL float *next_strip = spectra + spectrum_index(next % sizes->bands, next / sizes->bands, 0, sizes);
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
        if (ANY(!(power < ABSURD_POWER))) power = silence_the_absurd(strip, count, faults);
        level += LOAD(emphasis + place) > 0.0f ? power : ZERO;
    }
    return level;
}
#else
// A GPU untangles each bin on its way out, which spares a pass over local memory.
INLINE vec store_spectra(Transform fft, GLOBAL float *spectra, int count, GLOBAL const float *signs, IN(float) emphasis,
                         vec *faults, IN(Sizes) sizes) {
    float level = 0.0f;
    IN_FLIGHT(2) EACH(place, sizes->bins) {
        int band = place % sizes->bands, bin = place / sizes->bands;
        GLOBAL float *strip = spectra + spectrum_index(band, bin, 0, sizes);
        float power = 0.0f;
        UNROLL for (int i = 0; i < fft.count; i++) {
            if (sizes->inputs % fft.count && i >= count) continue;
            cvec both[2];
            untangled(both, fft, i * fft.points, band * sizes->band_bins + bin, signs[i]);
            int is_sound = power_of(both[0]) < ABSURD_POWER;
            store_bin(strip + i * STRIP, COLUMNS, is_sound ? both[0] : complex_zero());
            power += is_sound ? power_of(both[0]) : 0.0f;
            *faults = is_sound ? *faults : 1.0f;
        }
        level += emphasis[place] > 0.0f ? power : 0.0f;
    }
    return level;
}
#endif

KERNEL void spectra(IN(Sizes) sizes, IN(Step) step, IN(float) audio, IN(float) signs, IN(float) window,
                    IN(float) emphasis, IN(float) twiddles, OUT(float) scratch, OUT(float) spectra, OUT(float) levels,
                    OUT(Source) sources) {
    DECLARE_REAL_FFT(sizes->frame_bits, LANES > 1 ? 1 : sizes->block_channels, twiddles);
    DECLARE_PARTIAL;
    int channels = sizes->inputs, blocks = channel_blocks(sizes);
    for (int task = GROUP; task < sizes->audio_snapshots * blocks; task += GROUPS) {
        int snapshot = task / blocks, first = task % blocks * sizes->block_channels;
        int count = SMALLER(sizes->block_channels, channels - first);
        size_t index = (step->first_sample + (size_t)snapshot * sizes->hop) * channels + first;
        transform_samples(fft, samples_at(audio, step->are_shorts, index), window, channels, count);

        GLOBAL float *own = spectra + spectrum_index(0, 0, snapshot, sizes) + first * STRIP;
        vec faults = ZERO, level = store_spectra(fft, own, count, signs + first, emphasis, &faults, sizes);
        float sum = sum_lanes(level);
        sum_over_group(&sum, 1, partial);
        if (THREAD == 0) levels[task] = sum;
        if (ANY(faults > 0.0f)) sources->bad_frame = step->frame + 1;
    }
}
