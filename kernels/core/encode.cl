// Turns Ambisonics into what virtual microphones would hear. core/stages/spectra.py has the equations.
// A group takes a strip of bins. A thread reads all of its bin's channels before it writes any.
#include "core.h"

typedef struct { vec x, y, z; } Directions;

INLINE void add_towards(Directions *sum, v3 towards, vec weight) {
    sum->x += weight * towards.x;
    sum->y += weight * towards.y;
    sum->z += weight * towards.z;
}

INLINE vec part_along(Directions directions, v3 axis) {
    return directions.x * axis.x + directions.y * axis.y + directions.z * axis.z;
}

INLINE Directions made_unit(Directions sum) {
    vec scale = rsqrt(sum.x * sum.x + sum.y * sum.y + sum.z * sum.z + 1e-12f);
    Directions units = {sum.x * scale, sum.y * scale, sum.z * scale};
    return units;
}

INLINE Directions energy_vector(GLOBAL const float *strip, IN(Coupling) couplings, IN(Sizes) sizes) {
    Directions sum = {ZERO, ZERO, ZERO};
    for (int term = 0; term < sizes->couplings; term++) {
        Coupling coupling = couplings[term];
        cvec first = load_bin(strip + coupling.first * STRIP, COLUMNS);
        cvec second = load_bin(strip + coupling.second * STRIP, COLUMNS);
        add_towards(&sum, coupling.towards, times_conjugate(first, second).re);
    }
    return made_unit(sum);
}

// The intensity of the sound within a beam that is aimed at these directions.
INLINE Directions sector_vector(GLOBAL const float *strip, Directions aim, IN(Coupling) couplings, IN(Sizes) sizes) {
    int count = sizes->beam_inputs;
    vec harmonics[MOST_BEAM_INPUTS];
    for (int channel = 0; channel < count; channel++) harmonics[channel] = SPREAD(channel ? 0.0f : 1.0f);
    for (int term = 0; couplings[term].second < count; term++) {
        Coupling coupling = couplings[term];
        harmonics[coupling.second] += coupling.growth * part_along(aim, coupling.towards) * harmonics[coupling.first];
    }
    cvec beam = complex_zero();
    for (int channel = 0; channel < count; channel++)
        beam = plus(beam, weighted(load_bin(strip + channel * STRIP, COLUMNS), harmonics[channel]));

    Directions sum = {ZERO, ZERO, ZERO};
    for (int term = 0; term < sizes->couplings; term++) {
        Coupling coupling = couplings[term];
        cvec part = weighted(load_bin(strip + coupling.second * STRIP, COLUMNS), harmonics[coupling.first]);
        if (coupling.second < count)
            part = plus(part, weighted(load_bin(strip + coupling.first * STRIP, COLUMNS), harmonics[coupling.second]));
        add_towards(&sum, coupling.towards, times_conjugate(part, beam).re);
    }
    return made_unit(sum);
}

// Moves a direction along the one empty axis of the first order, if there is one. `draws` lie between -1 and 1.
INLINE Directions scattered(Directions from, GLOBAL const float *strip, vec draws, IN(Coupling) couplings) {
    cvec pressure = load_bin(strip, COLUMNS);
    vec intensity = ZERO, energy = power_of(pressure), empty = ZERO;
    Directions axis = {ZERO, ZERO, ZERO};
    UNROLL for (int term = 0; term < 3; term++) {
        cvec velocity = load_bin(strip + (term + 1) * STRIP, COLUMNS);
        vec along = times_conjugate(pressure, velocity).re, is_empty = power_of(velocity) == 0.0f ? SPREAD(1.0f) : ZERO;
        intensity += along * along / 3.0f;
        energy += power_of(velocity) / 3.0f;
        empty += is_empty;
        add_towards(&axis, couplings[term].towards, sqrt(3.0f) * is_empty);
    }
    vec reach = at_least(TILT * (1.0f - intensity / (0.25f * energy * energy + 1e-20f)), 0.0f);
    vec heights = empty == 1.0f ? SMALLER(reach, SPREAD(1.0f)) * draws : ZERO, level = sqrt(1.0f - heights * heights);
    Directions moved = {level * from.x + heights * axis.x, level * from.y + heights * axis.y,
                        level * from.z + heights * axis.z};
    return moved;
}

// Scales a bin's channels as N3D, and to a mean power of 1. Gives the amplitude that they had.
INLINE vec normalise(GLOBAL float *strip, IN(float) microphones, int inputs) {
    vec power = ZERO;
    for (int channel = 0; channel < inputs; channel++)
        power += squared(microphones[4 * channel + 3]) * power_of(load_bin(strip + channel * STRIP, COLUMNS));
    vec amplitude = sqrt(power / (float)inputs), scale = 1.0f / (amplitude + 1e-15f);
    for (int channel = 0; channel < inputs; channel++) {
        cvec value = load_bin(strip + channel * STRIP, COLUMNS);
        store_bin(strip + channel * STRIP, COLUMNS, weighted(value, microphones[4 * channel + 3] * scale));
    }
    return amplitude;
}

KERNEL void encode(IN(Sizes) sizes, IN(Coupling) couplings, IN(float) microphones, OUT(float) spectra) {
    EACH_COLUMN(column) {
        int band = GROUP / sizes->band_bins * COLUMNS + column, bin = GROUP % sizes->band_bins;
        vec bins = (LANE_INDEX + (float)band) * (float)sizes->band_bins + (float)bin;
        vec turns_per_m = bins * sizes->turns_per_m;
        EACH_ROW(snapshot, sizes->audio_snapshots) {
            GLOBAL float *strip = spectra + spectrum_index(band, bin, snapshot, sizes);
            vec amplitude = normalise(strip, microphones, sizes->inputs);
            Directions from = energy_vector(strip, couplings, sizes);
            if (sizes->beam_inputs > 1) from = sector_vector(strip, from, couplings, sizes);
            ivec draws = SCATTER_STRIDE * (TO_INT(bins) + NOISE_STREAM_STRIDE * snapshot) & 1023;
            from = scattered(from, strip, (TO_FLOAT(draws) + 0.5f) / 512.0f - 1.0f, couplings);
            for (int channel = 0; channel < sizes->channels; channel++) {
                cvec wave = phasor(turns_per_m * part_along(from, load_vector(microphones + 4 * channel)));
                store_bin(strip + channel * STRIP, COLUMNS, weighted(wave, amplitude));
            }
        }
    }
}
