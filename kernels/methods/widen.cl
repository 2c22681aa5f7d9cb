// Widen the peaks of one pair's correlation per group, so that a coarse grid cannot step over them.
#include "common.h"
#include "widen.h"

KERNEL void widen(GLOBAL const float *table, int table_offset, GLOBAL const int *starts, GLOBAL const int *widths,
                  GLOBAL float *widened) {
    int start = starts[GROUP];
    EACH_VEC(at, starts[GROUP + 1] - start) widen_at(table + table_offset + start, widened + start, at, widths[GROUP]);
}
