// The spectra of a batch's new snapshots, each less its first sample. They go to the ring.
// `audio` has a row for each microphone. A group takes LANES pairs of a snapshot and a microphone.
#include "separation.h"
#include "transform.h"

// Turns LANES samples from each of the rows into a vec of rows for each sample.
INLINE void load_turned(vec *samples, GLOBAL const float *audio, const int *starts, int first) {
    UNROLL for (int i = 0; i < LANES; i++) samples[i] = LOAD(audio + starts[i] + first);
    transpose(samples);
}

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
        vec earliest[LANES];
        load_turned(earliest, audio, starts, 0);
        BARRIER;
        EACH_VEC(point, fft.points) {
            vec samples[2 * LANES];
            load_turned(samples, audio, starts, 2 * point);
            load_turned(samples + LANES, audio, starts, 2 * point + LANES);
            UNROLL for (int i = 0; i < 2 * LANES; i++) samples[i] = (samples[i] - earliest[0]) * window[2 * point + i];
            put_reversed(fft, point, samples);
        }
        transform_reversed(fft);
        untangle(fft, fft.points, SPREAD(1.0f));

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
