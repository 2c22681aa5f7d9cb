// The coarse map of the unexplained sound: for each cell of a fixed grid, the sum over the pairs of their widened
// correlations. A group takes SWEEP_CELLS cells, and also gives the sum and the sum of squares of their values.
#include "core.h"

#define PAIRS_AT_ONCE (LANES > 1 ? 4 : MOST_PAIRS)

KERNEL void sweep(IN(Sizes) sizes, IN(Step) step, IN(ushort) cell_lags, IN(float) coarse, IN(float) unexplained,
                  OUT(float) map, OUT(float) map_sums) {
    DECLARE_PARTIAL;
    if (step->reviewed < 0 && unexplained_variance(unexplained, sizes) == 0.0f) return;
    int pair_count = sizes->pair_count, length = sizes->coarse_length;
    cell_lags += (size_t)GROUP * pair_count * SWEEP_CELLS;
    GLOBAL float *totals = map + GROUP * SWEEP_CELLS;

    // The cells of a vec lie close together, and so do their lags. A CPU takes PAIRS_AT_ONCE rows for all its cells,
    // which keeps those rows in its first cache.
    EACH_VEC(cell, SWEEP_CELLS) STORE(totals + cell, ZERO);
    for (int first = 0; first < pair_count; first += PAIRS_AT_ONCE) {
        EACH_VEC(cell, SWEEP_CELLS) {
            vec total = LOAD(totals + cell);
            IN_FLIGHT(32) for (int pair = first; pair < SMALLER(first + PAIRS_AT_ONCE, pair_count); pair++) {
                GLOBAL const ushort *lags = cell_lags + pair * SWEEP_CELLS + cell;
                PREFETCH(lags + PAIRS_AT_ONCE * SWEEP_CELLS);
                total += gather_near(coarse + (pair + 1) * length, load_indices(lags), lags[0]);
            }
            STORE(totals + cell, total);
        }
    }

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
