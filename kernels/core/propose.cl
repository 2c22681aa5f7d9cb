// Put the highest peak that no slot aims at into the fresh slot. If it is near a settled slot, it becomes that slot's
// scout: what it explains counts for that slot, so that a source is not lost when it strays from the slot's aim.
// And move the slot under review, if its pool has a higher peak elsewhere.
#include "core.h"

INLINE void put(GLOBAL float *slot, v3 point) {
    store_vector(slot + AIM, point), store_vector(slot + STILL, point), store_vector(slot + WALKER, point);
}

KERNEL void propose(GLOBAL const int *decisions, GLOBAL const float *peaks, GLOBAL const float *anchors,
                    GLOBAL const int *links, GLOBAL const float *link_errors, GLOBAL const float *space,
                    GLOBAL float *slots, int link_count) {
    SHARED float partial[THREADS];
    int settled = decisions[SETTLED], placed = 0, tried = 0, twin;
    float head = space[HEAD] * space[HEAD];
    GLOBAL float *slot = slots + SLOT_OF(settled) * SLOT;
    v3 point;
    for (int attempt = 0; attempt < PEAKS && !placed; attempt++) {
        int peak = -1;
        for (int other = 0; other < PEAKS; other++)
            if (!(tried >> other & 1) && (peak < 0 || peaks[4 * other + 3] > peaks[4 * peak + 3])) peak = other;
        if (!(peaks[4 * peak + 3] > LEAST_PEAK)) break;
        float nearest = 1.0f;
        tried |= 1 << peak, twin = 0, point = load_vector(peaks + 4 * peak);
        for (int entry = 0; entry < settled; entry++) {
            v3 known = load_vector(slots + SLOT_OF(entry) * SLOT + AIM), offset = difference(point, known);
            float squares = 0.0f;
            EACH(link, link_count) {
                ends both = ends_of(anchors, links, link);
                float apart = delay_m(both, point) - delay_m(both, known), slack = link_errors[2 * link] / 3;
                squares += apart * apart / (TWIN_PATH_M * TWIN_PATH_M + slack * slack);
            }
            squares = TOTAL(squares) / link_count;
            squares = SMALLER(squares, inner(offset, offset) / head);
            if (squares < nearest) nearest = squares, twin = entry + 1;
        }
        placed = nearest >= SAME_AIM;
    }
    EACH(field, SLOT) slot[field] = 0.0f;
    BARRIER;
    if (THREAD > 0) return;
    if (placed) {
        m3 free = freedom(space, point);
        slot[LIVE] = 1.0f, slot[SCOUTS_FOR] = twin, slot[MOVING] = -1.0f, slot[POOLED_COHERENCE] = FIRST_COHERENCE;
        put(slot, point);
        store_matrix(slot + WALKER_PP, multiple(free, head / 4));
        store_matrix(slot + WALKER_VV, sandwich(free, diagonal(load_vector(space + SPEED_VARIANCE))));
    }
    if (decisions[REVIEWED]) {
        int peak = PEAKS;
        for (int other = PEAKS; other < 2 * PEAKS; other++)
            if (peaks[4 * other + 3] > peaks[4 * peak + 3]) peak = other;
        slot = slots + decisions[REVIEWED] * SLOT, point = load_vector(peaks + 4 * peak);
        v3 offset = difference(point, load_vector(slot + STILL));
        if (peaks[4 * peak + 3] > REVIEW_LEAD * peaks[8 * PEAKS + 3] && inner(offset, offset) > head / 4)
            put(slot, point);
    }
}
