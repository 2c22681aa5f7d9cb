// Spectra of interleaved audio.
#include "common.h"
#include "transform.h"

KERNEL void transform(IN(float) audio, IN(float) window, IN(float) twiddles, OUT(float) scratch, OUT(float) spectra,
                      int spectra_offset, int snapshots, int channels, int hop, int bins, int bits) {
    DECLARE_REAL_FFT(bits, 1, twiddles);
    spectra += spectra_offset;
    int blocks = (channels + LANES - 1) / LANES;
    for (int task = GROUP; task < snapshots * blocks; task += GROUPS) {
        int snapshot = task / blocks, first = task % blocks * LANES;
        transform_samples(fft, samples_at(audio, 0, snapshot * hop * channels + first), window, channels, 1);
        untangle(fft, bins, SPREAD(1.0f));
        EACH_VEC(bin, bins) {
            UNROLL for (int part = 0; part < 2; part++) {
                vec rows[LANES];
                turn_to_rows(fft, bin, 1, part, rows);
                GLOBAL float *own = spectra + ((snapshot * channels + first) * 2 + part) * bins + bin;
                UNROLL for (int i = 0; i < LANES; i++) if (first + i < channels) STORE(own + i * 2 * bins, rows[i]);
            }
        }
    }
}
