// Fits a point to the pairs' own peaks, by Gauss-Newton steps, with the errors of noise, of reflections and of the
// geometry. A source has two groups. One fits this frame alone, which gives the detection. The other fits the pool,
// which gives the seat; it then blends the seat with the walkers, and aims the source for the next frame.
#include "core.h"
#include "lags.h"

// What the weights say of a window: their sum, their mean squared wavenumber, and how many independent bins they span.
typedef struct { float weight, squared_wavenumber, breadth; } Spectrum;

INLINE void add_bands(float *sums, vec weight, vec peakiness, int band, GLOBAL const float *band_totals,
                      IN(Sizes) sizes) {
    vec wavenumbers = TWO_PI * band_turns_per_m(band, sizes), squares = wavenumbers * wavenumbers;
    vec trust = LOAD(band_totals + MEAN_TRUST * sizes->bands + band);
    // The sum of the squares of the bins' weights, had every frame the same few bins.
    vec energy = weight * peakiness * trust * trust;
    sums[0] += sum_lanes(weight * trust);
    sums[1] += sum_lanes(weight * trust * squares);
    sums[2] += sum_lanes(energy);
    sums[3] += sum_lanes(energy * squares * squares);
}

INLINE Spectrum spectrum_from(const float *sums) {
    Spectrum spectrum;
    spectrum.weight = sums[0] + 1e-6f;
    spectrum.squared_wavenumber = (sums[1] + 1e-6f) / spectrum.weight;
    spectrum.breadth =
        SMALLER(squared(sums[0]) / (sums[2] + 1e-9f), squared(sums[1]) / (sums[3] + 1e-9f)) / HANN_OVERLAP;
    return spectrum;
}

// Sound that says little of height is drawn toward the middle of a room, where people talk. `misfit` is the share of
// the allowed errors that the peaks show. The pull fades with the square of the variance that is then left.
INLINE float height_precision(m3 information, float misfit, GLOBAL const Region *region) {
    if (region->height_std <= 0.0f) return 0.0f;
    float doubt = misfit * inverse(information).z.z / squared(region->height_std);
    return misfit * SMALLER(doubt, 1.0f) / squared(region->height_std);
}

// A fixed axis has no variance, and float32 may leave it below zero.
INLINE m3 made_positive(m3 covariance) {
    return added(covariance, identity(1.0f), 1e-10f + 1e-6f * (covariance.x.x + covariance.y.y + covariance.z.z));
}

KERNEL void locate(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) cones,
                   IN(float) band_totals, IN(float) tiles, IN(float) shares, IN(float) pooled_weights,
                   IN(float) windows, OUT(Source) sources, OUT(Steering) steerings, OUT(float) particles) {
    DECLARE_PARTIAL;
    SHARED int peaks[MOST_PAIRS];
    int entry = GROUP / 2, of_pool = GROUP % 2, slot = step->slots[entry], far = region->far;
    int bands = sizes->bands, pair_count = sizes->pair_count;
    GLOBAL Source *source = sources + slot;
    if (!source->live || (!of_pool && source->gain <= 0.0f)) return;
    steerings += slot * pair_count;
    windows += window_index(entry, of_pool ? POOL_WINDOW : FRAME_WINDOW, 0, sizes);

    float band_sums[4] = {0.0f};
    EACH_VEC(band, bands) {
        GLOBAL const float *planes = pooled_weights + slot * POOLED_PLANES * bands + band;
        vec weight = of_pool ? LOAD(planes + POOLED_WEIGHT * bands) : ZERO;
        vec peakiness = of_pool ? LOAD(planes + POOLED_PEAKINESS * bands) : ZERO;
        for (int snapshot = 0; snapshot < (of_pool ? 0 : sizes->snapshots); snapshot++) {
            vec share = LOAD(shares + (entry * sizes->snapshots + snapshot) * bands + band);
            vec tile_weight = LOAD(tiles + (snapshot * TILE_PLANES + WEIGHT) * bands + band);
            weight += share * tile_weight;
            peakiness +=
                share * LOAD(tiles + (snapshot * TILE_PLANES + SQUARED_WEIGHT) * bands + band) / (tile_weight + 1e-9f);
        }
        add_bands(band_sums, weight, peakiness, band, band_totals, sizes);
    }
    sum_over_group(band_sums, 4, partial);
    Spectrum spectrum = spectrum_from(band_sums);
    // Reflections shift a bin's phase alike in every frame, so only more bins lessen this error, and not more time.
    float echo_variance =
        squared(ECHO_PHASE) * sizes->redundancy / (spectrum.breadth * spectrum.squared_wavenumber + 1e-6f);

    v3 point = of_pool ? source->seat : source->found;
    m3 vague = identity(1.0f / squared(region->extent)), covariance = of_pool ? source->seat_covariance : vague;
    float coherence = 0.0f, squared_lag = squared(sizes->lag_m);
    // Sound cannot show that the whole array hangs true. So a last pass gives the covariance, with the stated error.
    int steps = source->pools ? STEPS + (step->error_share < DOUBTED_SHARE) : 0;
    for (int count = 0; count < steps; count++) {
        float error_share = count < STEPS ? step->error_share : 1.0f;
        float means[3] = {0.0f};
        EACH(pair, pair_count) {
            GLOBAL const float *window = windows + pair * sizes->lags;
            float delay = delay_of(pairs + pair, point, far) - steerings[pair].pool_delay;
            int peak = peaks[pair] = highest_near(window, delay, pairs[pair].wide_slack, sizes);
            means[0] += window[peak] != 0.0f;  // a pair that does not hear the source has an empty window
            means[1] += window[peak];
            means[2] += 2.0f * window[peak] - window[peak - 1] - window[peak + 1];
        }
        sum_over_group(means, 3, partial);
        float height = LARGER(means[1] / (means[0] + 1e-9f), 1e-9f);
        float bend = LARGER(means[2] / (means[0] + 1e-9f), 0.2f * height * spectrum.squared_wavenumber * squared_lag);
        float farthest = sqrt(height / bend) + 0.5f;
        coherence = SMALLER(height / spectrum.weight, 1.0f);
        // The log-likelihood that a unit of correlation is worth, at this coherence.
        float worth = coherence / (1.0f + PHASE_FLOOR - squared(coherence)) / sizes->redundancy;

        // The normal equations. Beside the point, one more unknown stretches all delays: diffuse sound shortens those
        // of close pairs, and the speed of sound is not known exactly.
        float normal[13] = {0.0f}, stretch[5] = {0.0f}, squares[2] = {0.0f};
        m3 free = freedom(region, point);
        EACH(pair, pair_count) {
            GLOBAL const Pair *own = pairs + pair;
            GLOBAL const float *peak = windows + pair * sizes->lags + peaks[pair];
            float curvature = LARGER(2.0f * peak[0] - peak[-1] - peak[1], 0.5f * bend);
            float lag =
                peaks[pair] - sizes->lags / 2 + bounded(0.5f * (peak[1] - peak[-1]) / curvature, -farthest, farthest);
            float delay = delay_of(own, point, far), measured = steerings[pair].pool_delay + lag * sizes->lag_m;
            float miss = measured - delay, trust = peak[0] != 0.0f;
            if (own->wide_slack) {
                // A pair that was free to choose its peak may have chosen a wrong one.
                float expected = 2.0f * own->error_variance + 0.5f / spectrum.squared_wavenumber;
                trust = bounded(1.5f * peak[0] / height, 0.0f, 1.0f) / (1.0f + squared(miss) / expected);
            }
            float sound_variance = squared_lag / (worth * curvature + 1e-12f) + echo_variance;
            float weight = trust / (sound_variance + error_share * own->shared_variance);
            squares[0] += weight * squared(miss);
            squares[1] += weight * (sound_variance / sizes->redundancy + own->error_variance);
            float stretched_by =
                delay * (region->speed_error + DIFFUSE_SHRINKAGE * (1.0f - coherence) * own->closeness);
            v3 gradient = apply(free, delay_gradient(own, point, far));
            add_moments(normal, gradient, weight);
            add_vector(normal + 10, gradient, weight * miss);
            add_vector(stretch, gradient, weight * stretched_by);
            stretch[3] += weight * squared(stretched_by);
            stretch[4] += weight * stretched_by * miss;
            if (of_pool) steerings[pair].peak_delay = own->wide_slack && peak[0] > 0.3f * height ? measured : NO_PEAK;
        }
        sum_over_group(normal, 13, partial);
        sum_over_group(stretch, 5, partial);
        sum_over_group(squares, 2, partial);
        v3 coupling = vector_from(stretch);
        float stiffness = 1.0f + stretch[3];
        m3 information =
            added(added(second_moments(normal), vague, 1.0f), outer(coupling, coupling), -1.0f / stiffness);
        v3 pull = moved(vector_from(normal + 10), coupling, -stretch[4] / stiffness);
        float misfit = SMALLER(MISFIT_MARGIN * squares[0] / (squares[1] + 1e-9f), 1.0f);
        float precision = height_precision(information, misfit, region);
        information.z.z += precision;
        pull.z += precision * (0.5f * (region->low.z + region->high.z) - point.z);
        v3 move = apply(inverse(added(information, vague, STEP_DAMPING)), pull);
        if (count < STEPS) point = confined(region, moved(point, move, 1.0f));
        covariance = sandwich(freedom(region, point), inverse(information));
    }

    if (!of_pool) {
        if (THREAD == 0) {
            source->detection = point;
            source->detection_covariance = made_positive(covariance);
            source->detection_coherence = coherence;
        }
        return;
    }

    // The odds of walking are squared, so that a little doubt does not draw a standing source off its seat.
    float walks = squared(source->walking) / (squared(source->walking) + squared(1.0f - source->walking));
    v3 aim = confined(region, between(point, source->next_walker, walks));
    EACH(pair, pair_count) {
        GLOBAL Steering *steering = steerings + pair;
        aim_pair(steering, pairs + pair, aim, scaled(source->next_velocity, walks),
                 multiple(source->next_covariance, walks), cones, region, sizes);
        steering->offset =
            steering->peak_delay == NO_PEAK ? 0.0f : steering->peak_delay - delay_of(pairs + pair, point, far);
    }
    BARRIER;
    if (THREAD == 0) {
        v3 apart = difference(source->walker, point);
        m3 of_walkers = added(source->walker_covariance, outer(apart, apart), 1.0f - walks);
        source->seat = point;
        source->seat_covariance = covariance;
        if (steps) source->coherence = coherence;
        source->aim = aim;
        source->point = confined(region, moved(point, apart, walks));
        source->velocity = scaled(source->walker_velocity, walks);
        source->covariance = made_positive(added(covariance, of_walkers, walks));
        store_particle(particles + slot * 6 * sizes->particles, 0, sizes->particles, point);
    }
}
