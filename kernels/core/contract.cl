// Region contraction from the best path's cell to its peak. Each round scores a cloud of points on the pyramids' level
// that matches its size, and draws the next cloud around the best of them. A review has a group for each start: first
// the reviewed source's own place, and then the peaks of its archive's map.
#include "core.h"

// The level whose entries lie as far apart as the delays spread over the cloud.
INLINE int level_for(GLOBAL const Pair *pair, v3 centre, m3 cloud, int far, float lag_m) {
    float variance = quadratic(cloud, delay_gradient(pair, centre, far)) / squared(lag_m);
    int level = pair->finest_level;
    while (level < LEVELS - 1 && variance > (float)(4 << 2 * level)) level++;
    return level;
}

// One pair's level of its pyramid. A processor that can permute holds the entries about the cloud's centre in
// registers. The cloud's standard deviation is at most two entries, so few points lie beyond them.
#define HELD_ENTRIES 16
typedef struct { GLOBAL const float *start; int reach, first_held; vec low, high; } Level;

INLINE Level level_at(GLOBAL const float *middle, int reach, float centre_lag) {
    Level level = {middle - reach * LANES, reach, (int)(centre_lag + reach) - HELD_ENTRIES / 2 + 1, ZERO, ZERO};
#ifdef HAS_PERMUTES
    vec places = LANE_INDEX + (float)level.first_held;
    level.low = gather(level.start, TO_INT(within(places, 0.0f, 2.0f * reach)) * LANES);
    if (LANES < HELD_ENTRIES)
        level.high = gather(level.start, TO_INT(within(places + (float)LANES, 0.0f, 2.0f * reach)) * LANES);
#endif
    return level;
}

INLINE vec entries_at(const Level *level, ivec places) {
#ifdef HAS_PERMUTES
    ivec held = places - level->first_held;
    if (!any_beyond(held * (2 * LANES / HELD_ENTRIES))) return permuted(level->low, level->high, held);
#endif
    return gather(level->start, places * LANES);
}

INLINE vec interpolated(const Level *level, vec lags) {
    vec from_start = within(lags + (float)level->reach, 1.0f, 2.0f * level->reach - 1.0f);
    ivec nearest = TO_INT(from_start + 0.5f);
    vec before = entries_at(level, nearest - 1), after = entries_at(level, nearest + 1);
    return parabola(before, entries_at(level, nearest), after, from_start - TO_FLOAT(nearest));
}

// What a work-group needs to score points on the pyramids.
typedef struct {
    GLOBAL const Sizes *sizes;
    GLOBAL const Region *region;
    GLOBAL const Pair *pairs;
    GLOBAL const float *cones, *noise, *pyramids;
    GLOBAL const int *level_middles, *level_reaches;
    LOCAL float *points, *scores, *partial;
    LOCAL int *levels;
    int frame;
} Search;

// Draws a round's points from the cloud, the first at its centre, and scores them.
INLINE void score_round(const Search *search, Cloud cloud, int round) {
    int pair_count = search->sizes->pair_count, far = search->region->far;
    float lag_m = search->sizes->lag_m;
    m3 factor = root(cloud.covariance);
    BARRIER;
    EACH(pair, pair_count) {
        int heard = hearing_of(search->pairs + pair, cloud.centre, search->cones, search->region) > 0.0f;
        search->levels[pair] = heard ? level_for(search->pairs + pair, cloud.centre, cloud.covariance, far, lag_m) : -1;
    }
    EACH(index, ROUND_POINTS) {
        v3 offset = apply(factor, noise_for(search->noise, search->frame, 0, round * ROUND_POINTS + index));
        v3 point = nearest_inside(search->region, moved(cloud.centre, offset, index > 0));
        search->points[index] = point.x;
        search->points[ROUND_POINTS + index] = point.y;
        search->points[2 * ROUND_POINTS + index] = point.z;
    }
    BARRIER;
    EACH_COLUMN(column) {
        vec sums[ROUND_POINTS / COLUMNS];
        UNROLL for (int part = 0; part < ROUND_POINTS / COLUMNS; part++) sums[part] = ZERO;
        IN_FLIGHT(4) EACH_ROW(pair, pair_count) {
            // A branch would keep a GPU from loading for several pairs at once.
            int is_heard = search->levels[pair] >= 0, level = LARGER(search->levels[pair], 0);
            if (LANES > 1 && !is_heard) continue;
            GLOBAL const float *middle = search->pyramids + search->level_middles[pair * LEVELS + level];
            float lags_per_m = 1.0f / (lag_m * (1 << level));
            float centre_lag = delay_of(search->pairs + pair, cloud.centre, far) * lags_per_m;
            Level entries = level_at(middle, search->level_reaches[pair * LEVELS + level], centre_lag);
            UNROLL_SIZED for (int part = 0; part < ROUND_POINTS / COLUMNS; part++) {
                LOCAL const float *at = search->points + part * COLUMNS + column;
                vec delays = delays_of(search->pairs + pair, LOAD(at), LOAD(at + ROUND_POINTS),
                                       LOAD(at + 2 * ROUND_POINTS), far);
                sums[part] += (float)is_heard * interpolated(&entries, delays * lags_per_m);
            }
        }
        sum_over_rows(sums, ROUND_POINTS / COLUMNS, search->partial);
        UNROLL for (int part = 0; part < ROUND_POINTS / COLUMNS; part++)
            if (ROW == 0) STORE(search->scores + part * COLUMNS + column, sums[part]);
    }
    BARRIER;
}

// The cloud around the best of the round's points. Its height is the best score. Each team finds the same.
INLINE Cloud next_cloud(const Search *search, Cloud cloud) {
    LOCAL const float *scores = search->scores, *points = search->points;
    float mean = 0.0f, variance = 0.0f, moments[10] = {0.0f}, unused = 0.0f;
    cloud.height = scores[0];
    EACH_IN_TEAM(index, ROUND_POINTS, WIDE_TEAM) {
        mean += scores[index] / ROUND_POINTS;
        cloud.height = LARGER(cloud.height, scores[index]);
    }
    sum_over_team(&mean, 1, WIDE_TEAM, search->partial);
    cloud.height = highest_of_team(cloud.height, &unused, WIDE_TEAM, search->partial);
    EACH_IN_TEAM(index, ROUND_POINTS, WIDE_TEAM) variance += squared(scores[index] - mean) / ROUND_POINTS;
    sum_over_team(&variance, 1, WIDE_TEAM, search->partial);
    IN_LANES EACH_IN_TEAM(index, ROUND_POINTS, WIDE_TEAM) {
        v3 point = vector(points[index], points[ROUND_POINTS + index], points[2 * ROUND_POINTS + index]);
        add_moments(moments, difference(point, cloud.centre),
                    exp(SELECTION * (scores[index] - mean) * rsqrt(variance + 1e-30f)));
    }
    sum_over_team(moments, 10, WIDE_TEAM, search->partial);
    cloud.centre = nearest_inside(search->region, moved(cloud.centre, mean_of(moments), 1.0f));
    cloud.covariance = added(multiple(cloud.covariance, CLOUD_KEPT), covariance_of(moments), 1.0f - CLOUD_KEPT);
    return cloud;
}

// The map's highest cell that lies near none of the `count` starts so far.
INLINE int highest_cell(GLOBAL const float *map, GLOBAL const float *cells, const v3 *starts, int count,
                        const Search *search) {
    float highest = -1e30f, best = 0.0f, used_up = squared(USED_CELLS * search->region->cell_size);
    IN_FLIGHT(4) EACH(cell, search->sizes->cells) {
        // A GPU would wait for each cell's place in turn if it loaded only those that it needs.
        int wanted = map[cell] > highest;
        if (LANES > 1 && !wanted) continue;
        v3 point = load_vector(cells + 3 * cell);
        UNROLL for (int i = 0; i < REVIEW_STARTS - 2; i++)
            wanted &= i >= count || squared_distance(point, starts[i]) > used_up;
        highest = wanted ? map[cell] : highest;
        best = wanted ? cell : best;
    }
    highest_of_group(highest, &best, search->partial);
    return (int)best;
}

KERNEL void contract(IN(Sizes) sizes, IN(Region) region, IN(Step) step, IN(Pair) pairs, IN(float) cones,
                     IN(float) cells, IN(int) level_middles, IN(int) level_reaches, IN(float) noise,
                     IN(float) pyramids, IN(float) map, IN(float) best_cells, IN(Source) sources,
                     OUT(float) last_proposal, OUT(Cloud) clouds) {
    DECLARE_PARTIAL;
    SHARED float points[3 * ROUND_POINTS], scores[ROUND_POINTS];
    SHARED int levels[MOST_PAIRS];
    Search search = {sizes, region, pairs, cones, noise, pyramids, level_middles, level_reaches,
                     points, scores, partial, levels, step->frame};
    int attempt = GROUP, reviews = step->reviewed >= 0;
    if (attempt && !reviews) return;

    float best_path = 0.0f, cell = 0.0f;
    EACH(block, (sizes->cells + SWEEP_CELLS - 1) / SWEEP_CELLS) {
        if (best_cells[2 * block] > best_path) {
            best_path = best_cells[2 * block];
            cell = best_cells[2 * block + 1];
        }
    }
    int proposes = highest_of_group(best_path, &cell, partial) > BIRTH_SCORE * sizes->search_chance;
    v3 starts[REVIEW_STARTS] = {{0.0f}};
    starts[0] = reviews ? sources[step->slots[step->reviewed]].stationary_point : load_vector(cells + 3 * (int)cell);
    for (int i = 1; i <= attempt; i++) {
        v3 peak = load_vector(cells + 3 * highest_cell(map, cells, starts + 1, i - 1, &search));
        // It goes to all later places too, since an index that varies would take the array out of a GPU's registers.
        UNROLL for (int later = 1; later < REVIEW_STARTS; later++)
            starts[later] = either(later >= i, peak, starts[later]);
    }
    v3 start = either(attempt, starts[REVIEW_STARTS - 1], starts[0]);

    float size = reviews && !attempt ? SOURCE_CLOUD * region->head : CELL_CLOUD * region->cell_size;
    int rounds = reviews ? sizes->rounds + REVIEW_ROUNDS : proposes ? sizes->rounds : 0;
    Cloud cloud = {start, multiple(freedom(region, start), rounds ? squared(size) : 0.0f), 0.0f};
    for (int round = 0; round < rounds; round++) {
        score_round(&search, cloud, round);
        cloud = next_cloud(&search, cloud);
    }
    if (THREAD == 0) clouds[attempt] = cloud;
    if (THREAD == 0 && !attempt) {
        last_proposal[0] = starts[0].x;
        last_proposal[1] = starts[0].y;
        last_proposal[2] = starts[0].z;
        last_proposal[3] = proposes ? squared(USED_CELLS * region->cell_size) : 0.0f;
    }
}
