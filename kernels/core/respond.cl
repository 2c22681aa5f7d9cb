// For each slot of this pass, how well each bin fits its delays, in standard deviations of what diffuse sound gives.
// And how well it fits no delay at all. Without GROUPED, `signals` is the spectra themselves.
#include "core.h"

KERNEL void respond(GLOBAL const int *decisions, GLOBAL const float *slots, GLOBAL const float *signals,
                    GLOBAL const float *weights, GLOBAL const float *anchors, GLOBAL const int *links,
                    GLOBAL const float *link_trust, GLOBAL const float *offsets_m, GLOBAL const float *chance,
                    GLOBAL const float *space, GLOBAL float *fits, GLOBAL float *common_fits, int groups,
                    int link_count, int bins, float turns_per_m, int fresh) {
    int first_entry = fresh ? decisions[SETTLED] : 0, count = fresh ? 1 : decisions[SETTLED];
    int entry = first_entry + GROUP % count, first = FIRST_BIN(GROUP / count), heard = 0;
    GLOBAL const float *slot = slots + SLOT_OF(entry) * SLOT;
    if (!slot[LIVE] || first >= bins) return;
    v3 aim = load_vector(slot + AIM);
    signals += (GROUPED ? entry * SNAPSHOTS : decisions[FIRST_SNAPSHOT]) * groups * 2 * bins + first;
    vec sums[RUN][SNAPSHOTS], undelayed[RUN][SNAPSHOTS];
    int bits[RUN];
    for (int i = 0; i < RUN_FROM(first); i++) {
        bits[i] = weighed(decisions, weights, bins, first + i * LANES);
        UNROLL for (int t = 0; t < SNAPSHOTS; t++) sums[i][t] = undelayed[i][t] = ZERO;
    }
    for (int link = 0; link < link_count; link++) {
        ends both = ends_of(anchors, links, link);
        if (!hears(both, aim, space)) continue;
        heard++;
        float learnt_m = fresh ? 0.0f : offsets_m[SLOT_OF(entry) * link_count + link];
        float turns = (delay_m(both, aim) + learnt_m) * turns_per_m;
        GLOBAL const float *a = signals + links[2 * link] * 2 * bins, *b = signals + links[2 * link + 1] * 2 * bins;
        cvec factor = phasor(turns * (LANE_INDEX + (float)first)), step = phasor(SPREAD(turns * LANES));
        for (int i = 0; i < RUN_FROM(first); i++) {
            vec trust = LOAD(link_trust + link * bins + first + i * LANES);
            cvec trusted = weighted(factor, trust);
            EACH_WEIGHED(t, bits[i]) {
                int at = t * groups * 2 * bins + i * LANES;
                cvec cross = times_conjugate(load_bin(a + at, bins), load_bin(b + at, bins));
                sums[i][t] += cross.re * trusted.re - cross.im * trusted.im;
                undelayed[i][t] += cross.re * trust;
            }
            factor = times(factor, step);
        }
    }
    float share = (heard + 1e-6f) / link_count;
    for (int i = 0; i < RUN_FROM(first); i++) {
        int bin = first + i * LANES;
        vec mean = LOAD(chance + bin) * share, scale = LOAD(chance + bins + bin) * rsqrt(share);
        UNROLL for (int t = 0; t < SNAPSHOTS; t++) {
            STORE(fits + (entry * SNAPSHOTS + t) * bins + bin, (sums[i][t] - mean) * scale);
            STORE(common_fits + (entry * SNAPSHOTS + t) * bins + bin, (undelayed[i][t] - mean) * scale);
        }
    }
}
