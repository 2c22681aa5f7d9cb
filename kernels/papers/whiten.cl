// The phase transform, in place, and each bin's mean power over the channels, from which its weight is made.
// A group takes RUN * THREADS * LANES bins of one snapshot.
#include "common.h"

KERNEL void whiten(OUT(float) spectra, OUT(float) power, int channels, int bins, int chunks, int normalise) {
    int snapshot = GROUP / chunks, first = (GROUP % chunks * THREADS + THREAD) * RUN * LANES;
    int run = SMALLER(RUN, (bins - first) / LANES);
    vec total[RUN];
    for (int i = 0; i < run; i++) total[i] = SPREAD(0.0f);
    for (int channel = 0; channel < channels; channel++) {
        for (int i = 0; i < run; i++) {
            GLOBAL float *at = spectra + (snapshot * channels + channel) * 2 * bins + first + i * LANES;
            cvec z = load_bin(at, bins);
            total[i] += power_of(z);
            if (normalise) store_bin(at, bins, whitened(z));
        }
    }
    for (int i = 0; i < run; i++) STORE(power + snapshot * bins + first + i * LANES, total[i] / (float)channels);
}
