// Makes a new source of the contracted cloud, unless a known one is there. In a review, the highest of the clouds must
// clearly beat the first, which started from the reviewed source's own seat.
#include "core.h"

KERNEL void birth(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) cones, IN(float) noise,
                  IN(Cloud) clouds, IN(float) last_proposal, OUT(Source) sources, OUT(Steering) steerings,
                  OUT(float) particles) {
    int slot = step->slots[step->known], pair_count = sizes->pair_count, reviews = step->reviewed >= 0;
    int best = 0;
    float highest = REVIEW_LEAD * clouds[0].height;
    for (int attempt = 1; attempt < REVIEW_STARTS && reviews; attempt++) {
        best = clouds[attempt].height > highest ? attempt : best;
        highest = LARGER(clouds[attempt].height, highest);
    }
    int live = reviews ? best > 0 : last_proposal[3] > 0.0f;

    v3 centre = confined(region, clouds[best].centre);
    for (int entry = 0; entry < step->known; entry++)
        live &= squared_distance(centre, sources[step->slots[entry]].aim) >= squared(0.5f * region->head);
    if (THREAD == 0) {
        GLOBAL Source *source = sources + slot;
        source->live = live;
        source->pooled = 0;
        source->aim = source->seat = centre;
        source->walking_prior = FIRST_WALKING;
        source->coherence = FIRST_COHERENCE;
    }
    if (!live) return;

    EACH(pair, pair_count) {
        GLOBAL Steering *steering = steerings + slot * pair_count + pair;
        aim_pair(steering, pairs + pair, centre, vector(0.0f, 0.0f, 0.0f), identity(0.0f), cones, region, sizes);
        steering->offset = 0.0f;
    }
    int count = sizes->particles;
    m3 free = freedom(region, centre);
    m3 factor = root(added(clouds[best].covariance, free, squared(SEAT_CLOUD * region->head)));
    particles += slot * 6 * count;
    EACH(index, count) {
        float spread = index > 0;  // the first particle stands at the seat
        v3 offset = apply(factor, noise_for(noise, step->frame, 1, index));
        v3 velocity = apply(free, stretched(noise_for(noise, step->frame, 2, index), region->speed));
        store_particle(particles, index, count, confined(region, moved(centre, offset, spread)));
        store_particle(particles + 3 * count, index, count, scaled(velocity, spread));
    }
}
