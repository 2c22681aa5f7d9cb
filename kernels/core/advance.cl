// One step of a source's particle filter, a group a source. The frame counts as far as the source was heard in it.
// The first particle stands at the seat, and the others walk. They are resampled, and moved on to the next frame.
#include "core.h"

// Errors have heavy tails, so a gain grows only by its logarithm.
INLINE float softened(float lead) { return SOFT_GAIN * log(1.0f + LARGER(lead, 0.0f) / SOFT_GAIN); }

INLINE v3 local_particle(LOCAL const float *rows, int index, int count) {
    return vector(rows[index], rows[count + index], rows[2 * count + index]);
}

typedef struct { float all, alone, steady; } Gains;

// What a source explains better than the background and than any rival; and what it would with no rivals.
INLINE Gains gains_of(GLOBAL const Score *scores, IN(Sizes) sizes) {
    Gains gains = {0.0f, 0.0f, 0.0f};
    float fit = 0.0f, variance = 1e-20f;
    for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        Score score = scores[snapshot];
        float gain = softened(score.excess - LARGER(score.rival, 0.0f));
        gains.all += gain;
        gains.alone += softened(score.excess);
        if (snapshot >= sizes->audio_snapshots) {
            gains.steady += gain;
        } else if (score.excess > ABSENT && (score.rival < 0.0f || score.excess > score.rival)) {
            fit += (score.rival > 0.0f ? score.excess - score.rival : score.excess + score.threshold) * score.deviation;
            variance += squared(score.deviation);
        }
    }
    // A faint source may stand out in no snapshot, and yet in their sum.
    float more = LARGER(softened(fit * rsqrt(variance) - FRAME_THRESHOLD) - (gains.all - gains.steady), 0.0f);
    gains.all += more;
    gains.alone += more;
    return gains;
}

KERNEL void advance(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(float) noise, IN(Score) scores,
                    IN(float) posteriors, IN(float) tiles, IN(float) shares, OUT(Source) sources,
                    OUT(float) particles, OUT(float) pooled_weights) {
    DECLARE_PARTIAL;
    SHARED float old[6 * MOST_PARTICLES], cumulative[MOST_PARTICLES];
    int entry = GROUP, slot = step->slots[entry], count = sizes->particles, bands = sizes->bands;
    GLOBAL Source *source = sources + slot;
    if (!source->live) return;
    particles += slot * 6 * count;
    Gains gains = gains_of(scores + entry * sizes->snapshots, sizes);
    // Steady sound is a mean over seconds, so it says nothing of motion.
    float heard = squared(gains.all - gains.steady) / (squared(gains.all - gains.steady) + squared(SOFT_GAIN));
    float prior = source->walking_prior;
    int pooled = source->pooled;
    v3 seat = source->seat, aim = source->aim;

    // The walkers' moments, about the aim so that float32 holds them, and their mean velocity.
    float sums[13] = {0.0f};
    EACH(index, 6 * count) old[index] = particles[index];
    EACH(index, count) {
        float weight = (1.0f - heard) * prior / (count - 1) + heard * posteriors[entry * count + index];
        weight = index ? weight + 1e-12f : 0.0f;
        cumulative[index] = weight;
        add_moments(sums, difference(load_particle(particles, index, count), aim), weight);
        add_vector(sums + 10, load_particle(particles + 3 * count, index, count), weight);
    }
    sum_over_group(sums, 13, partial);
    // A newborn's seat was fitted to this very frame, which therefore says nothing of whether it walks.
    float walking = pooled ? bounded(sums[0], 1e-3f, 1.0f - 1e-3f) : prior;
    v3 walker = confined(region, moved(aim, mean_of(sums), 1.0f));

    // A walker who is heard to stop has no use for its pool. A silent, standing source's walkers return to its seat.
    float starting = (1.0f - walking) * START_CHANCE, stopping = walking * STOP_CHANCE * heard;
    float returning = walking < 0.5f ? walking * RETURN_CHANCE * (1.0f - heard) : 0.0f;
    float next_walking = walking + starting - stopping - returning;
    float stayed = (1.0f - walking) / (1.0f - walking + stopping);
    int pools = gains.all > 0.0f || !pooled;
    // Audio that begins within a sound begins with a click, so the first frame is not kept.
    float kept = pooled == LASTING_POOL ? stayed * sizes->pool_kept : 0.0f;
    EACH_VEC(band, pools ? bands : 0) {
        GLOBAL float *planes = pooled_weights + slot * POOLED_PLANES * bands + band;
        vec weight = kept * LOAD(planes + POOLED_WEIGHT * bands);
        vec peakiness = kept * LOAD(planes + POOLED_PEAKINESS * bands);
        vec onsets = kept * LOAD(planes + POOLED_ONSETS * bands);
        for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
            vec share = LOAD(shares + (entry * sizes->snapshots + snapshot) * bands + band);
            vec tile_weight = LOAD(tiles + (snapshot * TILE_PLANES + WEIGHT) * bands + band);
            weight += share * tile_weight;
            onsets += snapshot < sizes->audio_snapshots ? share * tile_weight : ZERO;
            peakiness +=
                share * LOAD(tiles + (snapshot * TILE_PLANES + SQUARED_WEIGHT) * bands + band) / (tile_weight + 1e-9f);
        }
        STORE(planes + POOLED_WEIGHT * bands, weight);
        STORE(planes + POOLED_ONSETS * bands, onsets);
        STORE(planes + POOLED_PEAKINESS * bands, peakiness);
    }

    BARRIER;
    if (THREAD == 0) {
        float total = pooled ? starting / next_walking : 1.0f, scale = (1.0f - total) / sums[0];
        cumulative[0] = total;
        for (int index = 1; index < count; index++) {
            total += cumulative[index] * scale;
            cumulative[index] = total;
        }
    }
    BARRIER;

    // Systematic resampling, then Langevin's model of motion.
    float next[13] = {0.0f};
    EACH(index, count) {
        if (!index) continue;
        float wanted = (index - 0.5f) / (count - 1);
        int parent = 0;
        for (int stride = MOST_PARTICLES / 2; stride > 0; stride /= 2)
            parent += stride * ((parent + stride < count) & (cumulative[SMALLER(parent + stride, count) - 1] < wanted));
        // The walkers of a standing source stay near its seat, or the next talker's sound would carry it off.
        int strays = squared_distance(local_particle(old, parent, count), seat) > squared(STRAYING * region->head);
        if (pooled && walking < 0.5f && strays) parent = 0;
        v3 point = local_particle(old, parent, count), before = local_particle(old + 3 * count, parent, count);
        // Those that leave the seat draw a new velocity, and so do a few others, for people turn sharply.
        int turns = index % TURNING_EVERY == 0;
        float velocity_kept = parent && !turns ? sizes->velocity_kept : TURN_KEPT;
        v3 kick = scaled(stretched(noise_for(noise, step->frame, 3, index), region->speed), turns ? TURN_SPEED : 1.0f);
        v3 velocity = moved(scaled(before, velocity_kept), kick, sqrt(1.0f - squared(velocity_kept)));
        point = moved(point, pooled ? between(before, velocity, 0.5f) : velocity, sizes->frame_s);
        point = moved(point, stretched(noise_for(noise, step->frame, 4, index), region->free), JITTER * region->head);
        point = confined(region, point);
        velocity = apply(freedom(region, point), velocity);
        store_particle(particles, index, count, point);
        store_particle(particles + 3 * count, index, count, velocity);
        add_moments(next, difference(point, aim), 1.0f);
        add_vector(next + 10, velocity, 1.0f);
    }
    sum_over_group(next, 13, partial);

    if (THREAD == 0) {
        source->gain = gains.all;
        source->gain_alone = gains.alone;
        source->steady_gain = gains.steady;
        source->pools = pools;
        source->pool_kept = kept;
        source->pooled = step->frame == 0 || (pooled == FIRST_FRAME_POOL && !pools) ? FIRST_FRAME_POOL : LASTING_POOL;
        source->walking = walking;
        source->walking_prior = next_walking;
        source->seat = pooled ? confined(region, between(walker, seat, stayed)) : source->found;
        source->walker = walker;
        source->walker_velocity = scaled(vector_from(sums + 10), (pooled != 0) / sums[0]);
        source->walker_covariance = covariance_of(sums);
        source->next_walker = moved(aim, mean_of(next), 1.0f);
        source->next_velocity = scaled(vector_from(next + 10), 1.0f / next[0]);
        source->next_covariance = covariance_of(next);
    }
}
