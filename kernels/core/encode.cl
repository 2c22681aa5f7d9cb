// Turns Ambisonics into what virtual microphones would hear. core/stages/encode.py has the equations.
// A group takes a strip of bins. A thread reads all of its bin's channels before it writes any.
#include "core.h"

KERNEL void encode(IN(Sizes) sizes, IN(Coupling) couplings, IN(float) microphones, OUT(float) spectra) {
    EACH_COLUMN(column) {
        int band = GROUP / sizes->band_bins * COLUMNS + column, bin = GROUP % sizes->band_bins;
        vec turns_per_m = ((LANE_INDEX + (float)band) * (float)sizes->band_bins + (float)bin) * sizes->turns_per_m;
        EACH_ROW(snapshot, sizes->audio_snapshots) {
            GLOBAL float *strip = spectra + spectrum_index(band, bin, snapshot, sizes);
            vec power = ZERO, x = ZERO, y = ZERO, z = ZERO;
            for (int channel = 0; channel < sizes->inputs; channel++)
                power += microphones[4 * channel + 3] * power_of(load_bin(strip + channel * STRIP, COLUMNS));

            vec scale = 1.0f / (power + 1e-30f);
            for (int term = 0; term < sizes->couplings; term++) {
                Coupling coupling = couplings[term];
                vec product = cross_spectrum(strip, coupling.first, coupling.second).re * scale;
                x += product * coupling.towards.x;
                y += product * coupling.towards.y;
                z += product * coupling.towards.z;
            }

            vec turns = turns_per_m * rsqrt(x * x + y * y + z * z + 1e-12f), amplitude = sqrt(power);
            for (int channel = 0; channel < sizes->channels; channel++) {
                v3 place = load_vector(microphones + 4 * channel);
                cvec wave = phasor(turns * (place.x * x + place.y * y + place.z * z));
                store_bin(strip + channel * STRIP, COLUMNS, weighted(wave, amplitude));
            }
        }
    }
}
