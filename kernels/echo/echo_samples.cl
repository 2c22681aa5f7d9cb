// In place, the microphones' rows of `spectra` become samples, times the window.
#include "common.h"
#include "rows.h"

KERNEL void echo_samples(int all_hops, int mics, int bits, IN(float) synthesis_window, IN(float) twiddles,
                         OUT(float) scratch, OUT(float) spectra) {
    DECLARE_REAL_FFT(bits, 1, twiddles);
    for (int first = GROUP * LANES; first < all_hops * mics; first += GROUPS * LANES)
        invert_rows(fft, spectra + (size_t)first * 2 * fft.points, SMALLER(LANES, all_hops * mics - first), synthesis_window);
}
