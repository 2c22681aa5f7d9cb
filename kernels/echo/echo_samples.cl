// In place, the microphones' rows of `spectra` become samples, times the window. A group takes LANES rows.
#include "echo.h"
#include "rows.h"

KERNEL void echo_samples(IN(Sizes) sizes, IN(Job) job, IN(float) synthesis_window, IN(float) twiddles,
                         OUT(float) scratch, OUT(float) spectra) {
    DECLARE_REAL_FFT(sizes->bits, 1, twiddles);
    int count = job->hops * sizes->mics;
    for (int first = GROUP * LANES; first < count; first += GROUPS * LANES)
        invert_rows(fft, spectra + (size_t)first * 2 * fft.points, SMALLER(LANES, count - first), synthesis_window);
}
