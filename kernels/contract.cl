// A whole region contraction in one launch, by one work-group: rounds of scattered points in a shrinking ellipsoid,
// then Newton's method on a stencil, which copes with a long, thin peak.
// `region` holds the centre, the ellipsoid's three axes, the stencil's three, the path difference that each of the
// stencil's makes, and the path already steered out of each anchor. `offsets` holds the u, v and w of the stencil's
// points and then of the scattered ones.
#include "common.h"
#include "lookup.h"
#include "best.h"

#define STENCIL 32
#define LONGEST_STEP 4.0f
#define SETTLED 0.15f

typedef struct {
    GLOBAL const float *table, *anchors, *steered, *offsets;
    GLOBAL const int *pairs, *starts;
    int pair_count;
    float lags_per_m;
} Field;

INLINE vec path_to(Field field, int anchor, const vec *at) {
    GLOBAL const float *from = field.anchors + 3 * anchor;
    vec x = at[0] - from[0], y = at[1] - from[1], z = at[2] - from[2];
    return sqrt(x * x + y * y + z * z) - field.steered[anchor];
}

INLINE vec score_at(Field field, int offset, const float *centre, GLOBAL const float *axes, float scale,
                    float ceiling) {
    vec at[3], sum = SPREAD(0.0f), first = sum;
    UNROLL for (int i = 0; i < 3; i++)
        at[i] = centre[i] + scale * (LOAD(field.offsets + offset) * axes[i] +
                                     LOAD(field.offsets + OFFSETS + offset) * axes[3 + i] +
                                     LOAD(field.offsets + 2 * OFFSETS + offset) * axes[6 + i]);
    for (int pair = 0, anchor = -1; pair < field.pair_count; pair++) {
        if (anchor != field.pairs[2 * pair]) first = path_to(field, anchor = field.pairs[2 * pair], at);
        vec value = correlation_at(field.table + field.starts[pair], field.starts[pair + 1] - field.starts[pair],
                                   (first - path_to(field, field.pairs[2 * pair + 1], at)) * field.lags_per_m);
        sum += SMALLER(value, SPREAD(ceiling));
    }
    return sum / (float)field.pair_count;
}

INLINE void move(float *point, GLOBAL const float *axes, float u, float v, float w) {
    UNROLL for (int i = 0; i < 3; i++) point[i] += u * axes[i] + v * axes[3 + i] + w * axes[6 + i];
}

// The step to the top of the quadratic through the stencil's scores, which are the centre, nine points and their
// opposites. Pivots have a floor, so that the step leads uphill from a saddle too. Returns the curvature.
INLINE float newton(LOCAL const float *scores, GLOBAL const float *paths, float *step) {
    float bend[9], slope[3], floors[3], spread = 0.0f;
    UNROLL for (int i = 0; i < 9; i++) bend[i] = 2.0f * scores[0] - scores[1 + i] - scores[10 + i];
    UNROLL for (int i = 0; i < 3; i++) slope[i] = (scores[1 + i] - scores[10 + i]) / 2, spread += paths[i] * paths[i];
    float curvature = LARGER((bend[0] + bend[1] + bend[2]) / spread, 1e-6f);
    UNROLL for (int i = 0; i < 3; i++) floors[i] = 0.2f * curvature * paths[i] * paths[i] + 1e-20f;
    float a = LARGER(bend[0], floors[0]), ab = (bend[3] - bend[4]) / 4 / a, ac = (bend[5] - bend[6]) / 4 / a;
    float b = LARGER(bend[1] - ab * ab * a, floors[1]), bc = ((bend[7] - bend[8]) / 4 - ab * ac * a) / b;
    float c = LARGER(bend[2] - ac * ac * a - bc * bc * b, floors[2]), second = slope[1] - ab * slope[0];
    step[2] = SMALLER(LARGER((slope[2] - ac * slope[0] - bc * second) / c, -LONGEST_STEP), LONGEST_STEP);
    step[1] = SMALLER(LARGER(second / b - bc * step[2], -LONGEST_STEP), LONGEST_STEP);
    step[0] = SMALLER(LARGER(slope[0] / a - ab * step[1] - ac * step[2], -LONGEST_STEP), LONGEST_STEP);
    return curvature;
}

KERNEL void contract(GLOBAL const float *table, int table_offset, GLOBAL const int *pairs, GLOBAL const int *starts,
                     GLOBAL const float *anchors, GLOBAL const float *offsets, GLOBAL const float *region,
                     GLOBAL float *found, int pair_count, float lags_per_m, int points, int rounds, int steps) {
    SHARED float values[THREADS], scores[THREADS * LANES + STENCIL];
    SHARED int indices[THREADS];
    Field field = {table + table_offset, anchors, region + 24, offsets, pairs, starts, pair_count, lags_per_m};
    float point[3] = {region[0], region[1], region[2]}, scale = 1.0f;

    for (int round = 0; round < rounds; round++, scale /= 4) {
        float highest = -1e30f;
        int best = STENCIL;
        EACH_VEC(at, points) {
            STORE(scores + THREAD * LANES, score_at(field, STENCIL + at, point, region + 3, scale, 1e30f));
            for (int i = 0; i < LANES; i++)
                if (scores[THREAD * LANES + i] > highest) highest = scores[THREAD * LANES + i], best = STENCIL + at + i;
        }
        best = best_of_group(highest, best, values, indices);
        move(point, region + 3, scale * offsets[best], scale * offsets[OFFSETS + best],
             scale * offsets[2 * OFFSETS + best]);
    }

    float summit[3], step[3], height = -1e30f, curvature = 0.0f, length = 1.0f;
    for (int left = steps; left > 0 && length >= SETTLED; left--) {
        BARRIER;
        EACH_VEC(at, 19) STORE(scores + at, score_at(field, at, point, region + 12, 1.0f, 1e30f));
        BARRIER;
        if (scores[0] < height) {
            UNROLL for (int i = 0; i < 3; i++) point[i] = (point[i] + summit[i]) / 2;
            length = 1.0f;
        } else {
            UNROLL for (int i = 0; i < 3; i++) summit[i] = point[i];
            height = scores[0], curvature = newton(scores, region + 21, step);
            move(point, region + 12, step[0], step[1], step[2]);
            length = LARGER(LARGER(fabs(step[0]), fabs(step[1])), fabs(step[2]));
        }
    }
    if (THREAD == 0) {
        // The support is the height with no pair counting for more than twice the mean: a ridge has little of it.
        float support = height;
        for (int i = 0; i < 2; i++)
            support = sum_lanes(score_at(field, 0, summit, region + 12, 0.0f, 2.0f * fabs(support))) / LANES;
        // A last short step is taken on trust.
        UNROLL for (int i = 0; i < 3; i++) found[i] = length < 1.0f ? point[i] : summit[i];
        found[3] = height, found[4] = curvature, found[5] = support;
    }
}
