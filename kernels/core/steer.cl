// Turns each pair's cross-spectrum by a source's expected delay, and sums it over each band. All later work on that
// source needs only these sums. Their real parts, summed over the pairs, are how well each tile fits the source.
// A group takes one strip of bands for some of the known sources, or with `newborn` for the new one.
#include "core.h"
#include "packed.h"

// A CPU's group takes all snapshots of one source, and so works out each pair's turns only once. A GPU's takes one
// snapshot of GROUP_SOURCES, which share the work of loading the phases and multiplying them.
#define GROUP_SNAPSHOTS (LANES == 1 ? 1 : MOST_SNAPSHOTS + 2)
#define EACH_SOURCE(source) UNROLL for (int source = 0; source < GROUP_SOURCES; source++)

// A group's snapshots in a vec of bands. `weighed` has a bit for each that has any weight.
typedef struct { int band, first, count, weighed; vec weight[GROUP_SNAPSHOTS], squared_weight[GROUP_SNAPSHOTS]; } Tiles;

// A pair's weighted cross-spectrum in one snapshot, summed over each band: as each source turns it, and the real part
// with no turns.
typedef struct { cvec turned[GROUP_SOURCES]; vec undelayed; } BandSums;

// A source's sums over the pairs: of their variances, of a perfect fit, and each snapshot's fit and undelayed fit.
enum { VARIANCE_SUM, PERFECT_SUM, FIT_SUMS, SOURCE_SUMS = FIT_SUMS + 2 * GROUP_SNAPSHOTS };

INLINE void weigh_tiles(Tiles *tiles, int band, GLOBAL const float *weights, IN(Sizes) sizes) {
    tiles->band = band;
    tiles->weighed = 0;
    for (int i = 0; i < tiles->count; i++) {
        sum_weights(weights + i * sizes->bins + band, tiles->weight + i, tiles->squared_weight + i, sizes);
        tiles->weighed |= (ANY(tiles->weight[i] > 0.0f) ? 1 : 0) << i;
    }
}

// Where a pair's channels lie among a bin's phases.
typedef struct { Index first, second; } Ends;

INLINE Ends ends_of(GLOBAL const Pair *pair) {
    Ends ends = {(Index)pair->first * COLUMNS, (Index)pair->second * COLUMNS};
    return ends;
}

// By Horner's scheme, each bin is turned by its distance from the band's first.
// Pairs follow no order that a CPU could foresee, so it is told what the next one will read.
INLINE BandSums band_sums(GLOBAL const int *strip, GLOBAL const float *weights, Ends pair, Ends next,
                          const cvec *bin_turns, IN(Sizes) sizes) {
    BandSums sums;
    EACH_SOURCE(source) sums.turned[source] = complex_zero();
    sums.undelayed = ZERO;
    strip += sizes->band_bins * phases_size(sizes);
    weights += sizes->bins;
    IN_FLIGHT(16) for (int bin = 0; bin < sizes->band_bins; bin++) {
        strip -= phases_size(sizes);
        weights -= sizes->bands;
        PREFETCH(strip + next.first);
        PREFETCH(strip + next.second);
        vec weight = LOAD(weights);
        cvec cross = weighted(cross_spectrum(strip + pair.first, strip + pair.second, weight), weight);
        sums.undelayed += cross.re;
        EACH_SOURCE(source) sums.turned[source] = turned_and_added(sums.turned[source], bin_turns[source], cross);
    }
    return sums;
}

// Turns one source's sums of a pair the rest of the way, stores them from `steered`, and adds them to its `sums`.
INLINE void steer_bands(vec *sums, GLOBAL float *steered, const BandSums *bands, int source, const Tiles *tiles,
                        PairSteering steering, GLOBAL const float *planes, IN(Sizes) sizes) {
    vec trust = LOAD(planes + TRUST * sizes->bands) * steering.hearing, diffuse = LOAD(planes + DIFFUSE * sizes->bands);
    vec turns_per_m = band_turns_per_m(tiles->band, sizes);
    vec first_turns_per_m = turns_per_m - 0.5f * (sizes->band_bins - 1) * sizes->turns_per_m;
    cvec to_centre = complex_of(SPREAD(steering.centre_cosine), SPREAD(steering.centre_sine));

    // A moving source's delay changes from one snapshot to the next.
    float first_time_s = (tiles->first - 0.5f * (sizes->audio_snapshots - 1)) * sizes->hop_s;
    cvec turn = phasor(first_turns_per_m * steering.delay + turns_per_m * (steering.delay_rate * first_time_s));
    cvec onward = phasor(turns_per_m * (steering.delay_rate * sizes->hop_s));
    turn = weighted(turn, CROSS_SCALE * trust);
    // Where the delay is uncertain, the high bands say nothing, and are damped.
    vec damping = 1.0f / (1.0f + 0.25f * TWO_PI * TWO_PI * turns_per_m * turns_per_m * steering.delay_variance);
    damping *= damping;
    cvec expected = weighted(phasor(turns_per_m * steering.offset), damping);
    sums[VARIANCE_SUM] += LOAD(planes + VARIANCE * sizes->bands) * steering.hearing * damping * damping;
    sums[PERFECT_SUM] += trust * damping * (1.0f - DIFFUSE_SHARE * diffuse * diffuse);

    for (int i = 0; i < tiles->count; i++, turn = times(turn, onward)) {
        if (!(tiles->weighed >> i & 1)) continue;
        int is_audio = tiles->first + i < sizes->audio_snapshots;
        vec usual = is_audio ? DIFFUSE_SHARE / CROSS_SCALE * tiles->weight[i] * diffuse : ZERO;
        cvec sum = times(minus(bands[i].turned[source], weighted(to_centre, usual)), turn);
        store_bin(steered + (tiles->first + i) * STRIP, COLUMNS, sum);
        sums[FIT_SUMS + 2 * i] += times(sum, expected).re;
        sums[FIT_SUMS + 2 * i + 1] += CROSS_SCALE * trust * (bands[i].undelayed - usual);
    }
}

INLINE void store_fits(GLOBAL float *fits, int entry, const vec *sums, const Tiles *tiles, IN(Sizes) sizes) {
    for (int i = 0; i < tiles->count; i++) {
        GLOBAL float *planes = fits + fits_index(entry, EXPECTED, tiles->first + i, sizes) + tiles->band;
        STORE(planes + FIT * sizes->bands, sums[FIT_SUMS + 2 * i]);
        STORE(planes + FIT_VARIANCE * sizes->bands, sums[VARIANCE_SUM] * tiles->squared_weight[i]);
        STORE(planes + PERFECT_FIT * sizes->bands, sums[PERFECT_SUM] * tiles->weight[i]);
        STORE(planes + UNDELAYED_FIT * sizes->bands, sums[FIT_SUMS + 2 * i + 1]);
    }
}

KERNEL void steer(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(Source) sources,
                  IN(PairSteering) steerings, IN(int) phases, IN(float) weights, OUT(float) steered, OUT(float) fits,
                  int newborn) {
    DECLARE_PARTIAL;
    SHARED int listed[COLUMNS];
    int parts = LANES == 1 ? sizes->snapshots : 1, known = step->known;
    int sets = newborn ? 1 : (known + GROUP_SOURCES - 1) / GROUP_SOURCES;
    int first_entry = newborn ? known : GROUP / parts % sets * GROUP_SOURCES;
    int present = newborn ? 1 : SMALLER(GROUP_SOURCES, known - first_entry);
    if (newborn && !sources[step->slots[known]].live) return;
    int first_steerings[GROUP_SOURCES];
    EACH_SOURCE(source)
        first_steerings[source] = step->slots[first_entry + SMALLER(source, present - 1)] * sizes->pair_count;

    Tiles tiles;
    tiles.first = GROUP % parts;
    tiles.count = sizes->snapshots / parts;
    weights += tiles.first * sizes->bins;

    EACH_COLUMN(column) {
        vec sums[GROUP_SOURCES * SOURCE_SUMS];
        UNROLL for (int i = 0; i < GROUP_SOURCES * SOURCE_SUMS; i++) sums[i] = ZERO;
        int first_band = GROUP / parts / sets * COLUMNS;
        weigh_tiles(&tiles, first_band + column, weights, sizes);
        for (int source = 0; source < present && !tiles.weighed && ROW == 0; source++)
            store_fits(fits, first_entry + source, sums, &tiles, sizes);

        Packed packed = packed_columns(column, tiles.weighed != 0, listed, partial);
        if (THREADS > 1) weigh_tiles(&tiles, first_band + packed.column, weights, sizes);
        GLOBAL const int *strip = phases + phase_index(tiles.band, 0, tiles.first, sizes);
        IN_FLIGHT(1) EACH_PACKED_ROW(pair, sizes->pair_count, packed) {
            cvec bin_turns[GROUP_SOURCES];
            EACH_SOURCE(source) {
                GLOBAL const PairSteering *steering = steerings + first_steerings[source] + pair;
                bin_turns[source] = complex_of(SPREAD(steering->bin_cosine), SPREAD(steering->bin_sine));
            }
            Ends ends = ends_of(pairs + pair), next = ends_of(pairs + SMALLER(pair + 1, sizes->pair_count - 1));
            BandSums bands[GROUP_SNAPSHOTS];
            for (int i = 0; i < tiles.count; i++) {
                GLOBAL const int *snapshot = strip + i * sizes->band_bins * phases_size(sizes);
                GLOBAL const float *own_weights = weights + i * sizes->bins + tiles.band;
                if (tiles.weighed >> i & 1) bands[i] = band_sums(snapshot, own_weights, ends, next, bin_turns, sizes);
            }
            GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * sizes->bands + tiles.band;
            EACH_SOURCE(source) {
                if (source >= present) continue;
                GLOBAL float *own = steered + steered_index(first_entry + source, tiles.band, pair, sizes);
                PairSteering steering = steerings[first_steerings[source] + pair];
                steer_bands(sums + source * SOURCE_SUMS, own, bands, source, &tiles, steering, planes, sizes);
            }
        }
        sum_over_packed_rows(sums, GROUP_SOURCES * SOURCE_SUMS, packed, partial);
        EACH_SOURCE(source)
            if (source < present && packed.is_busy && packed.row == 0)
                store_fits(fits, first_entry + source, sums + source * SOURCE_SUMS, &tiles, sizes);
    }
}
