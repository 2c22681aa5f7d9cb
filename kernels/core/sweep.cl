// The coarse maps: the sum of the pyramids over a fixed grid, whose lags were worked out once. `entries` is (pairs and
// links, padded points). The first map is of the unexplained sound, and the second of the slot under review.
#include "core.h"

KERNEL void sweep(GLOBAL const int *decisions, GLOBAL const float *pyramids, GLOBAL const int *starts,
                  GLOBAL const ushort *entries, GLOBAL float *map, int pair_count, int link_count, int padded) {
    int review = GROUP % 2, first = (GROUP / 2 * THREADS + THREAD) * SWEEP_RUN;
    int run = SMALLER(SWEEP_RUN, padded - first);
    int pair = review * pair_count, last = pair_count + review * link_count;
    if (review && !decisions[REVIEWED]) return;
    GLOBAL float *total = map + review * padded + first;
    for (int i = 0; i < run; i++) total[i] = 0.0f;
    for (; pair + 4 <= last; pair += 4) {
        GLOBAL const ushort *row = entries + pair * padded + first;
        GLOBAL const float *a = pyramids + starts[pair], *b = pyramids + starts[pair + 1];
        GLOBAL const float *c = pyramids + starts[pair + 2], *d = pyramids + starts[pair + 3];
        GLOBAL const ushort *second = row + padded, *third = second + padded, *fourth = third + padded;
        for (int i = 0; i < run; i++) total[i] += (a[row[i]] + b[second[i]]) + (c[third[i]] + d[fourth[i]]);
    }
    for (; pair < last; pair++)
        for (int i = 0; i < run; i++) total[i] += pyramids[starts[pair] + entries[pair * padded + first + i]];
}
