// The weighted power of the delay-and-sum beam at many points. A work-group takes one chunk of bins of one point.
// Neighbouring groups share the chunk, so that it stays in cache.
#include "common.h"
#include "beam.h"

KERNEL void evaluate_beams(GLOBAL const float *spectra, int spectra_offset, GLOBAL const float *weights,
                           int weights_offset, GLOBAL const float *steering, GLOBAL float *powers, int channels,
                           int bins, int points) {
    SHARED vec partial[THREADS];
    int first = first_bin(GROUP / points);
    steering += GROUP % points * 2 * channels;
    cvec beam[RUN];
    clear_beam(beam);
    for (int channel = 0; channel < channels; channel++)
        add_channel(beam, spectra + spectra_offset, steering, channel, first, bins);
    vec power = SPREAD(0.0f);
    for (int i = 0; i < run_from(first, bins); i++)
        power += LOAD(weights + weights_offset + first + i * LANES) * power_of(beam[i]);
    power = sum_group(power, partial);
    if (THREAD == 0) powers[GROUP] = sum_lanes(power);
}
