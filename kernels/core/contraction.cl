// Region contraction, one group a peak of the coarse map. Group n takes the map's highest point that lies in the cluster
// of none of n higher peaks. Each round scores a cloud of points, at the level of each pyramid that suits the cloud's
// width, and draws the next cloud around the best of them.
#include "core.h"
#include "best.h"
#define MOST_PAIRS LARGER(PAIRS, LINKS)
#define PARTS LARGER(THREADS / ROUND_POINTS, 1)  // of the pairs, which a wide group shares out besides the points

INLINE points stored(LOCAL const float *at) {
    points p;
    p.x = LOAD(at), p.y = LOAD(at + ROUND_POINTS), p.z = LOAD(at + 2 * ROUND_POINTS);
    return p;
}

KERNEL void contraction(GLOBAL const int *decisions, GLOBAL const float *map, GLOBAL const float *grid,
                        GLOBAL const float *microphones, GLOBAL const int *pairs, GLOBAL const int *pyramid_starts,
                        GLOBAL const int *finest_levels, GLOBAL const float *pyramids, GLOBAL const float *cloud,
                        GLOBAL const float *space, GLOBAL const float *slots, GLOBAL float *peaks, int pair_count,
                        int link_count, int padded, int rounds, float spacing, float lags_per_m) {
    SHARED float partial[THREADS], scores[PARTS * ROUND_POINTS], tried[3 * ROUND_POINTS];
    SHARED int indices[THREADS], levels[MOST_PAIRS];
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
    int first_pair = review * pair_count, own_pairs = review ? link_count : pair_count;
    for (int round = 0; round <= rounds; round++) {
        // The last round only scores the centre, so that all peaks are compared at the finest levels.
        int last = round == rounds, count = last ? LANES : ROUND_POINTS;
        float heard = 0.0f;
        int from = (decisions[FRAME] % CLOUD * rounds + round) * ROUND_POINTS % CLOUD;
        m3 factor = last ? identity(0.0f) : root(covariance);
        BARRIER;
        EACH_VEC(at, count) {
            points p = drawn(cloud, from + at, centre, factor, space);
            STORE(tried + at, p.x), STORE(tried + ROUND_POINTS + at, p.y), STORE(tried + 2 * ROUND_POINTS + at, p.z);
        }
        EACH(i, own_pairs) {
            ends both = ends_of(microphones, pairs, first_pair + i);
            float square = last ? 0.0f : quadratic(covariance, delay_gradient(both, centre)) * lags_per_m * lags_per_m;
            int level = finest_levels[first_pair + i];
            while (level < LEVELS - 1 && square > (float)(4 << 2 * level)) level++;
            levels[i] = hears(both, start, space) ? level : -1;
            heard += levels[i] >= 0;
        }
        EACH_VEC(at, PARTS * ROUND_POINTS) STORE(scores + at, ZERO);
        BARRIER;
        int part = THREAD / ROUND_POINTS;
        for (int i = part; i < own_pairs; i += PARTS) {
            if (levels[i] < 0) continue;
            ends both = ends_of(microphones, pairs, first_pair + i);
            GLOBAL const int *starts = pyramid_starts + (first_pair + i) * (LEVELS + 1) + levels[i];
            int length = starts[1] - starts[0];
            float scale = lags_per_m / (1 << levels[i]), middle = length / 2;
            for (int at = THREAD % ROUND_POINTS * LANES; at < count; at += THREADS * LANES) {
                LOCAL float *score = scores + part * ROUND_POINTS + at;
                vec lags = delays_m(both, stored(tried + at)) * scale + middle;
                STORE(score, LOAD(score) + interpolated(pyramids + starts[0], length, lags));
            }
        }
        BARRIER;
        EACH(at, PARTS > 1 ? count : 0)
            for (int other = 1; other < PARTS; other++) scores[at] += scores[other * ROUND_POINTS + at];
        BARRIER;
        if (last) {
            heard = TOTAL(heard);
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
            kept = with_points(kept, stored(tried + at), centre, growth(sharpness * (LOAD(scores + at) - best)));
        float scale = 1.0f / TOTAL(kept.weight);
        v3 shift = scaled(TOTAL_VECTOR(kept.first), scale);
        m3 scatter = added(multiple(TOTAL_SYMMETRIC(kept.second), scale), outer(shift, shift), -1.0f);
        centre = moved(centre, shift, 1.0f);
        if (FAR) centre = unit(centre);
        covariance = added(multiple(covariance, SHRINKAGE), scatter, 1.0f - SHRINKAGE);
    }
    if (THREAD == 0) store_vector(peaks + 4 * GROUP, confined(space, centre)), peaks[4 * GROUP + 3] = height;
}
