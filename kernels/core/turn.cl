// Carries a known source into the array's new axes, when the array has moved. A group takes one source.
#include "core.h"

// A direction from the array's new place, in its new axes. `shift` is the array's move, over the source's distance.
INLINE v3 carried(v3 point, v3 shift, IN(Step) step, IN(Region) region) {
    return confined(region, difference(apply(step->turn, point), shift));
}

KERNEL void turn(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) cones,
                 OUT(Source) sources, OUT(PairSteering) steerings, OUT(float) particles) {
    int entry = GROUP, slot = step->slots[entry], count = sizes->particles;
    GLOBAL Source *source = sources + slot;
    v3 shift = step->shifts[entry], before = source->predicted;
    v3 predicted = carried(before, shift, step, region);

    particles += slot * 6 * count;
    EACH(index, count) {
        v3 velocity = load_particle(particles + 3 * count, index, count);
        store_particle(particles, index, count, carried(load_particle(particles, index, count), shift, step, region));
        store_particle(particles + 3 * count, index, count, apply(step->turn, velocity));
    }

    // Within the frame, the source seems to move as it has since the last one.
    float moves = moving_weight(source->moving_chance);
    v3 velocity = scaled(apply(step->turn, source->next_velocity), moves);
    velocity = moved(velocity, difference(predicted, before), 1.0f / sizes->frame_s);
    m3 spread = multiple(sandwich(step->turn, source->next_covariance), moves);
    EACH(pair, sizes->pair_count) {
        GLOBAL PairSteering *steering = steerings + slot * sizes->pair_count + pair;
        float delay = steering->delay;
        steer_pair(steering, pairs + pair, predicted, velocity, spread, cones, region, sizes);
        steering->pool_delay += steering->delay - delay;  // the pool stays steered to its source
    }
    BARRIER;
    if (THREAD == 0) {
        source->predicted = predicted;
        source->stationary_point = carried(source->stationary_point, shift, step, region);
        source->stationary_covariance = sandwich(step->turn, source->stationary_covariance);
        source->rival_covariance = sandwich(step->turn, source->rival_covariance);
    }
}
