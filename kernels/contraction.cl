// Region contraction, one group a peak of the coarse map. Group n takes the map's highest point that lies in the cluster
// of none of n higher peaks. Each round scores a cloud of points, at the level of each pyramid that suits the cloud's
// width, and draws the next cloud around the best of them.
#include "core.h"
#include "best.h"

KERNEL void contraction(GLOBAL const int *decisions, GLOBAL const float *map, GLOBAL const float *grid,
                        GLOBAL const float *microphones, GLOBAL const int *pairs, GLOBAL const int *pyramid_starts,
                        GLOBAL const int *finest_levels, GLOBAL const float *pyramids, GLOBAL const float *cloud,
                        GLOBAL const float *space, GLOBAL const float *slots, GLOBAL float *peaks, int pair_count,
                        int link_count, int padded, int rounds, float spacing, float lags_per_m) {
    SHARED float partial[THREADS], scores[ROUND_POINTS];
    SHARED int indices[THREADS];
    v3 taken[PEAKS], centre;
    int review = GROUP >= PEAKS, incumbent = GROUP == 2 * PEAKS;
    if (review && !decisions[REVIEWED]) return;
    if (incumbent) centre = load_vector(slots + decisions[REVIEWED] * SLOT + STILL);
    map += review * padded;
    for (int peak = 0; peak <= GROUP % PEAKS && !incumbent; peak++) {
        vec highest = SPREAD(-1e30f), where = ZERO;
        EACH_VEC(at, padded) {
            vec x = LOAD(grid + at), y = LOAD(grid + padded + at), z = LOAD(grid + 2 * padded + at);
            vec share = LOAD(grid + (3 + review) * padded + at);
            vec score = share > 0.0f ? LOAD(map + at) * share : SPREAD(-1e30f);
            for (int other = 0; other < peak; other++) {
                vec dx = x - taken[other].x, dy = y - taken[other].y, dz = z - taken[other].z;
                score = dx * dx + dy * dy + dz * dz > CLUSTER * CLUSTER * spacing * spacing ? score : SPREAD(-1e30f);
            }
            where = score > highest ? LANE_INDEX + (float)at : where;
            highest = LARGER(score, highest);
        }
        float best = highest_lane(highest);
        int at = (int)-highest_lane(highest == best ? -where : SPREAD(-1e9f));
        at = best_of_group(best, at, partial, indices);
        centre = taken[peak] = vector(grid[at], grid[padded + at], grid[2 * padded + at]);
    }
    v3 start = centre;
    m3 covariance = multiple(freedom(space, centre), (incumbent ? 0.02f : 0.5f) * spacing * spacing);
    float height = 0.0f;
    for (int round = 0; round <= rounds; round++) {
        // The last round only scores the centre, so that all peaks are compared at the finest levels.
        int last = round == rounds, count = last ? LANES : ROUND_POINTS, heard = 0;
        int from = (decisions[FRAME] % CLOUD * rounds + round) * ROUND_POINTS % CLOUD;
        m3 factor = last ? identity(0.0f) : root(covariance);
        BARRIER;
        EACH_VEC(at, count) STORE(scores + at, ZERO);
        for (int pair = review * pair_count; pair < pair_count + review * link_count && THREAD * LANES < count; pair++) {
            ends both = ends_of(microphones, pairs, pair);
            if (!hears(both, start, space)) continue;
            heard++;
            float square = last ? 0.0f : quadratic(covariance, delay_gradient(both, centre)) * lags_per_m * lags_per_m;
            int level = finest_levels[pair];
            while (level < LEVELS - 1 && square > (float)(4 << 2 * level)) level++;
            GLOBAL const int *starts = pyramid_starts + pair * (LEVELS + 1) + level;
            int length = starts[1] - starts[0];
            EACH_VEC(at, count) {
                vec delays = delays_m(both, drawn(cloud, from + at, centre, factor, space));
                STORE(scores + at, LOAD(scores + at) + interpolated(pyramids + starts[0], length,
                                                                    delays * (lags_per_m / (1 << level)) + length / 2));
            }
        }
        BARRIER;
        if (last) {
            height = scores[0] * rsqrt(heard + 1e-6f);
            break;
        }
        float best = -1e30f, sum = 0.0f, squares = 0.0f;
        EACH_VEC(at, count) best = LARGER(best, highest_lane(LOAD(scores + at)));
        best = HIGHEST(best);
        EACH_VEC(at, count) {
            vec below = LOAD(scores + at) - best;
            sum += sum_lanes(below), squares += sum_lanes(below * below);
        }
        sum = TOTAL(sum) / count, squares = TOTAL(squares) / count;
        float sharpness = SELECTION * rsqrt(LARGER(squares - sum * sum, 1e-30f));
        moments kept = no_moments();
        EACH_VEC(at, count)
            kept = with_points(kept, drawn(cloud, from + at, centre, factor, space), centre,
                               growth(sharpness * (LOAD(scores + at) - best)));
        float scale = 1.0f / TOTAL(kept.weight);
        v3 shift = scaled(TOTAL_VECTOR(kept.first), scale);
        m3 scatter = added(multiple(TOTAL_SYMMETRIC(kept.second), scale), outer(shift, shift), -1.0f);
        centre = moved(centre, shift, 1.0f);
        if (FAR) centre = unit(centre);
        covariance = added(multiple(covariance, SHRINKAGE), scatter, 1.0f - SHRINKAGE);
    }
    if (THREAD == 0) store_vector(peaks + 4 * GROUP, confined(space, centre)), peaks[4 * GROUP + 3] = height;
}
