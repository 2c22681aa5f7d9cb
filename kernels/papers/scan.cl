// Sum the pairs over a fixed grid whose lags were worked out once: `entries` is (pairs, padded points).
// A work-item takes `run` neighbouring points, and one of `parts` stretches of the pairs; `sums` is (parts, padded).
#include "common.h"

KERNEL void scan(IN(float) table, IN(int) starts, IN(ushort) entries, OUT(float) sums, int pair_count, int padded,
                 int parts, int run) {
    int part = GROUP % parts, first = (GROUP / parts * THREADS + THREAD) * run;
    int pair = part * pair_count / parts, last = (part + 1) * pair_count / parts;
    run = SMALLER(run, padded - first);
    GLOBAL float *total = sums + part * padded + first;
    for (int i = 0; i < run; i++) total[i] = 0.0f;
    for (; pair + 4 <= last; pair += 4) {
        GLOBAL const ushort *row = entries + pair * padded + first;
        GLOBAL const float *a = table + starts[pair], *b = table + starts[pair + 1];
        GLOBAL const float *c = table + starts[pair + 2], *d = table + starts[pair + 3];
        GLOBAL const ushort *second = row + padded, *third = second + padded, *fourth = third + padded;
        for (int i = 0; i < run; i++) total[i] += (a[row[i]] + b[second[i]]) + (c[third[i]] + d[fourth[i]]);
    }
    for (; pair < last; pair++)
        for (int i = 0; i < run; i++) total[i] += table[starts[pair] + entries[pair * padded + first + i]];
}
