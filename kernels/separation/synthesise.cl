// In place, each row's spectrum becomes its samples, times the window. A group takes LANES rows.
#include "separation.h"
#include "real_fft.h"

// What a bin and its mirror image become, so that the forward FFT makes the conjugate of the even samples plus i times
// the odd ones. The result is twice the number of points too large.
INLINE void tangle(Transform fft, int bin) {
    int place = reverse_bits(bin, fft.bits), mirror_place = reverse_bits(fft.points - bin, fft.bits);
    cvec own = conjugated(get(fft, place)), mirror = get(fft, mirror_place);
    cvec even = plus(own, mirror), odd = times(minus(own, mirror), twiddle(fft, bin));
    put(fft, place, complex_of(even.re + odd.im, even.im - odd.re));
    put(fft, mirror_place, complex_of(even.re - odd.im, -even.im - odd.re));
}

KERNEL void synthesise(IN(Sizes) sizes, IN(Batch) batch, IN(float) synthesis_window, IN(float) twiddles,
                       OUT(float) scratch, OUT(float) rows) {
    DECLARE_REAL_FFT(sizes->bits, 1, twiddles);
    int length = 2 * fft.points;
    for (int first = GROUP * LANES; first < batch->rows; first += GROUPS * LANES) {
        GLOBAL float *own_rows = rows + (size_t)first * length;
        int count = SMALLER(LANES, batch->rows - first);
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
}
