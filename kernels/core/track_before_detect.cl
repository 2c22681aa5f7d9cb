// Sums the standardised maps along paths. A cell's score is the best of its own and its neighbours' a frame ago, faded,
// plus this frame's map, so a moving source gathers score as a stationary one does. Each group gives its best.
#include "core.h"

KERNEL void track_before_detect(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Source) sources, IN(float) cells,
                                IN(int) neighbours, IN(float) unexplained, IN(float) map, IN(float) map_sums,
                                IN(float) last_proposal, OUT(float) paths, OUT(float) best_cells) {
    DECLARE_PARTIAL;
    int padded = GROUPS * SWEEP_CELLS;
    GLOBAL const float *before = paths + step->frame % 2 * padded;
    GLOBAL float *now = paths + (step->frame + 1) % 2 * padded;

    float variance = step->reviewed < 0 ? unexplained_variance(unexplained, sizes) : 0.0f, sums[2] = {0.0f, 0.0f};
    EACH(group, GROUPS) {
        sums[0] += map_sums[2 * group] / sizes->cells;
        sums[1] += map_sums[2 * group + 1] / sizes->cells;
    }
    sum_over_group(sums, 2, partial);
    // Widening lessens the variance of chance, and a loud source's side lobes add to it.
    float spread = sqrt(LARGER(WIDENED_VARIANCE * variance, SIDE_LOBE_VARIANCE * (sums[1] - squared(sums[0]))));
    float scale = variance > 0.0f ? 1.0f / spread : 0.0f;
    float taken = squared(LARGER(region->head, TAKEN_CELLS * region->cell_size));

    float chance = CHANCE_SCORE * sizes->search_chance;
    float best = 0.0f, best_cell = 0.0f;
    EACH(index, SWEEP_CELLS) {
        int cell = GROUP * SWEEP_CELLS + index;
        if (cell >= sizes->cells) break;
        float score = (map[cell] - sums[0]) * scale, path = before[cell];
        // Most cells fall far short of chance, and no path could lift them.
        for (int i = 0; i < NEIGHBOURS && score > 0.0f; i++) {
            float stepped = before[neighbours[cell * NEIGHBOURS + i]] - STEP_COST;
            path = LARGER(path, stepped);
        }
        path = PATH_KEPT * path + score - chance;
        if (path > 0.0f) {
            v3 point = load_vector(cells + 3 * cell);
            if (last_proposal[3] > 0.0f && squared_distance(point, load_vector(last_proposal)) < last_proposal[3])
                path = score - chance;
            for (int entry = 0; entry < step->known; entry++)
                if (squared_distance(point, sources[step->slots[entry]].predicted) < taken) path = 0.0f;
        }
        now[cell] = LARGER(path, 0.0f);
        if (score > chance && path > best) {
            best = path;
            best_cell = cell;
        }
    }
    best = highest_of_group(best, &best_cell, partial);
    if (THREAD == 0) {
        best_cells[2 * GROUP] = best;
        best_cells[2 * GROUP + 1] = best_cell;
    }
}
