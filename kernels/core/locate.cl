// Fits a point to the pairs' own peaks. A source has two groups. One fits this frame alone, which gives the detection.
// The other fits the pool, which gives the stationary mode; it then blends the two modes, and predicts the next frame.
#include "core.h"
#include "lags.h"
#include "fit.h"

// A fixed axis has no variance, and float32 may leave it below zero.
INLINE m3 made_positive(m3 covariance) {
    return added(covariance, identity(1.0f), 1e-10f + 1e-6f * (covariance.x.x + covariance.y.y + covariance.z.z));
}

// Keeps the detection, and the sums of the archive's products, of which each strip of bins has left a part.
INLINE void keep_detection(GLOBAL Source *source, Fitted fit, GLOBAL const float *products, IN(Sizes) sizes,
                           LOCAL float *partial) {
    float totals[PRODUCT_KINDS] = {0.0f};
    EACH(strip, sizes->bins / COLUMNS) add_vector(totals, load_vector(products + PRODUCT_KINDS * strip), 1.0f);
    sum_over_group(totals, PRODUCT_KINDS, partial);
    if (THREAD == 0) {
        source->imaginary_product = totals[IMAGINARY_PRODUCT];
        source->imaginary_variance = totals[SQUARED_PRODUCT] * HANN_OVERLAP * sizes->redundancy;
        source->real_product = totals[REAL_PRODUCT];
        source->detection = fit.point;
        source->detection_covariance = made_positive(fit.covariance);
        source->detection_coherence = fit.coherence;
    }
}

// A source has the share of the frame's power that it has of all direct sound, and so keeps its own echoes.
INLINE void follow_power(GLOBAL Source *sources, int entry, IN(float) direct_powers, IN(float) levels, IN(Step) step,
                         IN(Sizes) sizes, LOCAL float *partial) {
    int strips = sizes->bands / COLUMNS;
    float sums[3] = {0.0f};  // of its direct power, of all, and of the frame's power
    EACH(index, (step->known + 1) * strips) {
        float direct = direct_powers[index] + 1e-30f / strips;
        sums[0] += index / strips == entry ? direct : 0.0f;
        sums[1] += presence_of(sources + step->slots[index / strips]) > 0.0f ? direct : 0.0f;
    }
    EACH(index, sizes->audio_snapshots * channel_blocks(sizes)) sums[2] += levels[index] / sizes->audio_snapshots;
    sum_over_group(sums, 3, partial);
    if (THREAD == 0) {
        GLOBAL Source *source = sources + step->slots[entry];
        float power = LARGER(sums[0] / sums[1], LEAST_POWER_SHARE) * sums[2] * sizes->power_scale / step->live_channels;
        float renewed = (1.0f - sizes->level_kept) * heard_share(source->llr);
        source->power_weight += renewed * (1.0f - source->power_weight);
        source->power += (power - source->power) * ((renewed + 1e-20f) / (source->power_weight + 1e-20f));
    }
}

// Moves the particles, all but the stationary one, from their mean toward the detection.
INLINE void draw_particles(GLOBAL float *particles, GLOBAL const Source *source, Fitted fit, int count) {
    m3 cloud = source->moving_covariance;
    v3 miss = difference(fit.point, source->moving_point);
    v3 weighed_miss = apply(inverse(made_positive(added(cloud, fit.covariance, 1.0f))), miss);
    float unexplained = 1.0f - 3.0f / LARGER(inner(miss, weighed_miss), 3.0f);
    v3 shift = scaled(between(apply(cloud, weighed_miss), miss, unexplained), moving_weight(source->moving_chance));
    EACH(index, count - 1)
        store_particle(particles, index + 1, count, moved(load_particle(particles, index + 1, count), shift, 1.0f));
}

INLINE void blend_modes(GLOBAL Source *source, Fitted still, const Fitting *fitting, GLOBAL const float *cones) {
    GLOBAL const Region *region = fitting->region;
    float moves = moving_weight(source->moving_chance);
    v3 predicted = confined(region, between(still.point, source->next_point, moves));
    EACH(pair, fitting->sizes->pair_count) {
        GLOBAL PairSteering *steering = fitting->steerings + pair;
        steer_pair(steering, fitting->pairs + pair, predicted, scaled(source->next_velocity, moves),
                   multiple(source->next_covariance, moves), cones, region, fitting->sizes);
        float offset = steering->peak_delay - delay_of(fitting->pairs + pair, still.point, region->far);
        steering->offset = steering->peak_delay == NO_PEAK ? 0.0f : offset;
    }
    BARRIER;
    if (THREAD == 0) {
        v3 apart = difference(source->moving_point, still.point);
        m3 of_moving = added(source->moving_covariance, outer(apart, apart), 1.0f - moves);
        source->stationary_point = still.point;
        source->stationary_covariance = still.covariance;
        source->coherence = still.coherence;
        source->predicted = predicted;
        source->point = confined(region, moved(still.point, apart, moves));
        source->velocity = scaled(source->moving_velocity, moves);
        source->covariance = made_positive(added(still.covariance, of_moving, moves));
    }
}

KERNEL void locate(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) cones,
                   IN(float) band_totals, IN(float) tiles, IN(float) shares, IN(float) pooled_weights, IN(float) gccs,
                   IN(float) products, IN(float) direct_powers, IN(float) levels, OUT(Source) sources,
                   OUT(PairSteering) steerings, OUT(float) particles) {
    DECLARE_PARTIAL;
    SHARED int peaks[MOST_PAIRS];
    int entry = GROUP / 2, of_pool = GROUP % 2, slot = step->slots[entry], bands = sizes->bands;
    GLOBAL Source *source = sources + slot;
    if (!source->live || (!of_pool && source->llr <= 0.0f)) return;

    float band_sums[5] = {0.0f};
    EACH_VEC(band, bands) {
        Owned owned = of_pool ? load_pooled(pooled_weights + slot * POOLED_PLANES * bands + band, bands)
                              : owned_weights(tiles + band, shares + entry * sizes->snapshots * bands + band, sizes);
        add_bands(band_sums, owned, band, band_totals, sizes);
    }
    sum_over_group(band_sums, 5, partial);
    Fitting fitting = {sizes, region, pairs, gccs + gcc_index(entry, of_pool ? POOL_GCC : FRAME_GCC, 0, sizes),
                       steerings + slot * sizes->pair_count, peaks, partial, spectrum_from(band_sums, sizes), of_pool};

    Fitted fit;
    fit.point = source->found;
    if (of_pool) {
        fit.point = source->stationary_point;
        fit.covariance = source->stationary_covariance;
        fit.coherence = source->coherence;
    }
    if (source->pools) fit = fitted_from(&fitting, fit.point, step->error_share);
    particles += slot * 6 * sizes->particles;
    if (!of_pool) {
        if (!region->far) draw_particles(particles, source, fit, sizes->particles);
        keep_detection(source, fit, products + entry * (sizes->bins / COLUMNS) * PRODUCT_KINDS, sizes, partial);
        follow_power(sources, entry, direct_powers, levels, step, sizes, partial);
        return;
    }
    blend_modes(source, fit, &fitting, cones);
    if (THREAD == 0) store_particle(particles, 0, sizes->particles, fit.point);
}
