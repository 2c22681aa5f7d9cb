// In place, each row's spectrum becomes its samples, times the window. A group takes LANES rows.
#include "separation.h"
#include "rows.h"

KERNEL void synthesise(IN(Sizes) sizes, IN(Batch) batch, IN(float) synthesis_window, IN(float) twiddles,
                       OUT(float) scratch, OUT(float) rows) {
    DECLARE_REAL_FFT(sizes->bits, 1, twiddles);
    int length = 2 * fft.points;
    for (int first = GROUP * LANES; first < batch->rows; first += GROUPS * LANES) {
        GLOBAL float *own_rows = rows + (size_t)first * length;
        int count = SMALLER(LANES, batch->rows - first);
        invert_rows(fft, own_rows, count, synthesis_window);
    }
}
