// The coarse map of the unexplained sound: for each cell of a fixed grid, the sum over the pairs of their widened
// correlations. A group takes SWEEP_CELLS cells, and also gives the sum and the sum of squares of their values.
#include "core.h"

KERNEL void sweep(IN(Sizes) sizes, IN(Step) step, IN(ushort) cell_lags, IN(float) coarse, IN(float) unexplained,
                  OUT(float) map, OUT(float) map_sums) {
    DECLARE_PARTIAL;
    if (step->reviewed < 0 && unexplained_variance(unexplained, sizes) == 0.0f) return;
    int pair_count = sizes->pair_count, length = sizes->coarse_length;
    cell_lags += (size_t)GROUP * pair_count * SWEEP_CELLS;
    GLOBAL float *totals = map + GROUP * SWEEP_CELLS;

#if THREADS > 1
    EACH(cell, SWEEP_CELLS) {
        float total = 0.0f;
        for (int pair = 0; pair < pair_count; pair++)
            total += coarse[pair * length + cell_lags[pair * SWEEP_CELLS + cell]];
        totals[cell] = total;
    }
#else
    // A CPU takes four pairs at a time for all cells, so that their rows stay in its first cache.
    for (int cell = 0; cell < SWEEP_CELLS; cell++) totals[cell] = 0.0f;
    int pair = 0;
    for (; pair + 4 <= pair_count; pair += 4) {
        GLOBAL const float *first = coarse + pair * length, *second = first + length;
        GLOBAL const float *third = second + length, *fourth = third + length;
        GLOBAL const ushort *lags = cell_lags + pair * SWEEP_CELLS;
        for (int cell = 0; cell < SWEEP_CELLS; cell++)
            totals[cell] += (first[lags[cell]] + second[lags[SWEEP_CELLS + cell]]) +
                            (third[lags[2 * SWEEP_CELLS + cell]] + fourth[lags[3 * SWEEP_CELLS + cell]]);
    }
    for (; pair < pair_count; pair++)
        for (int cell = 0; cell < SWEEP_CELLS; cell++)
            totals[cell] += coarse[pair * length + cell_lags[pair * SWEEP_CELLS + cell]];
#endif

    float sums[2] = {0.0f, 0.0f};
    EACH(cell, SMALLER(SWEEP_CELLS, sizes->cells - GROUP * SWEEP_CELLS)) {
        sums[0] += totals[cell];
        sums[1] += squared(totals[cell]);
    }
    sum_over_group(sums, 2, partial);
    if (THREAD == 0) {
        map_sums[2 * GROUP] = sums[0];
        map_sums[2 * GROUP + 1] = sums[1];
    }
}
