// Sum the pairs over a fixed grid whose lags were worked out once: `entries` is (pairs, padded points).
// A work-item takes RUN neighbouring points.
#include "common.h"

KERNEL void scan(GLOBAL const float *table, GLOBAL const int *starts, GLOBAL const ushort *entries,
                 GLOBAL float *sums, int pair_count, int padded) {
    int first = (GROUP * THREADS + THREAD) * RUN;
    if (first >= padded) return;
    float total[RUN];
    for (int i = 0; i < RUN; i++) total[i] = 0.0f;
    int pair = 0;
    for (; pair + 4 <= pair_count; pair += 4) {
        GLOBAL const ushort *row = entries + pair * padded + first;
        GLOBAL const float *a = table + starts[pair], *b = table + starts[pair + 1];
        GLOBAL const float *c = table + starts[pair + 2], *d = table + starts[pair + 3];
        for (int i = 0; i < RUN; i++)
            total[i] += (a[row[i]] + b[row[padded + i]]) + (c[row[2 * padded + i]] + d[row[3 * padded + i]]);
    }
    for (; pair < pair_count; pair++)
        for (int i = 0; i < RUN; i++) total[i] += table[starts[pair] + entries[pair * padded + first + i]];
    for (int i = 0; i < RUN; i++) sums[first + i] = total[i];
}
