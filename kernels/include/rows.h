// Real transforms of rows of samples, LANES rows at a time.
#include "transform.h"

// Turns LANES samples from each of the rows into a vec of rows for each sample.
INLINE void load_turned(vec *samples, GLOBAL const float *audio, const int *starts, int first) {
    UNROLL for (int i = 0; i < LANES; i++) samples[i] = LOAD(audio + starts[i] + first);
    transpose(samples);
}

// The spectra of the rows that begin at `starts`, each less its first sample, are left in `fft`.
INLINE void transform_rows(Transform fft, GLOBAL const float *audio, const int *starts, GLOBAL const float *window) {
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
}

// What a bin and its mirror image become, so that the forward FFT makes the conjugate of the even samples plus i times
// the odd ones. The result is twice the number of points too large.
INLINE void tangle(Transform fft, int bin) {
    int place = reverse_bits(bin, fft.bits), mirror_place = reverse_bits(fft.points - bin, fft.bits);
    cvec own = conjugated(get(fft, place)), mirror = get(fft, mirror_place);
    cvec even = plus(own, mirror), odd = times(minus(own, mirror), twiddle(fft, bin));
    put(fft, place, complex_of(even.re + odd.im, even.im - odd.re));
    put(fft, mirror_place, complex_of(even.re - odd.im, -even.im - odd.re));
}

// In place, each of `count` rows' spectra becomes its samples, times the window.
INLINE void invert_rows(Transform fft, GLOBAL float *own_rows, int count, GLOBAL const float *synthesis_window) {
    int length = 2 * fft.points;
    BARRIER;
    EACH_VEC(bin, fft.points) {
        vec re[LANES], im[LANES], parts[2 * LANES];
        UNROLL for (int i = 0; i < LANES; i++) {
            cvec value = i < count ? load_bin(own_rows + i * length + bin, fft.points) : complex_zero();
            re[i] = value.re;
            im[i] = value.im;
        }
        transpose(re);
        transpose(im);
        UNROLL for (int i = 0; i < LANES; i++) {
            parts[2 * i] = re[i];
            parts[2 * i + 1] = im[i];
        }
        put_reversed(fft, bin, parts);
    }
    BARRIER;
    EACH(index, fft.points / 2) tangle(fft, index + 1);  // the first bin is empty
    transform_reversed(fft);

    EACH_VEC(start, length) {
        vec samples[LANES], window = LOAD(synthesis_window + start) * (1.0f / length);
        UNROLL for (int i = 0; i < LANES; i++) {
            cvec both = get(fft, (start + i) >> 1);
            samples[i] = (LANES > 1 ? i : start) & 1 ? -both.im : both.re;
        }
        transpose(samples);
        UNROLL for (int i = 0; i < LANES; i++)
            if (i < count) STORE(own_rows + i * length + start, samples[i] * window);
    }
}
