// The spectrum of each channel at each hop. `audio` has a row for each channel, and `spectra` all hops of one channel
// before those of the next.
#include "common.h"
#include "rows.h"

KERNEL void echo_spectra(int all_hops, int row_samples, int channels, int bits, IN(int) hop_starts, IN(float) audio,
                         IN(float) window, IN(float) twiddles, OUT(float) scratch, OUT(float) spectra) {
    DECLARE_REAL_FFT(bits, 1, twiddles);
    int count = all_hops * channels;
    for (int first = GROUP * LANES; first < count; first += GROUPS * LANES) {
        int starts[LANES];
        for (int i = 0; i < LANES; i++) {
            int row = SMALLER(first + i, count - 1);
            starts[i] = row / all_hops * row_samples + hop_starts[row % all_hops];
        }
        transform_rows(fft, audio, starts, window);
        EACH_VEC(bin, fft.points) {
            UNROLL for (int part = 0; part < 2; part++) {
                vec rows[LANES];
                turn_to_rows(fft, bin, 1, part, rows);
                UNROLL for (int i = 0; i < LANES; i++)
                    if (first + i < count) STORE(spectra + ((size_t)(first + i) * 2 + part) * fft.points + bin, rows[i]);
            }
        }
    }
}
