// One work-item a slot: add up what it gained, filter its motion, write its report, and aim it at the next frame.
// A source either stands where its pool puts it, or walks as a Langevin process through the frames' own fixes.
// Whichever of the two foresees those fixes better is believed, and a walker's pool forgets quickly.
#include "core.h"

// With a little variance along what is not searched: a fixed axis, or the length of a direction.
INLINE m3 invertible(GLOBAL const float *space, m3 covariance, v3 point) {
    return added(covariance, added(identity(1.0f), freedom(space, point), -1.0f), FAR ? 1e-4f : 1e-10f);
}

#define SOFTENED(lead) (TILE_GAIN * log(1.0f + LARGER(lead, 0.0f) / TILE_GAIN))

KERNEL void advance(GLOBAL const int *decisions, GLOBAL const float *tiles, GLOBAL const float *fixes,
                    GLOBAL const float *space, GLOBAL float *slots, float hop_s, float velocity_kept,
                    float pool_kept) {
    int entry = GROUP * THREADS + THREAD;
    if (entry > decisions[SETTLED]) return;
    GLOBAL float *slot = slots + SLOT_OF(entry) * SLOT;
    if (!slot[LIVE] || slot[SCOUTS_FOR]) return;
    float gain = 0.0f, part = 0.0f, solo = 0.0f, significance = 0.0f, step_s = hop_s * SNAPSHOTS;
    for (int at = 0; at <= SNAPSHOTS; at++) {
        GLOBAL const float *tile = tiles + (entry * (SNAPSHOTS + 1) + at) * 3;
        float worth = at < SNAPSHOTS ? 1.0f : STEADY_TILES, margin = MARGIN * tile[2];
        float bar = LARGER(margin, tile[1] + LEAD);
        gain += part = worth * SOFTENED(tile[0] - bar);
        solo += worth * SOFTENED(tile[0] - margin);
        if (tile[0] > LARGER(tile[1], 0.0f)) significance += (tile[0] + tile[2]) * (tile[0] + tile[2]);
    }
    GLOBAL const float *frame = fixes + 2 * entry * FIX, *pool = frame + FIX;
    v3 found = load_vector(frame + FIX_POINT), still = load_vector(slot + STILL);
    v3 walker = load_vector(slot + WALKER), velocity = load_vector(slot + WALKER_V);
    m3 pp = load_matrix(slot + WALKER_PP), pv = load_matrix(slot + WALKER_PV), vv = load_matrix(slot + WALKER_VV);
    m3 free = freedom(space, walker), fixed = added(identity(1.0f), free, -1.0f);
    float late_s = frame[FIX_LATENESS] * hop_s, moving = slot[MOVING], heard = SMALLER(gain / TILE_GAIN, 1.0f);
    if (heard > 0.0f) {
        m3 noise = added(multiple(load_matrix(frame + FIX_NOISE), 1.0f / heard), vv, late_s * late_s);
        v3 miss = difference(found, moved(walker, velocity, late_s));
        m3 narrow = added(load_matrix(frame + FIX_NOISE), fixed, 1.0f), total = added(pp, noise, 1.0f);
        // Student's t: a fix that lies far out counts for less.
        float stray = TAILS + quadratic(inverse(narrow), difference(found, still));
        float surprise = TAILS + quadratic(inverse(added(total, fixed, 1.0f)), miss);
        m3 a = root(narrow), b = root(added(total, fixed, 1.0f));
        float odds = (TAILS + 3) / 2 * log(stray / surprise) - log(b.x.x / a.x.x * b.y.y / a.y.y * b.z.z / a.z.z);
        // A newcomer stands where this very frame put it, which says nothing.
        if (entry < decisions[SETTLED])
            moving += heard * (SURPRISE * bounded(odds, -MOST_SURPRISE, MOST_SURPRISE) - STILL_BIAS);
        moving = bounded(moving, -SURE_STILL, SURE_MOVING);
        m3 precision = inverse(added(fixed, total, LARGER(surprise / (TAILS + 3), 1.0f)));
        m3 to_point = product(pp, precision), to_velocity = product(transposed(pv), precision);
        walker = moved(walker, apply(to_point, miss), 1.0f), velocity = moved(velocity, apply(to_velocity, miss), 1.0f);
        vv = added(vv, product(to_velocity, pv), -1.0f), pv = added(pv, product(to_point, pv), -1.0f);
        pp = added(pp, product(to_point, pp), -1.0f);
    }
    if (pool[FIX_MASS] > 1e-3f) still = load_vector(pool + FIX_POINT);
    walker = confined(space, walker);
    float walks = 1.0f / (1.0f + exp(-2.0f * moving));
    v3 apart = difference(walker, still);
    m3 covariance = added(load_matrix(pool + FIX_COVARIANCE), added(pp, outer(apart, apart), 1 - walks), walks);
    store_vector(slot + POINT, confined(space, moved(still, apart, walks)));
    store_vector(slot + VELOCITY, scaled(velocity, walks));
    store_matrix(slot + COVARIANCE, invertible(space, covariance, still));
    store_vector(slot + FOUND, found);
    store_matrix(slot + FOUND_COVARIANCE, invertible(space, load_matrix(frame + FIX_COVARIANCE), found));
    slot[GAIN] = gain, slot[STEADY_GAIN] = part, slot[SOLO] = solo, slot[SIGNIFICANCE] = sqrt(significance);
    slot[COHERENCE] = frame[FIX_COHERENCE], slot[MOVING] = moving;
    slot[POOLED_COHERENCE] = pool[FIX_COHERENCE];
    slot[KEPT] = pool_kept * (1.0f - WALKER_FORGETS * walks * heard);

    // While the source stands, its walker is drawn back to it, ready to set off.
    float held = 1.0f - TETHER * (1.0f - walks), travel_s = (1.0f + velocity_kept) * step_s / 2;
    walker = moved(moved(still, apart, held), velocity, held * travel_s);
    v3 inside = confined(space, walker);
    if (!FAR) velocity = moved(velocity, difference(inside, walker), 1.0f / step_s);
    free = freedom(space, inside);
    m3 kick = multiple(diagonal(load_vector(space + SPEED_VARIANCE)), 1.0f - velocity_kept * velocity_kept);
    m3 carried = added(pv, vv, travel_s);
    pp = added(added(pp, carried, travel_s), transposed(pv), travel_s);
    pp = added(multiple(added(pp, transposed(pp), 1.0f), held * held / 2), kick, step_s * step_s / 3);
    pv = added(multiple(carried, held * held * velocity_kept), kick, step_s / 2);
    vv = added(multiple(added(vv, transposed(vv), 1.0f), held * held * velocity_kept * velocity_kept / 2), kick, 1.0f);
    store_vector(slot + STILL, still), store_vector(slot + WALKER, inside);
    store_vector(slot + WALKER_V, apply(free, scaled(velocity, held * velocity_kept)));
    store_matrix(slot + WALKER_PP, sandwich(free, pp)), store_matrix(slot + WALKER_PV, sandwich(free, pv));
    store_matrix(slot + WALKER_VV, sandwich(free, vv));
    store_vector(slot + AIM, confined(space, moved(still, difference(inside, still), walks)));
}
