// Fits each band's plain cross-spectra as a sum of some sources' and of diffuse sound's, which gives each source's
// direct power. A group takes one strip of bands, for the sources that are most present and for one other.
#include "core.h"

// The unknowns are the power of diffuse sound, and then the sources'. The normal equations are a lower triangle of
// their overlaps, followed by each one's beam.
#define UNKNOWNS (FITTED_SOURCES + 1)
#define OVERLAP(row, column) ((row) * ((row) + 1) / 2 + (column))
#define BEAM(row) OVERLAP(UNKNOWNS, row)
#define EQUATION_SUMS BEAM(UNKNOWNS)
#define EACH_UNKNOWN(unknown, first, end) UNROLL for (int unknown = first; unknown < (end); unknown++)

// The entry whose source has that rank among those that are present, or -1.
INLINE int entry_ranked(int rank, IN(Step) step, IN(Source) sources) {
    for (int entry = 0; entry <= step->known; entry++) {
        float presence = presence_of(sources + step->slots[entry]);
        int before = 0;
        for (int other = 0; other <= step->known; other++) {
            float of_other = presence_of(sources + step->slots[other]);
            before += of_other > presence || (of_other == presence && other < entry);
        }
        if (presence > 0.0f && before == rank) return entry;
    }
    return -1;
}

// Adds one pair in one vec of bins, whose spectra begin at `strip`.
INLINE void add_bins(vec *sums, const cvec *turns, GLOBAL const float *strip, GLOBAL const Pair *pair, vec in_band,
                     IN(Sizes) sizes) {
    cvec cross = complex_zero();
    vec first_power = ZERO, second_power = ZERO;
    UNROLL_SIZED for (int snapshot = 0; snapshot < sizes->audio_snapshots; snapshot++) {
        GLOBAL const float *values = strip + snapshot * sizes->band_bins * strip_size(sizes);
        cvec first = load_bin(values + pair->first * STRIP, COLUMNS);
        cvec second = load_bin(values + pair->second * STRIP, COLUMNS);
        cross = plus(cross, times_conjugate(first, second));
        first_power += power_of(first);
        second_power += power_of(second);
    }
    cross = weighted(cross, in_band);
    vec power = SMALLER(first_power, second_power) * in_band;
    EACH_UNKNOWN(row, 0, UNKNOWNS) {
        sums[BEAM(row)] += times(turns[row], cross).re;
        cvec modelled = weighted(turns[row], power);
        EACH_UNKNOWN(column, 0, row + 1) sums[OVERLAP(row, column)] += times_conjugate(modelled, turns[column]).re;
    }
}

// By Gaussian elimination. Each beam becomes its unknown.
INLINE void solve(vec *sums) {
    vec scale = 1.0f / (sums[OVERLAP(1, 1)] + 1e-30f);
    UNROLL for (int i = 0; i < BEAM(0); i++) sums[i] *= scale;
    EACH_UNKNOWN(row, 0, UNKNOWNS) sums[OVERLAP(row, row)] += FIT_LOADING;
    EACH_UNKNOWN(pivot, 0, UNKNOWNS) EACH_UNKNOWN(row, pivot + 1, UNKNOWNS) {
        vec factor = sums[OVERLAP(row, pivot)] / sums[OVERLAP(pivot, pivot)];
        sums[BEAM(row)] -= factor * sums[BEAM(pivot)];
        EACH_UNKNOWN(column, pivot + 1, row + 1) sums[OVERLAP(row, column)] -= factor * sums[OVERLAP(column, pivot)];
    }
    UNROLL for (int row = UNKNOWNS - 1; row > 0; row--) {
        EACH_UNKNOWN(later, row + 1, UNKNOWNS) sums[BEAM(row)] -= sums[OVERLAP(later, row)] * sums[BEAM(later)];
        sums[BEAM(row)] /= sums[OVERLAP(row, row)];
    }
}

KERNEL void fit_powers(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(float) emphasis,
                       IN(Source) sources, IN(PairSteering) steerings, IN(float) spectra, OUT(float) direct_powers) {
    DECLARE_PARTIAL;
    SHARED int entries[FITTED_SOURCES];
    int strips = sizes->bands / COLUMNS, strip = GROUP % strips, further = GROUP / strips;
    EACH(rank, FITTED_SOURCES)
        entries[rank] = entry_ranked(rank + further * (rank == FITTED_SOURCES - 1), step, sources);
    BARRIER;
    int is_needed = entries[further ? FITTED_SOURCES - 1 : 1] >= 0;
    int stride = (sizes->pair_count + FITTED_PAIRS - 1) / FITTED_PAIRS;

    float totals[FITTED_SOURCES] = {0.0f};
    EACH_COLUMN(column) {
        int band = strip * COLUMNS + column;
        vec sums[EQUATION_SUMS];
        vec first_turns_per_m = (LANE_INDEX + (float)band) * (sizes->band_bins * sizes->turns_per_m);
        UNROLL for (int i = 0; i < EQUATION_SUMS; i++) sums[i] = ZERO;
        IN_FLIGHT(1) EACH_ROW(chosen, is_needed ? (sizes->pair_count + stride - 1) / stride : 0) {
            int pair = chosen * stride;
            cvec turns[UNKNOWNS], onward[UNKNOWNS];
            turns[0] = complex_of(LOAD(pair_weights + (pair * PAIR_PLANES + DIFFUSE) * sizes->bands + band), ZERO);
            EACH_UNKNOWN(row, 1, UNKNOWNS) {
                int entry = entries[row - 1];
                GLOBAL const PairSteering *own = steerings + step->slots[LARGER(entry, 0)] * sizes->pair_count + pair;
                turns[row] = weighted(phasor(first_turns_per_m * own->delay), SPREAD(entry >= 0 ? 1.0f : 0.0f));
                onward[row] = complex_of(SPREAD(own->bin_cosine), SPREAD(own->bin_sine));
            }
            IN_FLIGHT(2) for (int bin = 0; bin < sizes->band_bins; bin++) {
                vec in_band = LOAD(emphasis + bin * sizes->bands + band) > 0.0f ? SPREAD(1.0f) : ZERO;
                add_bins(sums, turns, spectra + spectrum_index(band, bin, 0, sizes), pairs + pair, in_band, sizes);
                EACH_UNKNOWN(row, 1, UNKNOWNS) turns[row] = times(turns[row], onward[row]);
            }
        }
        sum_over_rows(sums, EQUATION_SUMS, partial);
        solve(sums);
        EACH_UNKNOWN(row, 1, UNKNOWNS) totals[row - 1] += ROW ? 0.0f : sum_lanes(at_least(sums[BEAM(row)], 0.0f));
    }
    sum_over_team(totals, FITTED_SOURCES, COLUMN_THREADS, partial);
    UNROLL for (int rank = 0; rank < FITTED_SOURCES; rank++) {
        int is_own = entries[rank] >= 0 && (!further || rank == FITTED_SOURCES - 1);
        if (THREAD == 0 && is_needed && is_own) direct_powers[entries[rank] * strips + strip] = totals[rank];
    }
}
