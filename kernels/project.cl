// Take one source out of the spectra: form its beam, and subtract that from every channel.
// The squares of the gains sum to one, which makes this an orthogonal projection.
#include "common.h"
#include "beam.h"

KERNEL void project(GLOBAL float *spectra, int spectra_offset, GLOBAL const float *steering, int channels, int bins) {
    int first = first_bin(GROUP), run = run_from(first, bins);
    spectra += spectra_offset;
    cvec beam[RUN];
    clear_beam(beam);
    for (int channel = 0; channel < channels; channel++) add_channel(beam, spectra, steering, channel, first, bins);
    for (int channel = 0; channel < channels; channel++) {
        cvec step, factor = first_factor(steering, channel, first, &step);
        for (int i = 0; i < run; i++) {
            GLOBAL float *at = spectra + channel * 2 * bins + first + i * LANES;
            store_bin(at, bins, minus(load_bin(at, bins), times_conjugate(beam[i], factor)));
            factor = times(factor, step);
        }
    }
}
