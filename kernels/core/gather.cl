// One link of one slot: the cross-spectrum of the slot's part of this frame, its pool over time, and the correlations of
// both in a window of lags around the slot's aim. `windows` is (entries, links, frame or pool, 3, WINDOW): the
// correlation; the same dilated by a parabola as wide as the link's slack; and the lag that each dilated value came from.
#include "core.h"
#define HALF (WINDOW / 2)
#define STRETCH 256
#define LAG_RUN (LANES == 8 ? 2 : 1)  // vecs of lags at once, so that eight sums are under way
#define FOLDED (STRETCH / FOLD)

// Turned to the aim, a spectrum varies slowly. The sum of each FOLD bins then holds all that the window needs.
INLINE vec folded(LOCAL const float *values) {
    vec parts[FOLD];
    UNROLL for (int i = 0; i < FOLD; i++) parts[i] = LOAD(values + i * LANES);
    return sum_runs(parts, FOLD);
}

KERNEL void gather(GLOBAL const int *decisions, GLOBAL const float *slots, GLOBAL const float *signals,
                   GLOBAL const float *owned, GLOBAL const float *anchors, GLOBAL const int *links,
                   GLOBAL const float *link_trust, GLOBAL const float *link_diffuse, GLOBAL const float *link_errors,
                   GLOBAL const float *waves, GLOBAL const float *space, GLOBAL float *pools, GLOBAL float *windows,
                   int groups, int link_count, int bins, float turns_per_m, float lags_per_m) {
    SHARED float turned[4][STRETCH], coarse[4][FOLDED], halves[4][HALF], padded[2 * WINDOW], partial[THREADS];
    int count = decisions[SETTLED] + 1, entry = GROUP % count, link = GROUP / count;
    GLOBAL const float *slot = slots + SLOT_OF(entry) * SLOT;
    if (!slot[LIVE] || slot[SCOUTS_FOR]) return;
    ends both = ends_of(anchors, links, link);
    v3 aim = load_vector(slot + AIM);
    float turns = delay_m(both, aim) * turns_per_m, slack = link_errors[2 * link] * lags_per_m;
    float kept = slot[KEPT], reverberant = 1.0f - slot[POOLED_COHERENCE], heard = hears(both, aim, space);
    int width = SMALLER((int)slack, HALF), reach = width ? SMALLER((3 * width + 31) / 16 * 16, HALF) : 16;
    signals += (GROUPED ? entry * SNAPSHOTS : decisions[FIRST_SNAPSHOT]) * groups * 2 * bins;
    GLOBAL const float *a = signals + links[2 * link] * 2 * bins, *b = signals + links[2 * link + 1] * 2 * bins;
    GLOBAL float *pool = pools + (SLOT_OF(entry) * link_count + link) * 2 * bins;
    EACH_VEC(lag, reach)
        UNROLL for (int i = 0; i < 4; i++) STORE(halves[i] + lag, ZERO);
    cvec step = phasor(SPREAD(turns * (THREADS * LANES)));
    for (int start = 0; start < bins; start += STRETCH) {
        int length = SMALLER(STRETCH, bins - start);
        cvec factor = phasor(turns * (LANE_INDEX + (float)(start + THREAD * LANES)));
        BARRIER;
        EACH_VEC(at, length) {
            int bin = start + at;
            vec diffuse = LOAD(link_diffuse + link * bins + bin) * reverberant;
            cvec sum = complex_of(ZERO, ZERO);
            vec diffused = ZERO;
            UNROLL for (int t = 0; t < SNAPSHOTS; t++) {
                int from = t * groups * 2 * bins + bin;
                vec weight = LOAD(owned + (entry * SNAPSHOTS + t) * bins + bin);
                if (!ANY(weight > 0.0f)) continue;
                cvec cross = times_conjugate(load_bin(a + from, bins), load_bin(b + from, bins));
                // Diffuse sound draws every delay toward zero. A tone, which alone weighs more than 1, is not diffuse.
                diffused += weight > 1.0f ? ZERO : weight;
                sum = plus(sum, weighted(cross, weight));
            }
            sum.re -= diffuse * diffused;
            sum = weighted(sum, LOAD(link_trust + link * bins + bin) * heard);
            cvec pooled = plus(weighted(load_bin(pool + bin, bins), SPREAD(kept)), sum);
            store_bin(pool + bin, bins, pooled);
            sum = times(sum, factor), pooled = times(pooled, factor), factor = times(factor, step);
            STORE(turned[0] + at, sum.re), STORE(turned[1] + at, sum.im);
            STORE(turned[2] + at, pooled.re), STORE(turned[3] + at, pooled.im);
        }
        BARRIER;
        EACH_VEC(at, length / FOLD)
            UNROLL for (int i = 0; i < 4; i++) STORE(coarse[i] + at, folded(turned[i] + at * FOLD));
        BARRIER;
        // Cosines give the even part of a correlation and sines the odd, so half of the lags are enough.
        for (int lag = THREAD * LAG_RUN * LANES; lag < reach; lag += THREADS * LAG_RUN * LANES) {
            GLOBAL const float *wave = waves + (lag / 16 * bins + start) / FOLD * 32 + lag % 16;
            vec sums[LAG_RUN][4];
            UNROLL for (int i = 0; i < 4 * LAG_RUN; i++) sums[i / 4][i % 4] = LOAD(halves[i % 4] + lag + i / 4 * LANES);
            for (int at = 0; at < length / FOLD; at++, wave += 32)
                UNROLL for (int i = 0; i < 4 * LAG_RUN; i++)
                    sums[i / 4][i % 4] += coarse[i % 4][at] * LOAD(wave + i % 2 * 16 + i / 4 * LANES);
            UNROLL for (int i = 0; i < 4 * LAG_RUN; i++) STORE(halves[i % 4] + lag + i / 4 * LANES, sums[i / 4][i % 4]);
        }
    }
    for (int kind = 0; kind < 2; kind++) {
        GLOBAL float *window = windows + ((entry * link_count + link) * 2 + kind) * 3 * WINDOW;
        BARRIER;
        EACH_VEC(at, 2 * WINDOW) STORE(padded + at, ZERO);
        BARRIER;
        EACH(lag, reach) {
            padded[WINDOW + lag] = halves[2 * kind][lag] - halves[2 * kind + 1][lag];
            if (lag) padded[WINDOW - lag] = halves[2 * kind][lag] + halves[2 * kind + 1][lag];
        }
        BARRIER;
        float peak = 0.0f;
        EACH_VEC(at, WINDOW) peak = LARGER(peak, highest_lane(LOAD(padded + HALF + at)));
        float bend = width ? HIGHEST(peak) / (slack * slack) : 0.0f;
        EACH_VEC(at, WINDOW) {
            // The two sides are searched apart, so that neither waits for the other.
            LOCAL const float *middle = padded + HALF + at;
            vec value = LOAD(middle), below = value, above = value, down = ZERO, up = ZERO, step = ZERO;
            for (int shift = 1; shift <= width; shift++) {
                step += 1.0f;
                vec cost = bend * (step * step);
                vec lower = LOAD(middle - shift) - cost, higher = LOAD(middle + shift) - cost;
                down = lower > below ? step : down, up = higher > above ? step : up;
                below = LARGER(lower, below), above = LARGER(higher, above);
            }
            STORE(window + at, value), STORE(window + WINDOW + at, LARGER(above, below));
            STORE(window + 2 * WINDOW + at, (above > below ? up : -down) + LANE_INDEX + (float)at);
        }
    }
}
