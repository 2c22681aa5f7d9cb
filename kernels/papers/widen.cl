// Widen the peaks of one pair's correlation per group, so that a coarse grid cannot step over them.
#include "common.h"
#include "widen.h"

KERNEL void widen(IN(float) table, int table_offset, IN(int) starts, IN(int) widths, OUT(float) widened) {
    int start = starts[GROUP];
    EACH_VEC(at, starts[GROUP + 1] - start) widen_at(table + table_offset + start, widened + start, at, widths[GROUP]);
}
