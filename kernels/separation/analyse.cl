// The spectra of a batch's new snapshots, each less its first sample. They go to the ring.
// `audio` has a row for each microphone. A group takes LANES pairs of a snapshot and a microphone.
#include "separation.h"
#include "rows.h"

KERNEL void analyse(IN(Sizes) sizes, IN(Batch) batch, IN(float) audio, IN(float) window, IN(float) twiddles,
                    OUT(float) scratch, OUT(float) ring) {
    DECLARE_REAL_FFT(sizes->bits, 1, twiddles);
    int mics = sizes->mics, count = batch->frames * sizes->hops * mics;
    for (int first = GROUP * LANES; first < count; first += GROUPS * LANES) {
        int starts[LANES], places[LANES];
        for (int i = 0; i < LANES; i++) {
            int snapshot = SMALLER(first + i, count - 1) / mics, mic = SMALLER(first + i, count - 1) % mics;
            starts[i] = mic * sizes->row_samples + snapshot * sizes->hop;
            places[i] = ring_index(0, batch->first_snapshot + snapshot, mic, sizes);
        }
        transform_rows(fft, audio, starts, window);

        EACH_VEC(bin, fft.points) {
            GLOBAL float *strip = ring + ring_index(bin, 0, 0, sizes);
            GLOBAL float *next = ring + ring_index(bin + LANES, 0, 0, sizes);
            UNROLL for (int part = 0; part < 2; part++) {
                vec rows[LANES];
                turn_to_rows(fft, bin, 1, part, rows);
                UNROLL for (int i = 0; i < LANES; i++) {
                    PREFETCH(next + places[i] + part * COLUMNS);
                    STORE(strip + places[i] + part * COLUMNS, rows[i]);
                }
            }
        }
    }
}
