// For each slot of this pass, delay and sum each group of microphones toward the slot's aim, and whiten the sums.
// A beam keeps the phase of its group's centre, so it stands in for one microphone there.
#include "core.h"

KERNEL void beams(GLOBAL const int *decisions, GLOBAL const float *slots, GLOBAL const float *whitened_spectra,
                  GLOBAL const float *weights, GLOBAL const float *microphones, GLOBAL const float *anchors,
                  GLOBAL const int *members, GLOBAL const int *bounds, GLOBAL float *signals, int channels, int groups,
                  int bins, float turns_per_m, int fresh) {
    int first_entry = fresh ? decisions[SETTLED] : 0, count = fresh ? 1 : decisions[SETTLED];
    int entry = first_entry + GROUP % count, group = GROUP / count % groups, first = FIRST_BIN(GROUP / count / groups);
    GLOBAL const float *slot = slots + SLOT_OF(entry) * SLOT;
    if (!slot[LIVE] || first >= bins) return;
    v3 aim = load_vector(slot + AIM);
    cvec sums[RUN][SNAPSHOTS];
    int bits[RUN];
    for (int i = 0; i < RUN_FROM(first); i++) {
        bits[i] = weighed(decisions, weights, bins, first + i * LANES);
        UNROLL for (int t = 0; t < SNAPSHOTS; t++) sums[i][t] = complex_of(ZERO, ZERO);
    }
    float centre_m = path_to(anchors + ANCHOR * group, aim);
    for (int at = bounds[group]; at < bounds[group + 1]; at++) {
        float turns = (path_to(microphones + ANCHOR * members[at], aim) - centre_m) * turns_per_m;
        GLOBAL const float *row = whitened_spectra + (decisions[FIRST_SNAPSHOT] * channels + members[at]) * 2 * bins;
        cvec factor = phasor(turns * (LANE_INDEX + (float)first)), step = phasor(SPREAD(turns * LANES));
        for (int i = 0; i < RUN_FROM(first); i++) {
            EACH_WEIGHED(t, bits[i])
                sums[i][t] = plus(sums[i][t],
                                  times(load_bin(row + t * channels * 2 * bins + first + i * LANES, bins), factor));
            factor = times(factor, step);
        }
    }
    for (int i = 0; i < RUN_FROM(first); i++)
        EACH_WEIGHED(t, bits[i])
            store_bin(signals + ((entry * SNAPSHOTS + t) * groups + group) * 2 * bins + first + i * LANES, bins,
                      whitened(sums[i][t]));
}
