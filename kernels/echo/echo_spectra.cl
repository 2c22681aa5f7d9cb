// The spectrum of each channel at each hop. A group takes LANES of them.
#include "echo.h"
#include "rows.h"

KERNEL void echo_spectra(IN(Sizes) sizes, IN(Job) job, IN(float) rows, IN(float) window, IN(float) twiddles,
                         OUT(float) scratch, OUT(float) spectra) {
    DECLARE_REAL_FFT(sizes->bits, 1, twiddles);
    int mics = sizes->mics, channels = mics + sizes->references, count = job->hops * channels;
    for (int first = GROUP * LANES; first < count; first += GROUPS * LANES) {
        int starts[LANES], places[LANES];
        for (int i = 0; i < LANES; i++) {
            int hop = SMALLER(first + i, count - 1) / channels, channel = SMALLER(first + i, count - 1) % channels;
            starts[i] = (channel * (PERIOD + OVERLAP - 1) + hop) * sizes->hop;
            places[i] = channel < mics ? heard_row(hop, channel, sizes) : played_row(hop, channel - mics, sizes);
        }
        transform_rows(fft, rows, starts, window);
        EACH_VEC(bin, fft.points) {
            UNROLL for (int part = 0; part < 2; part++) {
                vec turned[LANES];
                turn_to_rows(fft, bin, 1, part, turned);
                UNROLL for (int i = 0; i < LANES; i++) STORE(spectra + places[i] + part * fft.points + bin, turned[i]);
            }
        }
    }
}
