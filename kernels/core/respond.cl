// The steered response at each particle: the sum over the pairs of their widened GCCs, at the particle's delays.
// A group takes COLUMNS particles of one source. A delay beyond the GCC adds nothing.
#include "core.h"

KERNEL void respond(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(Source) sources,
                    IN(PairSteering) steerings, IN(float) particles, IN(float) gccs, OUT(float) responses) {
    DECLARE_PARTIAL;
    int count = sizes->particles, groups = count / COLUMNS, entry = GROUP / groups, slot = step->slots[entry];
    if (!sources[slot].live) return;
    int lags = sizes->lags;
    float lags_per_m = 1.0f / sizes->lag_m, last = lags - 2;
    steerings += slot * sizes->pair_count;

    EACH_COLUMN(column) {
        int index = GROUP % groups * COLUMNS + column;
        GLOBAL const float *points = particles + slot * 6 * count + index;
        vec x = LOAD(points), y = LOAD(points + count), z = LOAD(points + 2 * count), response = ZERO;
        IN_FLIGHT(4) EACH_ROW(pair, sizes->pair_count) {
            GLOBAL const float *gcc = gccs + gcc_index(entry, WIDENED_GCC, pair, sizes);
            vec delays = delays_of(pairs + pair, x, y, z, region->far) - steerings[pair].delay;
            vec places = delays * lags_per_m + 0.5f * lags;
            ivec nearest = TO_INT(within(places + 0.5f, 1.0f, last));
            // A parabola, since straight lines would draw a small array's peak to whole lags.
            vec before = gather_from_short(gcc, lags, nearest - 1), middle = gather_from_short(gcc, lags, nearest);
            vec after = gather_from_short(gcc, lags, nearest + 1);
            vec part = places - TO_FLOAT(nearest);
            vec value = parabola(before, middle, after, part);
            response += part * part < 1.0f ? value : ZERO;
        }
        sum_over_rows(&response, 1, partial);
        if (ROW == 0) STORE(responses + entry * count + index, response);
    }
}
