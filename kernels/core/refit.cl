// Weighs a source's particles by their responses, and fits each tile again where they find the source, with each pair
// at its own best delay. A group takes a strip of bands of one source.
// Every group weighs the particles, and the first keeps the result.
#include "core.h"
#include "lags.h"

KERNEL void refit(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights,
                  IN(float) band_totals, IN(Steering) steerings, IN(float) particles, IN(float) responses,
                  IN(float) windows, IN(float) steered, IN(float) tiles, IN(float) shares, OUT(Source) sources,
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

    // What diffuse sound would give the response: its variance, and what chance gains by the pairs' slack.
    vec variances = ZERO;
    for (int snapshot = 0; snapshot < snapshots; snapshot++) {
        EACH_VEC(band, bands) {
            vec share = LOAD(shares + snapshot * bands + band);
            vec squared_weight = LOAD(tiles + (snapshot * TILE_PLANES + SQUARED_WEIGHT) * bands + band);
            variances += share * share * squared_weight * LOAD(band_totals + TOTAL_VARIANCE * bands + band);
        }
    }
    float totals[2] = {sum_lanes(variances), 0.0f}, highest = -1e30f, unused = 0.0f;
    EACH(pair, pair_count) totals[1] += steerings[pair].chance;
    EACH(index, count) highest = LARGER(highest, responses[index]);
    sum_over_group(totals, 2, partial);
    highest = highest_of_group(highest, &unused, partial);
    float variance = totals[0] + sizes->least_variance, chance = totals[1];

    // A loud source's reflections move its peak by more than noise would, so a high response is trusted less.
    float sharpness = SHARPNESS * rsqrt(variance + squared(highest / TRUSTED_SCORE));
    float sums[4] = {0.0f}, walking = source->walking_prior;
    EACH(index, count) {
        float prior = index ? walking / (count - 1) : 1.0f - walking;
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
        source->significance = highest * rsqrt(variance);
    }

    EACH(pair, pair_count) {
        float delay = delay_of(pairs + pair, found, region->far) - steerings[pair].delay;
        int best =
            highest_near(windows + window_index(entry, FRAME_WINDOW, pair, sizes), delay, pairs[pair].slack, sizes);
        offsets[pair] = pairs[pair].slack ? (best - sizes->lags / 2) * sizes->lag_m : delay;
    }
    BARRIER;

    EACH_COLUMN(column) {
        int band = GROUP % strips * COLUMNS + column;
        vec turns_per_m = band_turns_per_m(band, sizes), weight = ZERO;
        // A sum for each snapshot, then those of the pairs' variances and of a perfect fit.
        vec fit[MOST_SNAPSHOTS + 4];
        for (int i = 0; i < snapshots + 2; i++) fit[i] = ZERO;
        for (int snapshot = 0; snapshot < snapshots; snapshot++)
            weight += LOAD(tiles + (snapshot * TILE_PLANES + WEIGHT) * bands + band);
        int weighed_pairs = ANY(weight > 0.0f) ? pair_count : 0;
        EACH_ROW(pair, weighed_pairs) {
            cvec turn = phasor(turns_per_m * offsets[pair]);
            for (int snapshot = 0; snapshot < snapshots; snapshot++)
                fit[snapshot] +=
                    times(load_bin(steered + steered_index(entry, snapshot, pair, sizes) + band, bands), turn).re;
            GLOBAL const float *planes = pair_weights + pair * PAIR_PLANES * bands + band;
            vec diffuse = LOAD(planes + DIFFUSE * bands);
            fit[snapshots] += LOAD(planes + VARIANCE * bands) * steerings[pair].hearing;
            fit[snapshots + 1] +=
                LOAD(planes + TRUST * bands) * steerings[pair].hearing * (1.0f - DIFFUSE_SHARE * diffuse * diffuse);
        }
        sum_over_rows(fit, snapshots + 2, partial);

        for (int snapshot = 0; snapshot < snapshots && ROW == 0; snapshot++) {
            vec tile_weight = LOAD(tiles + (snapshot * TILE_PLANES + WEIGHT) * bands + band);
            vec squared_weight = LOAD(tiles + (snapshot * TILE_PLANES + SQUARED_WEIGHT) * bands + band);
            // Each tile gives back its part of what chance gained.
            vec part = LOAD(shares + snapshot * bands + band) * squared_weight *
                       LOAD(band_totals + TOTAL_VARIANCE * bands + band);
            GLOBAL float *planes = fits + fits_index(entry, FOUND, snapshot, sizes) + band;
            STORE(planes + FIT * bands, tile_weight > 0.0f ? fit[snapshot] - part * (chance / variance) : ZERO);
            STORE(planes + FIT_VARIANCE * bands, fit[snapshots] * squared_weight);
            STORE(planes + PERFECT_FIT * bands, fit[snapshots + 1] * tile_weight);
        }
    }
}
