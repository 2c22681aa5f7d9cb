// Turn this frame's spectra of the inverted channels the right way round. A group takes one channel.
#include "core.h"

KERNEL void flip(GLOBAL const int *decisions, GLOBAL float *whitened_spectra, int channels, int bins) {
    if (!(decisions[CHANNEL_FLAGS + GROUP] & FLIPPED)) return;
    for (int t = 0; t < SNAPSHOTS; t++) {
        GLOBAL float *row = whitened_spectra + ((decisions[FIRST_SNAPSHOT] + t) * channels + GROUP) * 2 * bins;
        EACH_VEC(bin, 2 * bins) STORE(row + bin, -LOAD(row + bin));
    }
}
