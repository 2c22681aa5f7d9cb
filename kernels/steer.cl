// One whitened beam for each group of microphones, all steered at one point. A work-group takes a chunk of a beam.
#include "common.h"
#include "beam.h"

KERNEL void steer(GLOBAL const float *spectra, int spectra_offset, GLOBAL const float *steering,
                  GLOBAL const int *members, GLOBAL const int *bounds, GLOBAL float *beams, int bins, int chunks) {
    int group = GROUP / chunks, first = first_bin(GROUP % chunks);
    cvec beam[RUN];
    clear_beam(beam);
    for (int member = bounds[group]; member < bounds[group + 1]; member++)
        add_channel(beam, spectra + spectra_offset, steering, members[member], first, bins);
    for (int i = 0; i < run_from(first, bins); i++)
        store_bin(beams + group * 2 * bins + first + i * LANES, bins, whitened(beam[i]));
}
