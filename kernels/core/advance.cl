// One step of a source's particle filter, a group a source. The frame counts as far as the source was heard in it.
// The first particle is the stationary mode, and the others are the moving one. They are resampled, and moved on.
#include "core.h"

// A frame's log-likelihood ratio; what it would be with no rivals; and its parts from steady and undelayed sound.
typedef struct { float all, alone, steady, undelayed; } Llrs;

// The chance of moving: now, and in the next frame. `starting` is the part of the latter that has just left the
// stationary mode, and `stayed` is the share of the stationary mode that was so before.
typedef struct { float moving, next_moving, starting, stayed; } Modes;

// Errors have heavy tails, so an LLR grows only by its logarithm.
INLINE float softened(float lead) { return SOFT_LLR * log(1.0f + LARGER(lead, 0.0f) / SOFT_LLR); }

INLINE v3 local_particle(LOCAL const float *rows, int index, int count) {
    return vector(rows[index], rows[count + index], rows[2 * count + index]);
}

INLINE Llrs llrs_of(GLOBAL const Score *scores, IN(Sizes) sizes) {
    Llrs llrs = {0.0f, 0.0f, 0.0f, 0.0f};
    float fit = 0.0f, undelayed = 0.0f, unclear = 0.0f, unclear_llr = 0.0f, variance = 1e-20f;
    for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        Score score = scores[snapshot];
        float llr = softened(score.excess - LARGER(score.rival, 0.0f));
        llrs.all += llr;
        llrs.undelayed += score.undelayed * llr;
        unclear_llr += (1.0f - score.clear) * llr;
        llrs.alone += softened(score.excess);
        if (snapshot >= sizes->audio_snapshots) {
            llrs.steady += llr;
        } else if (score.excess > ABSENT && (score.rival < 0.0f || score.excess > score.rival)) {
            fit += (score.rival > 0.0f ? score.excess - score.rival : score.excess + score.threshold) * score.deviation;
            variance += squared(score.deviation);
            undelayed += score.undelayed * squared(score.deviation);
            unclear += (1.0f - score.clear) * squared(score.deviation);
        }
    }
    // A faint source may stand out in no snapshot, and yet in their sum.
    float more = LARGER(softened(fit * rsqrt(variance) - FRAME_THRESHOLD) - (llrs.all - llrs.steady), 0.0f);
    llrs.all += more;
    llrs.alone += more;
    llrs.undelayed += more * undelayed / variance;
    // Where most of a source's sound has no delay, a delay in the rest is only chance.
    unclear_llr += more * unclear / variance;
    if (2.0f * llrs.undelayed > unclear_llr) llrs.undelayed = unclear_llr;
    return llrs;
}

// A source that is heard to stop has no use for its pool. A silent, stationary source's particles return to it.
INLINE Modes modes_of(float moving, float heard) {
    float stopping = moving * STOP_CHANCE * heard;
    float returning = moving < 0.5f ? moving * RETURN_CHANCE * (1.0f - heard) : 0.0f;
    Modes modes;
    modes.moving = moving;
    modes.starting = (1.0f - moving) * START_CHANCE;
    modes.next_moving = moving + modes.starting - stopping - returning;
    modes.stayed = (1.0f - moving) / (1.0f - moving + stopping);
    return modes;
}

// Turns the weights into their running sum. The first is the share of the particles that leave the stationary mode.
INLINE void accumulate(LOCAL float *weights, int count, float first, float sum, LOCAL float *partial) {
    float before = 0.0f, scale = (1.0f - first) / sum;
    EACH_BY_TEAMS(index, count, 1) {
        float own = index >= count ? 0.0f : index ? weights[index] * scale : first, total;
        own = running_sum(own, &total, THREADS, partial);
        if (index < count) weights[index] = before + own;
        before += total;
    }
    BARRIER;
}

// Systematic resampling. One thread goes on from the parent `before`; of many, each finds its own by bisection.
INLINE int parent_of(int index, int before, LOCAL const float *cumulative, int count) {
    float wanted = (index - 0.5f) / (count - 1);
#if THREADS == 1
    while (before < count - 1 && cumulative[before] < wanted) before++;
    return before;
#else
    int parent = 0;
    for (int stride = MOST_PARTICLES / 2; stride > 0; stride /= 2)
        parent += stride * ((parent + stride < count) & (cumulative[SMALLER(parent + stride, count) - 1] < wanted));
    return parent;
#endif
}

// Langevin's model. Particles that start to move draw a new velocity, and so do a few others, for people turn sharply.
INLINE v3 next_velocity(v3 before, int index, int parent, v3 noise, IN(Region) region, IN(Sizes) sizes) {
    int turns = index % TURNING_EVERY == 0;
    float kept = parent && !turns ? sizes->velocity_kept : TURN_KEPT;
    v3 kick = scaled(stretched(noise, region->speed), turns ? TURN_SPEED : 1.0f);
    return moved(scaled(before, kept), kick, sqrt(1.0f - squared(kept)));
}

KERNEL void advance(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(float) noise, IN(Score) scores,
                    IN(float) posteriors, IN(float) tiles, OUT(float) shares, OUT(Source) sources,
                    OUT(float) particles, OUT(float) pooled_weights) {
    DECLARE_PARTIAL;
    SHARED float old[6 * MOST_PARTICLES], cumulative[MOST_PARTICLES];
    SHARED ushort parents[MOST_PARTICLES];
    int entry = GROUP, slot = step->slots[entry], count = sizes->particles, bands = sizes->bands;
    GLOBAL Source *source = sources + slot;
    if (!source->live) return;
    particles += slot * 6 * count;
    Llrs llrs = llrs_of(scores + entry * sizes->snapshots, sizes);
    float heard = heard_share(llrs.all), prior = source->moving_prior;
    // A louder newborn has had no share of this frame yet, so its sound would draw a stationary neighbour toward it.
    int has_newborn = entry != step->known && sources[step->slots[step->known]].live;
    if (has_newborn && prior < 0.5f && llrs_of(scores + step->known * sizes->snapshots, sizes).all > llrs.all)
        heard = 0.0f;
    int pooled = step->corrected && source->pooled ? FIRST_FRAME_POOL : source->pooled;
    int pools = llrs.all > 0.0f || !pooled;
    v3 still = source->stationary_point, predicted = source->predicted;

    // The moving mode's moments, about the prediction so that float32 holds them, and its mean velocity.
    float sums[13] = {0.0f};
    EACH(index, 6 * count) old[index] = particles[index];
    IN_LANES EACH(index, count) {
        float weight = (1.0f - heard) * prior / (count - 1) + heard * posteriors[entry * count + index];
        weight = index ? weight + 1e-12f : 0.0f;
        cumulative[index] = weight;
        add_moments(sums, difference(load_particle(particles, index, count), predicted), weight);
        add_vector(sums + 10, load_particle(particles + 3 * count, index, count), weight);
    }
    sum_over_group(sums, 13, partial);
    // A newborn was fitted to this very frame, which therefore says nothing of whether it moves.
    Modes modes = modes_of(pooled ? bounded(sums[0], 1e-3f, 1.0f - 1e-3f) : prior, heard);
    v3 moving_point = confined(region, moved(predicted, mean_of(sums), 1.0f));

    // Audio that begins within a sound begins with a click, so the first frame is not kept.
    float kept = pooled == LASTING_POOL ? modes.stayed * sizes->pool_kept : 0.0f;
    // The onsets count as far as they were heard. Those of chance would narrow the std of a newborn, or a hum's.
    // A review's newborn has been heard in its archive, and goes on as a track, which must not lose its place.
    int is_reviewed = entry == step->known && step->reviewed >= 0;
    float of_onsets = is_reviewed ? 1.0f : heard_share(llrs.all - llrs.steady);
    EACH_VEC(band, pools ? bands : 0) {
        GLOBAL float *own_shares = shares + entry * sizes->snapshots * bands + band;
        for (int snapshot = 0; snapshot < sizes->audio_snapshots; snapshot++)
            STORE(own_shares + snapshot * bands, of_onsets * LOAD(own_shares + snapshot * bands));
        Owned owned = owned_weights(tiles + band, own_shares, sizes);
        add_to_pooled(pooled_weights + slot * POOLED_PLANES * bands + band, bands, kept, owned);
    }

    accumulate(cumulative, count, pooled ? modes.starting / modes.next_moving : 1.0f, sums[0], partial);
    float next[13] = {0.0f};
    int last_parent = 0;
    EACH(index, count) parents[index] = last_parent = parent_of(index, last_parent, cumulative, count);
    IN_LANES EACH(index, count) {
        int parent = parents[index];
        // A stationary source's particles stay near it, or the next talker's sound would carry it off.
        int strays = squared_distance(local_particle(old, parent, count), still) > squared(STRAYING * region->head);
        if (pooled && modes.moving < 0.5f && strays) parent = 0;
        v3 point = local_particle(old, parent, count), before = local_particle(old + 3 * count, parent, count);
        v3 velocity = next_velocity(before, index, parent, noise_for(noise, step->frame, 3, index), region, sizes);
        point = moved(point, either(pooled, between(before, velocity, 0.5f), velocity), sizes->frame_s);
        point = moved(point, stretched(noise_for(noise, step->frame, 4, index), region->free), JITTER * region->head);
        point = confined(region, point);
        v3 along_the_sphere = moved(velocity, point, -inner(velocity, point));
        velocity = either(region->far, along_the_sphere, stretched(velocity, region->free));
        // The first particle is the stationary mode, and stays as it is.
        store_particle(particles, index, count, either(index, point, local_particle(old, index, count)));
        velocity = either(index, velocity, local_particle(old + 3 * count, index, count));
        store_particle(particles + 3 * count, index, count, velocity);
        add_moments(next, difference(point, predicted), index > 0);
        add_vector(next + 10, velocity, index > 0);
    }
    sum_over_group(next, 13, partial);

    BARRIER;
    if (THREAD == 0) {
        source->presence = LARGER(llrs.all > 0.0f ? llrs.all + HEARD : 0.0f, sizes->level_kept * source->presence);
        source->llr = llrs.all;
        source->llr_alone = llrs.alone;
        source->undelayed_llr = llrs.undelayed;
        source->steady_llr = llrs.steady;
        source->pools = pools;
        source->pool_kept = kept;
        source->pooled = step->frame == 0 || (pooled == FIRST_FRAME_POOL && !pools) ? FIRST_FRAME_POOL : LASTING_POOL;
        source->moving_chance = modes.moving;
        source->moving_prior = modes.next_moving;
        source->stationary_point =
            pooled ? confined(region, between(moving_point, still, modes.stayed)) : source->found;
        source->moving_point = moving_point;
        source->moving_velocity = scaled(vector_from(sums + 10), (pooled != 0) / sums[0]);
        source->moving_covariance = covariance_of(sums);
        source->next_point = moved(predicted, mean_of(next), 1.0f);
        source->next_velocity = scaled(vector_from(next + 10), 1.0f / next[0]);
        source->next_covariance = covariance_of(next);
    }
}
