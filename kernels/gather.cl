// One link of one slot: the cross-spectrum of the slot's part of this frame, its pool over time, and the correlations of
// both in a window of lags around the slot's aim. `windows` is (entries, links, frame or pool, 3, WINDOW): the
// correlation; the same dilated by a parabola as wide as the link's slack; and the lag that each dilated value came from.
#include "core.h"
#define HALF (WINDOW / 2)
#define STRETCH 256

KERNEL void gather(GLOBAL const int *decisions, GLOBAL const float *slots, GLOBAL const float *signals,
                   GLOBAL const float *owned, GLOBAL const float *anchors, GLOBAL const int *links,
                   GLOBAL const float *link_trust, GLOBAL const float *link_diffuse, GLOBAL const float *link_errors,
                   GLOBAL const float *waves, GLOBAL const float *space, GLOBAL float *pools, GLOBAL float *windows,
                   int groups, int link_count, int bins, float turns_per_m, float lags_per_m) {
    SHARED float turned[4][STRETCH], halves[4][HALF], padded[2 * WINDOW], partial[THREADS];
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
    for (int start = 0; start < bins; start += STRETCH) {
        int length = SMALLER(STRETCH, bins - start);
        BARRIER;
        EACH_VEC(at, length) {
            int bin = start + at;
            vec diffuse = LOAD(link_diffuse + link * bins + bin) * reverberant;
            cvec sum = complex_of(ZERO, ZERO), factor = phasor(turns * (LANE_INDEX + (float)bin));
            UNROLL for (int t = 0; t < SNAPSHOTS; t++) {
                int from = t * groups * 2 * bins + bin;
                cvec cross = times_conjugate(load_bin(a + from, bins), load_bin(b + from, bins));
                // Diffuse sound draws every delay toward zero. A tone, which alone weighs more than 1, is not diffuse.
                vec weight = LOAD(owned + (entry * SNAPSHOTS + t) * bins + bin);
                cross.re -= weight > 1.0f ? ZERO : diffuse;
                sum = plus(sum, weighted(cross, weight));
            }
            sum = weighted(sum, LOAD(link_trust + link * bins + bin) * heard);
            cvec pooled = plus(weighted(load_bin(pool + bin, bins), SPREAD(kept)), sum);
            store_bin(pool + bin, bins, pooled);
            sum = times(sum, factor), pooled = times(pooled, factor);
            STORE(turned[0] + at, sum.re), STORE(turned[1] + at, sum.im);
            STORE(turned[2] + at, pooled.re), STORE(turned[3] + at, pooled.im);
        }
        BARRIER;
        // Cosines give the even part of a correlation and sines the odd, so half of the lags are enough.
        EACH_VEC(lag, reach) {
            vec sums[4];
            UNROLL for (int i = 0; i < 4; i++) sums[i] = LOAD(halves[i] + lag);
            for (int at = 0; at < length; at++) {
                cvec wave = load_bin(waves + (lag / 16 * bins + start + at) * 32 + lag % 16, 16);
                sums[0] += turned[0][at] * wave.re, sums[1] += turned[1][at] * wave.im;
                sums[2] += turned[2][at] * wave.re, sums[3] += turned[3][at] * wave.im;
            }
            UNROLL for (int i = 0; i < 4; i++) STORE(halves[i] + lag, sums[i]);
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
            vec value = LOAD(padded + HALF + at), best = value, from = ZERO;
            for (int shift = -width; shift <= width && width; shift++) {
                vec rival = LOAD(padded + HALF + at + shift) - bend * (shift * shift);
                from = rival > best ? SPREAD(shift) : from;
                best = LARGER(rival, best);
            }
            STORE(window + at, value), STORE(window + WINDOW + at, best);
            STORE(window + 2 * WINDOW + at, from + LANE_INDEX + (float)at);
        }
    }
}
