// Grondin and Michaud's hierarchical search, one snapshot per group. For each source: scan the coarse grid, scan the
// fine directions matched to its best, refine off the grid, and subtract the source from the correlations.
#include "common.h"
#include "group.h"
#include "lookup.h"
#include "widen.h"

#define STENCIL 16
#define NEARLY 0.95f

// `entries` holds one table index a pair; index 0 reads zero and marks a pair that does not hear the direction.
INLINE float sum_entries(GLOBAL const float *table, GLOBAL const int *entries, int pair_count) {
    float a = 0.0f, b = 0.0f, c = 0.0f, d = 0.0f;
    int pair = 0;
    for (; pair + 4 <= pair_count; pair += 4) {
        a += table[entries[pair]], b += table[entries[pair + 1]];
        c += table[entries[pair + 2]], d += table[entries[pair + 3]];
    }
    for (; pair < pair_count; pair++) a += table[entries[pair]];
    return (a + b) + (c + d);
}

// The best of `count` rows of a grid: those listed in `rows`, or the first `count` where it is null.
INLINE int best_direction(GLOBAL const float *table, GLOBAL const int *entries, GLOBAL const float *shares,
                          GLOBAL const int *rows, int count, int pair_count, LOCAL float *partial) {
    float highest = -1e30f, best = 0.0f;
    EACH(i, count) {
        int row = rows ? rows[i] : i;
        float score = sum_entries(table, entries + row * pair_count, pair_count) * shares[row];
        if (score > highest) highest = score, best = row;
    }
    highest_of_group(highest, &best, partial);
    return (int)best;
}

KERNEL void peaks(OUT(float) table, int table_offset, OUT(float) scratch, IN(int) starts, IN(int) widths,
                  IN(int) entries, IN(float) shares, IN(int) matches, IN(int) match_bounds, IN(float) frames,
                  IN(float) baselines, IN(float) shapes, OUT(float) found, int pair_count, int table_length,
                  int coarse_count, int shape_length, int sources, int refinements, float first_spacing,
                  float echo_share) {
    DECLARE_PARTIAL;
    SHARED float stencil[4 * STENCIL];
    table += table_offset + GROUP * table_length;
    GLOBAL float *coarse = scratch + GROUP * 2 * table_length, *fine = coarse + table_length;
    if (THREAD == 0) coarse[0] = fine[0] = 0.0f;
    EACH(i, sources * 6) found[GROUP * sources * 6 + i] = 0.0f;
    float least = shapes[GROUPS * shape_length + GROUP];  // each snapshot's floor follows the shapes

    for (int source = 0; source < sources; source++) {
        BARRIER;
        EACH(pair, pair_count) {
            int start = starts[pair];
            for (int at = 0; at < starts[pair + 1] - start; at += LANES) {
                widen_at(table + start, coarse + start, at, widths[pair]);
                widen_at(table + start, fine + start, at, widths[pair_count + pair]);
            }
        }
        BARRIER;
        int row = best_direction(coarse, entries, shares, 0, coarse_count, pair_count, partial);
        row = best_direction(fine, entries, shares, matches + match_bounds[row],
                             match_bounds[row + 1] - match_bounds[row], pair_count, partial);
        GLOBAL const int *heard = entries + row * pair_count;
        GLOBAL const float *frame = frames + 9 * row;  // the direction, and two tangents
        float x = frame[0], y = frame[1], z = frame[2], height = 0.0f, spacing = first_spacing;

        bool faint = false;
        for (int refinement = 0; refinement < refinements && !faint; refinement++, spacing /= 2) {
            BARRIER;
            for (int first = 0; first < STENCIL; first += COLUMNS) EACH_COLUMN(column) {
                int point = first + column;
                vec index = LANE_INDEX + (float)point, line = TO_FLOAT(TO_INT(index * 0.25f));
                vec u = (index - 4.0f * line - 1.5f) * spacing, v = (line - 1.5f) * spacing;
                vec px = x + u * frame[3] + v * frame[6], py = y + u * frame[4] + v * frame[7];
                vec pz = z + u * frame[5] + v * frame[8], scale = rsqrt(px * px + py * py + pz * pz);
                px *= scale, py *= scale, pz *= scale;
                vec sum = SPREAD(0.0f);
                EACH_ROW(pair, pair_count) {
                    GLOBAL const float *baseline = baselines + 3 * pair;
                    if (heard[pair])
                        sum += correlation_at(table + starts[pair], starts[pair + 1] - starts[pair],
                                              px * baseline[0] + py * baseline[1] + pz * baseline[2]);
                }
                sum_over_rows(&sum, 1, partial);
                if (ROW == 0) {
                    STORE(stencil + point, px);
                    STORE(stencil + STENCIL + point, py);
                    STORE(stencil + 2 * STENCIL + point, pz);
                    STORE(stencil + 3 * STENCIL + point, sum * shares[row]);
                }
            }
            BARRIER;
            int best = 0;
            for (int point = 1; point < STENCIL; point++)
                if (stencil[3 * STENCIL + point] > stencil[3 * STENCIL + best]) best = point;
            x = stencil[best], y = stencil[STENCIL + best], z = stencil[2 * STENCIL + best];
            height = stencil[3 * STENCIL + best];
            faint = refinement == 1 && height < NEARLY * least;
        }
        if (faint) break;
        if (source == 0) least += echo_share * height;

        // How sharp the peak is: every pair read one lag early, on time, and one lag late.
        BARRIER;
        EACH_COLUMN(shift) {
            vec sum = SPREAD(0.0f);
            EACH_ROW(pair, shift < 3 ? pair_count : 0) {
                GLOBAL const float *baseline = baselines + 3 * pair;
                float lag = x * baseline[0] + y * baseline[1] + z * baseline[2] + (shift - 1);
                if (heard[pair]) sum += correlations_from(table + starts[pair], starts[pair + 1] - starts[pair], lag);
            }
            sum_over_rows(&sum, 1, partial);
            if (ROW == 0) STORE(stencil + shift, sum * shares[row]);
        }
        BARRIER;
        if (THREAD == 0) {
            GLOBAL float *out = found + (GROUP * sources + source) * 6;
            out[0] = x, out[1] = y, out[2] = z, out[3] = height, out[4] = shares[row];
            out[5] = 2.0f * stencil[1] - stencil[0] - stencil[2];
        }
        EACH(pair, source + 1 < sources ? pair_count : 0) {
            int length = starts[pair + 1] - starts[pair];
            GLOBAL const float *baseline = baselines + 3 * pair;
            float centre = length / 2 + x * baseline[0] + y * baseline[1] + z * baseline[2];
            for (int at = 0; at < length && heard[pair]; at += LANES) {
                GLOBAL float *values_at = table + starts[pair] + at;
                vec shape = correlations_from(shapes + GROUP * shape_length, shape_length, at - centre);
                STORE(values_at, LOAD(values_at) - height * shape);
            }
        }
    }
}
