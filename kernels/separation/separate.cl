// Shares each new bin among the voices, learns from their shares, and filters out each voice that is wanted.
// A group takes one strip of bins through all frames of a batch, so that its matrices stay in a CPU's cache. A GPU's
// rows of threads share out the voices. A frame's first voice is the background.
#include "separation.h"
#include "hermitian.h"
#include "phasor.h"

// A vec of bins' own parts of the arrays, in which each vec lies COLUMNS floats after the one before.
typedef struct {
    int bin;
    GLOBAL const float *diffuse;  // a matrix
    GLOBAL float *shapes;         // a matrix for each place, of the unit vectors that its voice has had
    GLOBAL float *counts;         // of those vectors, for each place
    GLOBAL float *covariances;    // a matrix for each place; the background's is that of all sound
    GLOBAL float *masks;          // (places, ring_length)
    GLOBAL float *likenesses;     // (a frame's voices, hops, the logarithm or the squared distance)
} Strip;

// A frame's new snapshots, scaled to unit length; and their lengths, which are 0 for silence.
typedef struct { cvec units[MOST_HOPS * SIDE]; vec lengths[MOST_HOPS]; int first; } Snapshots;

INLINE void load_snapshots(Snapshots *heard, GLOBAL const float *ring, int bin, IN(Sizes) sizes) {
    for (int hop = 0; hop < sizes->hops; hop++) {
        GLOBAL const float *stored = ring + ring_index(bin, heard->first + hop, 0, sizes);
        vec power = ZERO;
        EACH_OF(mic, 0, SIDE) power += power_of(load_bin(stored + mic * 2 * COLUMNS, COLUMNS));
        vec scale = inverse_root(power + 1e-30f);
        EACH_OF(mic, 0, SIDE)
            heard->units[hop * SIDE + mic] = weighted(load_bin(stored + mic * 2 * COLUMNS, COLUMNS), scale);
        heard->lengths[hop] = power * scale;
    }
}

INLINE GLOBAL float *likeness_of(const Strip *strip, int entry, int hop, IN(Sizes) sizes) {
    return strip->likenesses + (entry * sizes->hops + hop) * 2 * COLUMNS;
}

INLINE GLOBAL float *mask_of(const Strip *strip, int place, int snapshot, IN(Sizes) sizes) {
    return strip->masks + (place * sizes->ring_length + snapshot % sizes->ring_length) * COLUMNS;
}

// How like a voice each new bin is: the complex angular central Gaussian of Ito, Araki and Nakatani. Its shape is what
// the voice has gathered, plus a prior from where its track is.
INLINE void resemble(const Strip *strip, const Snapshots *heard, GLOBAL const Voiced *voice, int entry,
                     IN(Sizes) sizes) {
    GLOBAL const float *gathered = strip->shapes + voice->place * SQUARE * COLUMNS;
    vec scale = 1.0f / (voice->known * LOAD(strip->counts + voice->place * COLUMNS) + PRIOR);
    vec turns_per_m = sizes->turns_per_m * (LANE_INDEX + (float)strip->bin);
    vec of_diffuse = (entry ? 1.0f - DIRECT : 1.0f) * PRIOR * scale;
    cvec wave[SIDE], shape[TRIANGLE];
    EACH_OF(mic, 0, SIDE)
        wave[mic] = entry ? weighted(phasor(-voice->paths[mic] * turns_per_m), SPREAD(voice->amplitudes[mic]))
                          : complex_zero();
    EACH_ENTRY(row, column) {
        cvec sum = weighted(load_entry(gathered, row, column), voice->known * scale);
        sum.re += of_diffuse * load_entry(strip->diffuse, row, column).re;
        shape[AT(row, column)] = turned_and_added(weighted(wave[row], PRIOR * scale), conjugated(wave[column]), sum);
    }
    factorise(shape, LOADING / sizes->mics);

    vec pivots = SPREAD(1.0f);
    EACH_OF(mic, 0, SIDE) pivots *= shape[AT(mic, mic)].re;
    vec for_any_hop = TEMPER * 2.0f * log(pivots) + voice->log_prior;
    for (int hop = 0; hop < sizes->hops; hop++) {
        vec distance = squared_distance_under(shape, heard->units + hop * SIDE) + 1e-9f;
        vec logarithm = for_any_hop - TEMPER * sizes->mics * log(distance);
        store_bin(likeness_of(strip, entry, hop, sizes), COLUMNS, complex_of(logarithm, distance));
    }
}

// For each hop, the logarithm of the sum of all voices' likenesses.
INLINE void sum_likenesses(vec *sums, const Strip *strip, int voice_count, IN(Sizes) sizes) {
    for (int hop = 0; hop < sizes->hops; hop++) {
        vec highest = SPREAD(-1e30f), sum = ZERO;
        for (int entry = 0; entry < voice_count; entry++) {
            vec own = LOAD(likeness_of(strip, entry, hop, sizes));
            highest = LARGER(own, highest);
        }
        for (int entry = 0; entry < voice_count; entry++)
            sum += exp(LOAD(likeness_of(strip, entry, hop, sizes)) - highest);
        sums[hop] = highest + log(sum);
    }
}

// A voice's share of each new bin is its mask, and is added to its shape and its covariance.
INLINE void apportion(const Strip *strip, const Snapshots *heard, const vec *sums, GLOBAL const Voiced *voice,
                      int entry, float fade, IN(Sizes) sizes) {
    int place = voice->place;
    float kept = fade * voice->known;
    for (int snapshot = 0; snapshot < sizes->ring_length && !voice->known; snapshot++)
        STORE(mask_of(strip, place, snapshot, sizes), SPREAD(0.5f));
    vec weights[2][MOST_HOPS], count = kept * LOAD(strip->counts + place * COLUMNS);
    for (int hop = 0; hop < sizes->hops; hop++) {
        cvec likeness = load_bin(likeness_of(strip, entry, hop, sizes), COLUMNS);
        vec length = heard->lengths[hop], share = length > 0.0f ? exp(likeness.re - sums[hop]) : ZERO;
        weights[0][hop] = share * (float)sizes->mics / likeness.im;
        weights[1][hop] = entry ? share * length : length;
        count += share;
        if (entry) STORE(mask_of(strip, place, heard->first + hop, sizes), share);
    }
    STORE(strip->counts + place * COLUMNS, count);
    _Pragma("nounroll") for (int kind = 0; kind < 2; kind++) {
        GLOBAL float *matrix = (kind ? strip->covariances : strip->shapes) + place * SQUARE * COLUMNS;
        accumulate(matrix, kept, heard->units, weights[kind], sizes->hops);
    }
}

// Souden's MVDR filter for a voice against all else, as its reference microphone hears it.
INLINE void find_filter(cvec *filter, const Strip *strip, GLOBAL const Voiced *voice, IN(Sizes) sizes) {
    GLOBAL const float *all = strip->covariances, *own = all + voice->place * SQUARE * COLUMNS;
    vec power = SPREAD(1e-30f);
    EACH_OF(mic, 0, SIDE) power += load_entry(all, mic, mic).re;
    vec scale = 1.0f / power, trace = ZERO;
    cvec rest[TRIANGLE];
    EACH_ENTRY(row, column)
        rest[AT(row, column)] =
            weighted(minus(load_entry(all, row, column), load_entry(own, row, column)), scale);
    factorise(rest, LOADING / sizes->mics);
    invert(rest);
    EACH_ENTRY(row, column)
        trace += (row == column ? 1.0f : 2.0f) *
                 times_conjugate(rest[AT(row, column)], load_entry(own, row, column)).re;
    scale /= at_least(trace * scale + 1e-9f, 1e-9f);

    EACH_OF(mic, 0, SIDE) filter[mic] = complex_zero();
    EACH_OF(k, 0, SIDE) {
        int reference = voice->reference;
        cvec towards = load_entry(own, LARGER(k, reference), SMALLER(k, reference));
        towards = complex_of(towards.re * scale, towards.im * (k < reference ? -scale : scale));
        EACH_OF(mic, 0, SIDE) filter[mic] = turned_and_added(entry_of(rest, mic, k), towards, filter[mic]);
    }
}

// The wanted snapshots, through that filter and a mild mask, go to the voice's rows. `analyse` took each snapshot's
// first sample off, and that has landed in the first two bins.
INLINE void extract(const Strip *strip, GLOBAL const Voiced *voice, GLOBAL const float *ring,
                    GLOBAL float *rows, IN(Sizes) sizes) {
    int bins = 1 << sizes->bits;
    cvec filter[SIDE];
    find_filter(filter, strip, voice, sizes);
    for (int i = 0; i < voice->wanted; i++) {
        GLOBAL const float *stored = ring + ring_index(strip->bin, voice->first_wanted + i, 0, sizes);
        cvec sum = complex_zero();
        EACH_OF(mic, 0, SIDE)
            sum = turned_and_added(load_bin(stored + mic * 2 * COLUMNS, COLUMNS), conjugated(filter[mic]), sum);
        vec mask = at_least(LOAD(mask_of(strip, voice->place, voice->first_wanted + i, sizes)), LEAST_MASK);
        mask = LANE_INDEX + (float)strip->bin < 2.0f ? ZERO : mask * inverse_root(mask);
        store_bin(rows + (size_t)(voice->first_row + i) * 2 * bins + strip->bin, bins, weighted(sum, mask));
    }
}

INLINE void separate_strip(const Strip *strip, IN(Sizes) sizes, IN(Batch) batch, IN(Voiced) voices,
                           IN(float) ring, GLOBAL float *rows) {
    for (int frame = 0; frame < batch->frames; frame++) {
        int count = batch->voice_counts[frame];
        Snapshots heard;
        heard.first = batch->first_snapshot + frame * sizes->hops;
        load_snapshots(&heard, ring, strip->bin, sizes);
        EACH_ROW(entry, count) resemble(strip, &heard, voices + entry, entry, sizes);
        BARRIER;
        vec sums[MOST_HOPS];
        sum_likenesses(sums, strip, count, sizes);
        EACH_ROW(entry, count) apportion(strip, &heard, sums, voices + entry, entry, batch->fades[frame], sizes);
        BARRIER;
        EACH_ROW(entry, count) if (voices[entry].wanted) extract(strip, voices + entry, ring, rows, sizes);
        voices += sizes->streams * sizes->places;
    }
}

KERNEL void separate(IN(Sizes) sizes, IN(Batch) batch, IN(Voiced) voices, IN(float) diffuse, IN(float) ring,
                     OUT(float) scratch, OUT(float) shapes, OUT(float) counts, OUT(float) covariances, OUT(float) masks,
                     OUT(float) rows) {
    size_t places_before = (size_t)GROUP * sizes->places;
    EACH_COLUMN(column) {
        Strip strip;
        strip.bin = GROUP * COLUMNS + column;
        strip.diffuse = diffuse + GROUP * SQUARE * COLUMNS + column;
        strip.shapes = shapes + places_before * SQUARE * COLUMNS + column;
        strip.counts = counts + places_before * COLUMNS + column;
        strip.covariances = covariances + places_before * SQUARE * COLUMNS + column;
        strip.masks = masks + places_before * sizes->ring_length * COLUMNS + column;
        strip.likenesses = scratch + WORKER * sizes->places * sizes->hops * 2 * COLUMNS + column;
        separate_strip(&strip, sizes, batch, voices, ring, rows);
    }
}
