// Weighs a source's particles by their responses, and fits each tile again where they find the source, with each pair
// at its own best delay. A group takes a strip of bands of one source.
// Every group weighs the particles, and the first keeps the result.
#include "core.h"
#include "lags.h"

// Sums over the tiles that a source may claim. `variance` is what diffuse sound would give its response, and `unsure`
// is the same with steady snapshots counted as the means that they are. Both have a floor, which `bare_variance` has
// not. `perfect` is the highest possible response.
typedef struct { float bare_variance, variance, unsure, perfect, chance; } Totals;

INLINE Totals totals_of(GLOBAL const float *shares, GLOBAL const float *tiles, GLOBAL const float *band_totals,
                        GLOBAL const PairSteering *steerings, IN(Sizes) sizes, LOCAL float *partial) {
    int bands = sizes->bands;
    vec variance = ZERO, unsure = ZERO, perfect = ZERO;
    UNROLL_SIZED for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        EACH_VEC(band, bands) {
            GLOBAL const float *planes = tiles + snapshot * TILE_PLANES * bands + band;
            vec share = LOAD(shares + snapshot * bands + band);
            vec own = share * share * LOAD(planes + SQUARED_WEIGHT * bands) *
                      LOAD(band_totals + TOTAL_VARIANCE * bands + band);
            variance += own;
            unsure += (snapshot < sizes->audio_snapshots ? 1.0f : STEADY_SURE) * own;
            perfect += share * LOAD(planes + WEIGHT * bands) * LOAD(band_totals + TOTAL_TRUST * bands + band);
        }
    }
    float sums[4] = {sum_lanes(variance), sum_lanes(unsure), sum_lanes(perfect), 0.0f};
    EACH(pair, sizes->pair_count) sums[3] += steerings[pair].chance;
    sum_over_group(sums, 4, partial);
    float least = sizes->least_variance;
    Totals totals = {sums[0] + 1e-20f, sums[0] + least, sums[1] + STEADY_SURE * least, sums[2], sums[3]};
    return totals;
}

// The log-likelihood that a unit of response is worth. A loud source's reflections move its peak by more than noise
// would, so a high response is trusted less; but one near the highest possible has few reflections.
INLINE float sharpness_of(Totals totals, float highest) {
    float coherence = bounded(highest / (totals.perfect + 1e-9f), 0.0f, 1.0f);
    float incoherence = SMALLER(1.0f + PHASE_FLOOR - squared(coherence), 1.0f);
    return SHARPNESS * rsqrt(totals.unsure + squared(highest / TRUSTED_SCORE)) / incoherence;
}

KERNEL void refit(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights,
                  IN(float) band_totals, IN(PairSteering) steerings, IN(float) particles, IN(float) responses,
                  IN(float) gccs, IN(float) steered, IN(float) tiles, IN(float) shares, OUT(Source) sources,
                  OUT(float) posteriors, OUT(float) fits) {
    DECLARE_PARTIAL;
    SHARED float offsets[MOST_PAIRS];
    int bands = sizes->bands, strips = bands / COLUMNS, snapshots = sizes->snapshots, count = sizes->particles;
    int entry = GROUP / strips, slot = step->slots[entry], keeps = GROUP % strips == 0, pair_count = sizes->pair_count;
    GLOBAL Source *source = sources + slot;
    if (!source->live) return;
    steerings += slot * pair_count;
    particles += slot * 6 * count;
    responses += entry * count;
    shares += entry * snapshots * bands;

    Totals totals = totals_of(shares, tiles, band_totals, steerings, sizes, partial);
    float highest = -1e30f, unused = 0.0f;
    EACH(index, count) highest = LARGER(highest, responses[index]);
    highest = highest_of_group(highest, &unused, partial);
    // Widening gains much from a narrow band's own neighbouring peaks, and chance can gain only so much.
    float variance = totals.variance, chance = SMALLER(totals.chance, sqrt(variance * pair_count));

    float sums[4] = {0.0f}, moving = source->moving_prior, sharpness = sharpness_of(totals, highest);
    IN_LANES EACH(index, count) {
        float prior = index ? moving / (count - 1) : 1.0f - moving;
        float weight = prior * exp(sharpness * (responses[index] - highest));
        if (keeps) posteriors[entry * count + index] = weight;
        sums[0] += weight;
        add_vector(sums + 1, load_particle(particles, index, count), weight);
    }
    sum_over_group(sums, 4, partial);
    v3 found = confined(region, mean_of(sums));
    EACH(index, keeps ? count : 0) posteriors[entry * count + index] /= sums[0];
    if (keeps && THREAD == 0) {
        source->found = found;
        source->significance = (highest + totals.chance - chance) * rsqrt(variance);
    }

    EACH(pair, pair_count) {
        float delay = delay_of(pairs + pair, found, region->far) - steerings[pair].delay;
        int best =
            highest_near(gccs + gcc_index(entry, FRAME_GCC, pair, sizes), delay, pairs[pair].slack, sizes);
        offsets[pair] = pairs[pair].slack ? (best - sizes->lags / 2) * sizes->lag_m : delay;
    }
    BARRIER;

    EACH_COLUMN(column) {
        int band = GROUP % strips * COLUMNS + column;
        vec turns_per_m = band_turns_per_m(band, sizes), weight = ZERO;
        // A sum for each snapshot, then those of the pairs' variances and of a perfect fit.
        vec fit[MOST_SNAPSHOTS + 4];
        UNROLL_SIZED for (int i = 0; i < snapshots + 2; i++) fit[i] = ZERO;
        GLOBAL const float *tile_weights = tiles + WEIGHT * bands + band;
        UNROLL_SIZED for (int snapshot = 0; snapshot < snapshots; snapshot++)
            weight += LOAD(tile_weights + snapshot * TILE_PLANES * bands);
        if (ANY(weight > 0.0f)) IN_FLIGHT(2) EACH_ROW(pair, pair_count) {
            cvec turn = phasor(turns_per_m * offsets[pair]);
            GLOBAL const float *own = steered + steered_index(entry, band, pair, sizes);
            UNROLL_SIZED for (int snapshot = 0; snapshot < snapshots; snapshot++) {
                vec tile_weight = LOAD(tile_weights + snapshot * TILE_PLANES * bands);
                fit[snapshot] += times(load_steered(own, snapshot, tile_weight, 2, sizes), turn).re;
            }
            GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * bands + band;
            vec diffuse = LOAD(planes + DIFFUSE * bands);
            fit[snapshots] += LOAD(planes + VARIANCE * bands) * steerings[pair].hearing;
            fit[snapshots + 1] +=
                LOAD(planes + TRUST * bands) * steerings[pair].hearing * (1.0f - DIFFUSE_SHARE * diffuse * diffuse);
        }
        sum_over_rows(fit, snapshots + 2, partial);

        if (ROW == 0) UNROLL_SIZED for (int snapshot = 0; snapshot < snapshots; snapshot++) {
            vec tile_weight = LOAD(tile_weights + snapshot * TILE_PLANES * bands);
            vec squared_weight = LOAD(tiles + (snapshot * TILE_PLANES + SQUARED_WEIGHT) * bands + band);
            // Each tile gives back its part of what chance gained.
            vec part = LOAD(shares + snapshot * bands + band) * squared_weight *
                       LOAD(band_totals + TOTAL_VARIANCE * bands + band);
            GLOBAL float *planes = fits + fits_index(entry, FOUND, snapshot, sizes) + band;
            vec given_back = part * (chance / totals.bare_variance);
            STORE(planes + FIT * bands, tile_weight > 0.0f ? fit[snapshot] - given_back : ZERO);
            STORE(planes + FIT_VARIANCE * bands, fit[snapshots] * squared_weight);
            STORE(planes + PERFECT_FIT * bands, fit[snapshots + 1] * tile_weight);
        }
    }
}
