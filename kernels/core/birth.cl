// Makes a new source of the contracted cloud, unless a known one is there. In a review, the highest of the clouds must
// clearly beat the first, which started from the reviewed source's own place.
#include "core.h"

// Near 1 if two points lie on different lobes, and near 0 if their delays differ by far less than half a wavelength.
INLINE float distinctness(v3 first, v3 second, IN(Pair) pairs, IN(Region) region, IN(Sizes) sizes,
                          LOCAL float *partial) {
    float slips = 0.0f;
    EACH(pair, sizes->pair_count)
        slips += squared(delay_of(pairs + pair, first, region->far) - delay_of(pairs + pair, second, region->far));
    sum_over_group(&slips, 1, partial);
    slips = squared(slips / (sizes->pair_count * squared(0.5f * region->wavelength)));
    return slips / (1.0f + slips);
}

// The spread of a review's other peaks about the point that is kept, each by its odds against the highest.
INLINE m3 rival_covariance(IN(Cloud) clouds, v3 kept, float highest, IN(Pair) pairs, IN(Region) region,
                           IN(Sizes) sizes, LOCAL float *partial) {
    m3 sum = identity(0.0f);
    float best_odds = 0.0f;
    for (int attempt = 0; attempt < REVIEW_STARTS; attempt++) {
        float shortfall = (highest - clouds[attempt].height) / (RIVAL_SHORTFALL * fabs(highest) + 1e-9f);
        float odds = exp(-squared(squared(SMALLER(shortfall, 2.5f))));
        v3 peak = confined(region, clouds[attempt].centre), apart = difference(peak, kept);
        sum = added(sum, outer(apart, apart), odds * distinctness(peak, kept, pairs, region, sizes, partial));
        best_odds = LARGER(best_odds, odds);
    }
    return multiple(sum, 1.0f / (best_odds + 1.0f));
}

KERNEL void birth(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) cones, IN(float) noise,
                  IN(Cloud) clouds, IN(float) last_proposal, OUT(Source) sources, OUT(PairSteering) steerings,
                  OUT(float) particles) {
    DECLARE_PARTIAL;
    int slot = step->slots[step->known], pair_count = sizes->pair_count, reviews = step->reviewed >= 0;
    int best = 0;
    float highest = (1.0f + REVIEW_MARGIN) * clouds[0].height;
    for (int attempt = 1; attempt < REVIEW_STARTS && reviews; attempt++) {
        best = clouds[attempt].height > highest ? attempt : best;
        highest = LARGER(clouds[attempt].height, highest);
    }
    int live = reviews ? best > 0 : last_proposal[3] > 0.0f;

    v3 centre = confined(region, clouds[best].centre);
    for (int entry = 0; entry < step->known; entry++)
        live &= squared_distance(centre, sources[step->slots[entry]].predicted) >= squared(BIRTH_HEADS * region->head);
    m3 rivals = identity(0.0f);
    if (reviews) {
        v3 kept = live ? centre : confined(region, clouds[0].centre);
        rivals = rival_covariance(clouds, kept, highest, pairs, region, sizes, partial);
    }
    if (THREAD == 0) {
        GLOBAL Source *source = sources + slot;
        source->rival_covariance = rivals;
        GLOBAL Source *reviewed = sources + step->slots[LARGER(step->reviewed, 0)];
        if (reviews) reviewed->rival_covariance = rivals;
        source->presence = reviews ? reviewed->presence : 0.0f;
        source->power = reviews ? reviewed->power : 0.0f;
        source->power_weight = reviews ? reviewed->power_weight : 0.0f;
        source->live = live;
        source->pooled = 0;
        source->predicted = source->stationary_point = centre;
        source->moving_prior = FIRST_MOVING;
        source->coherence = FIRST_COHERENCE;
    }
    if (!live) return;

    EACH(pair, pair_count) {
        GLOBAL PairSteering *steering = steerings + slot * pair_count + pair;
        steer_pair(steering, pairs + pair, centre, vector(0.0f, 0.0f, 0.0f), identity(0.0f), cones, region, sizes);
        steering->offset = 0.0f;
    }
    int count = sizes->particles;
    m3 free = freedom(region, centre);
    m3 factor = root(added(clouds[best].covariance, free, squared(SOURCE_CLOUD * region->head)));
    particles += slot * 6 * count;
    EACH(index, count) {
        float spread = index > 0;  // the first particle is the stationary mode
        v3 offset = apply(factor, noise_for(noise, step->frame, 1, index));
        v3 velocity = apply(free, stretched(noise_for(noise, step->frame, 2, index), region->speed));
        store_particle(particles, index, count, confined(region, moved(centre, offset, spread)));
        store_particle(particles + 3 * count, index, count, scaled(velocity, spread));
    }
}
