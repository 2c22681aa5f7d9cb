// Turns each pair's cross-spectrum by a source's expected delay, and sums it over each band. All later work on that
// source needs only these sums. Their real parts, summed over the pairs, are how well each tile fits the source.
// A group takes one strip of bands for one source: for the known sources, or with `newborn` for the new one.
#include "core.h"

// A GPU has a group for each snapshot. A CPU takes them all in one, and so works out each pair's turns only once.
#define GROUP_SNAPSHOTS (LANES == 1 ? 1 : MOST_SNAPSHOTS + 2)

// Where a pair's channels lie among a bin's phases.
typedef struct { size_t first, second; } Ends;

INLINE Ends ends_of(GLOBAL const Pair *pair) {
    Ends ends = {(size_t)pair->first * COLUMNS, (size_t)pair->second * COLUMNS};
    return ends;
}

// The weighted sum of a pair's cross-spectrum over each band's bins. By Horner's scheme, each bin is turned by its
// distance from the band's first. `undelayed` becomes the real part of the same sum with no turns.
// Pairs follow no order that a CPU could foresee, so it is told what the next one will read.
INLINE cvec band_sum(GLOBAL const int *strip, GLOBAL const float *weights, Ends pair, Ends next, cvec bin_turn,
                     vec *undelayed, IN(Sizes) sizes) {
    cvec sum = complex_zero();
    vec plain = ZERO;
    strip += sizes->band_bins * phases_size(sizes);
    weights += sizes->bins;
    for (int bin = 0; bin < sizes->band_bins; bin++) {
        strip -= phases_size(sizes);
        weights -= sizes->bands;
        PREFETCH(strip + next.first);
        PREFETCH(strip + next.second);
        cvec cross = weighted(cross_spectrum(strip + pair.first, strip + pair.second), LOAD(weights));
        plain += cross.re;
        sum = turned_and_added(sum, bin_turn, cross);
    }
    *undelayed = CROSS_SCALE * plain;
    return weighted(sum, SPREAD(CROSS_SCALE));
}

KERNEL void steer(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(Source) sources,
                  IN(PairSteering) steerings, IN(int) phases, IN(float) weights, OUT(float) steered, OUT(float) fits,
                  int newborn) {
    DECLARE_PARTIAL;
    int bands = sizes->bands, parts = LANES == 1 ? sizes->snapshots : 1;
    int count = sizes->snapshots / parts, first = GROUP % parts, entries = newborn ? 1 : step->known;
    int entry = newborn ? step->known : GROUP / parts % entries, slot = step->slots[entry];
    if (!sources[slot].live) return;

    EACH_COLUMN(column) {
        int band = GROUP / parts / entries * COLUMNS + column, weighed = 0;
        vec weight[GROUP_SNAPSHOTS], squared_weight[GROUP_SNAPSHOTS];
        // For each snapshot its fit and its undelayed fit; then the pairs' variances, and a perfect fit.
        vec sums[2 * GROUP_SNAPSHOTS + 2];
        for (int i = 0; i < 2 * count + 2; i++) sums[i] = ZERO;
        for (int i = 0; i < count; i++) {
            sum_weights(weights + (first + i) * sizes->bins + band, weight + i, squared_weight + i, sizes);
            weighed |= (ANY(weight[i] > 0.0f) ? 1 : 0) << i;
        }
        vec turns_per_m = band_turns_per_m(band, sizes),
            squared_wavenumbers = TWO_PI * TWO_PI * turns_per_m * turns_per_m;
        vec first_turns_per_m = turns_per_m - 0.5f * (sizes->band_bins - 1) * sizes->turns_per_m;
        float first_time_s = (first - 0.5f * (sizes->audio_snapshots - 1)) * sizes->hop_s;
        size_t phases_apart = sizes->band_bins * phases_size(sizes), weights_apart = sizes->bins;
        GLOBAL const int *strip = phases + phase_index(band, 0, first, sizes);
        GLOBAL const float *own_weights = weights + first * weights_apart + band;

        EACH_ROW(pair, weighed ? sizes->pair_count : 0) {
            GLOBAL const PairSteering *steering = steerings + slot * sizes->pair_count + pair;
            GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * bands + band;
            vec trust = LOAD(planes + TRUST * bands) * steering->hearing, diffuse = LOAD(planes + DIFFUSE * bands);
            cvec bin_turn = complex_of(SPREAD(steering->bin_cosine), SPREAD(steering->bin_sine));
            cvec to_centre = complex_of(SPREAD(steering->centre_cosine), SPREAD(steering->centre_sine));

            // A moving source's delay changes from one snapshot to the next.
            cvec turn = weighted(
                phasor(first_turns_per_m * steering->delay + turns_per_m * (steering->delay_rate * first_time_s)),
                trust);
            cvec onward = phasor(turns_per_m * (steering->delay_rate * sizes->hop_s));
            // Where the delay is uncertain, the high bands say nothing, and are damped.
            vec damping = 1.0f / (1.0f + 0.25f * steering->delay_variance * squared_wavenumbers);
            damping *= damping;
            cvec expected = weighted(phasor(turns_per_m * steering->offset), damping);
            sums[2 * count] += LOAD(planes + VARIANCE * bands) * steering->hearing * damping * damping;
            sums[2 * count + 1] += trust * damping * (1.0f - DIFFUSE_SHARE * diffuse * diffuse);

            Ends ends = ends_of(pairs + pair), next_ends = ends_of(pairs + SMALLER(pair + 1, sizes->pair_count - 1));
            GLOBAL float *own = steered + steered_index(entry, band, pair, sizes);
            for (int i = 0; i < count; i++, turn = times(turn, onward)) {
                if (!(weighed >> i & 1)) continue;
                vec undelayed, usual = first + i < sizes->audio_snapshots ? DIFFUSE_SHARE * diffuse * weight[i] : ZERO;
                cvec sum = band_sum(strip + i * phases_apart, own_weights + i * weights_apart, ends, next_ends,
                                    bin_turn, &undelayed, sizes);
                sum = times(minus(sum, weighted(to_centre, usual)), turn);
                store_bin(own + (first + i) * STRIP, COLUMNS, sum);
                sums[2 * i] += times(sum, expected).re;
                sums[2 * i + 1] += trust * (undelayed - usual);
            }
        }
        sum_over_rows(sums, 2 * count + 2, partial);
        for (int i = 0; i < count && ROW == 0; i++) {
            GLOBAL float *planes = fits + fits_index(entry, EXPECTED, first + i, sizes) + band;
            STORE(planes + FIT * bands, sums[2 * i]);
            STORE(planes + FIT_VARIANCE * bands, sums[2 * count] * squared_weight[i]);
            STORE(planes + PERFECT_FIT * bands, sums[2 * count + 1] * weight[i]);
            STORE(planes + UNDELAYED_FIT * bands, sums[2 * i + 1]);
        }
    }
}
