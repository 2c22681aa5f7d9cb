// Spectra of interleaved audio.
#include "common.h"
#include "transform.h"

KERNEL void transform(IN(float) audio, IN(float) window, IN(float) twiddles, OUT(float) scratch, OUT(float) spectra,
                      int spectra_offset, int snapshots, int channels, int hop, int bins, int bits) {
    DECLARE_REAL_FFT(bits, twiddles);
    spectra += spectra_offset;
    int blocks = (channels + LANES - 1) / LANES;
    for (int task = GROUP; task < snapshots * blocks; task += GROUPS) {
        int snapshot = task / blocks, first = task % blocks * LANES;
        transform_samples(fft, samples_at(audio, 0, snapshot * hop * channels + first), window, channels);
        EACH_VEC(bin, bins) {
            vec re[LANES], im[LANES];
            untangle(fft, bin, 1, re, im);
            UNROLL for (int i = 0; i < LANES; i++)
                if (first + i < channels)
                    store_bin(spectra + (snapshot * channels + first + i) * 2 * bins + bin, bins,
                              complex_of(re[i], im[i]));
        }
    }
}
