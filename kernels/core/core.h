// What the default core's kernels share. docs/core.md defines the words. Each kernel has a Python module of its name,
// with its equations and its NumPy reference. core/state.py gives the shape of every array, and core/constants.py
// every upper-case number.
#include "common.h"
#include "scalar.h"
#include "group.h"
#include "matrix.h"
#include "near.h"
#include "phasor.h"

// The structs that core/records.py declares.
RECORDS

// An array with a value for each bin holds the first bin of every band, then the second of every band, and so on.
// A vec then spans bands, and the sum over a band's bins is a plain sum of vecs. An index into it is called a place.
INLINE void sum_weights(GLOBAL const float *weights, vec *sum, vec *sum_of_squares, IN(Sizes) sizes) {
    *sum = *sum_of_squares = ZERO;
    IN_FLIGHT(16) for (int bin = 0; bin < sizes->band_bins; bin++) {
        vec weight = LOAD(weights + bin * sizes->bands);
        *sum += weight;
        *sum_of_squares += weight * weight;
    }
}

// Spectra lie in strips of COLUMNS bands:
// (strips, audio snapshots, bins of a band, channels + 1, real or imaginary, COLUMNS).
// The spare channel keeps the strides off the powers of two, which would all fall into the same few cache sets.
#define STRIP (2 * COLUMNS)

INLINE int strip_size(IN(Sizes) sizes) { return (sizes->channels + 1) * STRIP; }

INLINE int spectrum_index(int band, int bin, int snapshot, IN(Sizes) sizes) {
    return ((band / COLUMNS * sizes->audio_snapshots + snapshot) * sizes->band_bins + bin) * strip_size(sizes) +
           band % COLUMNS;
}

// `levels` has a sum for each block of channels that one group transforms.
INLINE int channel_blocks(IN(Sizes) sizes) {
    return (sizes->inputs + sizes->block_channels - 1) / sizes->block_channels;
}

#include "phases.h"
#include "region.h"

// Cycles of phase for a metre of path, at the centres of a vec of bands.
INLINE vec band_turns_per_m(int band, IN(Sizes) sizes) {
    return ((LANE_INDEX + (float)band) * (float)sizes->band_bins + 0.5f * (sizes->band_bins - 1)) * sizes->turns_per_m;
}

// A source's weights in a vec of bands: their sum, how few bins hold them, and the onsets' part of the sum.
typedef struct { vec weight, peakiness, onsets; } Owned;

// In this frame. `tiles` and the source's `shares` point at the vec's first band.
INLINE Owned owned_weights(GLOBAL const float *tiles, GLOBAL const float *shares, IN(Sizes) sizes) {
    Owned owned = {ZERO, ZERO, ZERO};
    UNROLL_SIZED for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        GLOBAL const float *planes = tiles + snapshot * TILE_PLANES * sizes->bands;
        vec share = LOAD(shares + snapshot * sizes->bands), weight = LOAD(planes + WEIGHT * sizes->bands);
        owned.weight += share * weight;
        owned.peakiness += share * LOAD(planes + SQUARED_WEIGHT * sizes->bands) / (weight + 1e-9f);
        owned.onsets += snapshot < sizes->audio_snapshots ? share * weight : ZERO;
    }
    return owned;
}

INLINE Owned load_pooled(GLOBAL const float *planes, int bands) {
    Owned pooled = {LOAD(planes + POOLED_WEIGHT * bands), LOAD(planes + POOLED_PEAKINESS * bands),
                    LOAD(planes + POOLED_ONSETS * bands)};
    return pooled;
}

INLINE void add_to_pooled(GLOBAL float *planes, int bands, float kept, Owned owned) {
    Owned pooled = load_pooled(planes, bands);
    STORE(planes + POOLED_WEIGHT * bands, kept * pooled.weight + owned.weight);
    STORE(planes + POOLED_PEAKINESS * bands, kept * pooled.peakiness + owned.peakiness);
    STORE(planes + POOLED_ONSETS * bands, kept * pooled.onsets + owned.onsets);
}

INLINE int fits_index(int entry, int set, int snapshot, IN(Sizes) sizes) {
    return ((entry * FIT_SETS + set) * sizes->snapshots + snapshot) * FIT_PLANES * sizes->bands;
}

INLINE int gcc_index(int entry, int kind, int pair, IN(Sizes) sizes) {
    return ((entry * GCC_KINDS + kind) * sizes->pair_count + pair) * sizes->lags;
}

// Steered cross-spectra lie in strips too: (entries, strips, pairs, snapshots, real or imaginary, COLUMNS).
// This is where a pair's first snapshot lies.
INLINE int steered_index(int entry, int band, int pair, IN(Sizes) sizes) {
    int strip = entry * (sizes->bands / COLUMNS) + band / COLUMNS;
    return (strip * sizes->pair_count + pair) * sizes->snapshots * STRIP + band % COLUMNS;
}

// How far a frame counts, in which a source has this LLR.
INLINE float heard_share(float llr) { return squared(llr) / (squared(llr) + squared(SOFT_LLR)); }

// The moving mode's weight. Its odds are squared, so that a little doubt does not draw a stationary source off.
INLINE float moving_weight(float chance) { return squared(chance) / (squared(chance) + squared(1.0f - chance)); }

// 0 unless a source is heard, or has just been.
INLINE float presence_of(GLOBAL const Source *source) {
    return source->live && source->presence >= HEARD ? source->presence : 0.0f;
}

// A source's particles are six rows: x, y and z of their points, then of their velocities.
INLINE v3 load_particle(GLOBAL const float *rows, int index, int count) {
    return vector(rows[index], rows[count + index], rows[2 * count + index]);
}

INLINE void store_particle(GLOBAL float *rows, int index, int count, v3 value) {
    rows[index] = value.x;
    rows[count + index] = value.y;
    rows[2 * count + index] = value.z;
}

// Three standard normal values, from the table. Each `stream` reads its own part of it, and another in each frame.
INLINE v3 noise_for(GLOBAL const float *noise, int frame, int stream, int index) {
    int start = (frame % NOISE_ROWS * NOISE_FRAME_STRIDE + stream * NOISE_STREAM_STRIDE) % NOISE_ROWS;
    return load_vector(noise + 3 * ((start + index) % NOISE_ROWS));
}

// The variance that diffuse sound would give the map of the sound that no source explains. 0 if there is next to none.
INLINE float unexplained_variance(GLOBAL const float *unexplained, IN(Sizes) sizes) {
    float variance = 0.0f;
    for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) variance += unexplained[snapshot];
    return variance > sizes->searched_variance ? variance : 0.0f;
}
