// What the default core's kernels share. core/layout.py names the fields of `decisions`, `slots` and `space`, and
// core/constants.py the tuned values. A point is a position, or with FAR a unit direction.
#include "common.h"
#include "matrix.h"
#include "phasor.h"

#define ZERO SPREAD(0.0f)
// The `entry`th live slot, by the host's decisions.
#define SLOT_OF(entry) decisions[ENTRIES + 2 * (entry)]
#define RANK_OF(entry) decisions[ENTRIES + 2 * (entry) + 1]
// The first of the RUN vecs of bins that this work-item owns, and how many of them exist.
#define FIRST_BIN(chunk) (((chunk) * THREADS + THREAD) * RUN * LANES)
#define RUN_FROM(first) SMALLER(RUN, (bins - (first)) / LANES)

// Most bins of most snapshots have no weight, and what lies there is never used. Bit t is set if snapshot t has some.
INLINE int weighed(GLOBAL const int *decisions, GLOBAL const float *weights, int bins, int bin) {
    int bits = 0;
    weights += decisions[FIRST_SNAPSHOT] * 2 * bins + bin;
    UNROLL for (int t = 0; t < SNAPSHOTS; t++)
        bits |= (ANY(LOAD(weights + 2 * t * bins) + LOAD(weights + (2 * t + 1) * bins) > 0.0f) != 0) << t;
    return bits;
}
#define EACH_WEIGHED(t, bits) UNROLL for (int t = 0; t < SNAPSHOTS; t++) if ((bits) >> t & 1)

INLINE vec at_least(vec value, float low) { return LARGER(value, SPREAD(low)); }
INLINE vec within(vec value, float low, float high) { value = at_least(value, low); return SMALLER(value, SPREAD(high)); }
INLINE float bounded(float value, float low, float high) { value = LARGER(value, low); return SMALLER(value, high); }
// exp(value), bounded so that sums of it stay finite. The power of a short series inlines, and vectorises on any device.
INLINE vec growth(vec value) {
    vec x = within(value, -20.0f, 40.0f) * (1.0f / 64);
    x = 1.0f + x * (1.0f + x * (0.5f + x * (1.0f / 6 + x * (1.0f / 24 + x * (1.0f / 120 + x * (1.0f / 720 + x / 5040))))));
    UNROLL for (int i = 0; i < 6; i++) x *= x;
    return x;
}
INLINE cvec weighted(cvec z, vec weight) { return complex_of(z.re * weight, z.im * weight); }

#define ROWS SMALLER(THREADS, 8)
// The sum, or the highest, over the group, given to every work-item. `partial` holds THREADS values.
INLINE float reduced(float value, int highest, LOCAL float *partial) {
#if THREADS > 1
    BARRIER;
    partial[THREAD] = value;
    BARRIER;
    // In two stages, and with no barrier in a loop, which some compilers are very slow over.
    for (int at = THREAD + ROWS; at < THREADS && THREAD < ROWS; at += ROWS)
        value = highest ? LARGER(value, partial[at]) : value + partial[at];
    if (THREAD < ROWS) partial[THREAD] = value;
    BARRIER;
    value = partial[0];
    for (int at = 1; at < ROWS; at++) value = highest ? LARGER(value, partial[at]) : value + partial[at];
#endif
    return value;
}
#define TOTAL(value) reduced(value, 0, partial)
#define HIGHEST(value) reduced(value, 1, partial)
#define TOTAL_VECTOR(v) total_vector(v, partial)
#define TOTAL_SYMMETRIC(m) total_symmetric(m, partial)

INLINE v3 total_vector(v3 v, LOCAL float *partial) {
    float x = TOTAL(v.x), y = TOTAL(v.y), z = TOTAL(v.z);
    return vector(x, y, z);
}

INLINE m3 total_symmetric(m3 m, LOCAL float *partial) {
    v3 first = TOTAL_VECTOR(m.x), rest = TOTAL_VECTOR(vector(m.y.y, m.y.z, m.z.z));
    return matrix(first, vector(first.y, rest.x, rest.y), vector(first.z, rest.y, rest.z));
}

// An anchor is a microphone or the centre of a beam: x, y, z, then its cone of hearing (axis, middle, slope).
#define ANCHOR 8

INLINE float path_to(GLOBAL const float *anchor, v3 point) {
    v3 offset = difference(point, load_vector(anchor));
    return FAR ? -inner(load_vector(anchor), point) : sqrt(inner(offset, offset));
}

INLINE v3 path_gradient(GLOBAL const float *anchor, v3 point) {
    return FAR ? scaled(load_vector(anchor), -1.0f) : unit(difference(point, load_vector(anchor)));
}

INLINE float hearing(GLOBAL const float *anchor, v3 point) {
    float cosine = inner(FAR ? point : path_gradient(anchor, point), load_vector(anchor + 3));
    return 1.0f / (1.0f + exp(SMALLER(anchor[7] * (acos(bounded(cosine, -1.0f, 1.0f)) - anchor[6]), 50.0f)));
}

// Two anchors, whose signals are correlated.
typedef struct { GLOBAL const float *first, *second; } ends;

INLINE ends ends_of(GLOBAL const float *anchors, GLOBAL const int *pairs, int pair) {
    ends both;
    both.first = anchors + ANCHOR * pairs[2 * pair], both.second = anchors + ANCHOR * pairs[2 * pair + 1];
    return both;
}
INLINE float delay_m(ends both, v3 point) { return path_to(both.first, point) - path_to(both.second, point); }
INLINE v3 delay_gradient(ends both, v3 point) {
    return difference(path_gradient(both.first, point), path_gradient(both.second, point));
}
INLINE int hears(ends both, v3 point, GLOBAL const float *space) {
    return !DIRECTIONAL || hearing(both.first, point) * hearing(both.second, point) >= space[LEAST_GAIN];
}

// Projects onto the ways in which a point may move.
INLINE m3 freedom(GLOBAL const float *space, v3 point) {
    return FAR ? added(identity(1.0f), outer(point, point), -1.0f) : diagonal(load_vector(space + FREE));
}

INLINE v3 boxed(GLOBAL const float *space, v3 p) {
    return vector(bounded(p.x, space[LOW], space[HIGH]), bounded(p.y, space[LOW + 1], space[HIGH + 1]),
                  bounded(p.z, space[LOW + 2], space[HIGH + 2]));
}

// Into the searched space: the region, and the front of a flat array or the half-plane of a line.
INLINE v3 confined(GLOBAL const float *space, v3 point) {
    point = FAR ? unit(point) : boxed(space, point);
    v3 front = load_vector(space + FRONT), line = load_vector(space + LINE);
    v3 offset = difference(point, load_vector(space + CENTRE)), twin;
    if (inner(line, line) > 0.5f) {
        v3 aside = moved(offset, line, -inner(offset, line));
        twin = moved(difference(point, aside), front, sqrt(inner(aside, aside)));
    } else {
        twin = moved(point, front, -2.0f * SMALLER(inner(offset, front), 0.0f));
    }
    v3 outside = difference(twin, boxed(space, twin));
    return FAR || inner(outside, outside) < 1e-10f ? twin : point;
}

// A vec of points: `centre` plus `factor` times the standard normal `cloud`, (3, CLOUD), from `at`.
typedef struct { vec x, y, z; } points;

INLINE points drawn(GLOBAL const float *cloud, int at, v3 centre, m3 factor, GLOBAL const float *space) {
    vec u = LOAD(cloud + at), v = LOAD(cloud + CLOUD + at), w = LOAD(cloud + 2 * CLOUD + at);
    points p;
    p.x = centre.x + factor.x.x * u + factor.x.y * v + factor.x.z * w;
    p.y = centre.y + factor.y.x * u + factor.y.y * v + factor.y.z * w;
    p.z = centre.z + factor.z.x * u + factor.z.y * v + factor.z.z * w;
    if (FAR) {
        vec scale = rsqrt(p.x * p.x + p.y * p.y + p.z * p.z + 1e-20f);
        p.x *= scale, p.y *= scale, p.z *= scale;
    } else {
        p.x = within(p.x, space[LOW], space[HIGH]);
        p.y = within(p.y, space[LOW + 1], space[HIGH + 1]);
        p.z = within(p.z, space[LOW + 2], space[HIGH + 2]);
    }
    return p;
}

INLINE vec paths_to(GLOBAL const float *anchor, points p) {
    if (FAR) return -(anchor[0] * p.x + anchor[1] * p.y + anchor[2] * p.z);
    vec x = p.x - anchor[0], y = p.y - anchor[1], z = p.z - anchor[2];
    return sqrt(x * x + y * y + z * z);
}
INLINE vec delays_m(ends both, points p) { return paths_to(both.first, p) - paths_to(both.second, p); }

// A table of `length` values, read between them along a straight line.
INLINE vec interpolated(GLOBAL const float *table, int length, vec position) {
    position = within(position, 0.0f, (float)(length - 2));
    ivec cell = TO_INT(position);
#if LANES > 1
#define TWO(i) vload2(0, table + cell.i)
#define EIGHT(i, j, k, l) (float8)(TWO(i), TWO(j), TWO(k), TWO(l))
#if LANES == 16
    vec low = (vec)(EIGHT(s0, s1, s2, s3), EIGHT(s4, s5, s6, s7));
    vec high = (vec)(EIGHT(s8, s9, sa, sb), EIGHT(sc, sd, se, sf));
#else
    vec low = EIGHT(s0, s1, s2, s3), high = EIGHT(s4, s5, s6, s7);
#endif
    vec before = EVENS(low, high), after = ODDS(low, high);
#else
    vec before = table[cell], after = table[cell + 1];
#endif
    return before + (after - before) * (position - TO_FLOAT(cell));
}

// The first and second moments of weighted offsets.
typedef struct { float weight; v3 first; m3 second; } moments;

INLINE moments no_moments(void) {
    moments m;
    m.weight = 0.0f, m.first = vector(0, 0, 0), m.second = identity(0.0f);
    return m;
}

INLINE moments with_points(moments m, points p, v3 origin, vec weight) {
    vec x = p.x - origin.x, y = p.y - origin.y, z = p.z - origin.z, wx = weight * x, wy = weight * y, wz = weight * z;
    m.weight += sum_lanes(weight);
    m.first = moved(m.first, vector(sum_lanes(wx), sum_lanes(wy), sum_lanes(wz)), 1.0f);
    m.second.x = moved(m.second.x, vector(sum_lanes(wx * x), sum_lanes(wx * y), sum_lanes(wx * z)), 1.0f);
    m.second.y.y += sum_lanes(wy * y), m.second.y.z += sum_lanes(wy * z), m.second.z.z += sum_lanes(wz * z);
    return m;
}
