// Hermitian matrices of `mics` by `mics`, one a bin, kept as their lower triangles; and what these kernels share.
// core/separation/plan.py names the fields of `voices`.
#include "common.h"
#define ZERO SPREAD(0.0f)
#define MOST_TRIANGLE (MOST_MICS * (MOST_MICS + 1) / 2)
#define TRIANGLE (mics * (mics + 1) / 2)
#define AT(row, column) ((row) * ((row) + 1) / 2 + (column))
#define EACH_ENTRY(row, column) for (int row = 0; row < mics; row++) for (int column = 0; column <= row; column++)
// Large arrays all have MOST_MICS. With that as a constant, the compiler unrolls their loops.
#define FOR_ANY_MICS(function, ...) \
    if (mics == MOST_MICS) function(MOST_MICS, __VA_ARGS__); else function(mics, __VA_ARGS__)
#define ENTRY(matrices, index) ((matrices) + (index) * 2 * bins + bin)
// Matrices lie in strips of STRIP_BINS bins, (places, strips, entries, real or imaginary, STRIP_BINS), so that all
// entries for a vec of bins are read in one run.
#define MATRIX(matrices, place, entry) \
    ((matrices) + (((place) * (bins / STRIP_BINS) + bin / STRIP_BINS) * TRIANGLE + (entry)) * 2 * STRIP_BINS + \
     bin % STRIP_BINS)
#define LOAD_ENTRY(matrices, place, entry) load_bin(MATRIX(matrices, place, entry), STRIP_BINS)

INLINE cvec scaled_by(cvec z, vec factor) { return complex_of(z.re * factor, z.im * factor); }

// In place, into the lower Cholesky factor, with the reciprocals on its diagonal. `loading` is added to the diagonal.
INLINE void factorise(int mics, cvec *m, vec loading) {
    EACH_ENTRY(row, column) {
        cvec rest = m[AT(row, column)];
        for (int k = 0; k < column; k++) rest = minus(rest, times_conjugate(m[AT(row, k)], m[AT(column, k)]));
        m[AT(row, column)] = column < row ? scaled_by(rest, m[AT(column, column)].re)
                                          : complex_of(rsqrt(LARGER(rest.re, ZERO) + loading), ZERO);
    }
}

// In place, x becomes the factor's inverse times x.
INLINE void divide(int mics, const cvec *factor, cvec *x) {
    for (int row = 0; row < mics; row++) {
        for (int k = 0; k < row; k++) x[row] = minus(x[row], times(factor[AT(row, k)], x[k]));
        x[row] = scaled_by(x[row], factor[AT(row, row)].re);
    }
}

// In place, a factor becomes the inverse of the matrix that it is the factor of.
INLINE void invert(int mics, cvec *m) {
    for (int column = 0; column < mics; column++) {
        for (int row = column + 1; row < mics; row++) {
            cvec sum = complex_of(ZERO, ZERO);
            for (int k = column; k < row; k++) sum = minus(sum, times(m[AT(row, k)], m[AT(k, column)]));
            m[AT(row, column)] = scaled_by(sum, m[AT(row, row)].re);
        }
    }
    EACH_ENTRY(row, column) {
        cvec sum = complex_of(ZERO, ZERO);
        for (int k = row; k < mics; k++) sum = plus(sum, times_conjugate(m[AT(k, column)], m[AT(k, row)]));
        m[AT(row, column)] = sum;
    }
}

INLINE cvec entry_of(const cvec *m, int row, int column) {
    return row >= column ? m[AT(row, column)] : complex_of(m[AT(column, row)].re, -m[AT(column, row)].im);
}

// A snapshot's values in one bin, scaled to unit length. Gives their length, which is 0 for silence.
INLINE vec load_unit(int mics, GLOBAL const float *ring, int snapshot, int bins, int bin, cvec *z) {
    vec power = ZERO;
    for (int mic = 0; mic < mics; mic++) power += power_of(z[mic] = load_bin(ENTRY(ring, snapshot * mics + mic), bins));
    vec scale = rsqrt(power + 1e-30f);
    for (int mic = 0; mic < mics; mic++) z[mic] = scaled_by(z[mic], scale);
    return power * scale;
}

// The matrix fades by `kept`, and the weighted products of the new snapshots' values are added.
INLINE void accumulate(int mics, GLOBAL float *matrices, int place, float kept, cvec z[][MOST_MICS], const vec *weights, int hops,
                       int bins, int bin) {
    EACH_ENTRY(row, column) {
        cvec sum = scaled_by(LOAD_ENTRY(matrices, place, AT(row, column)), SPREAD(kept));
        for (int t = 0; t < hops; t++) sum = plus(sum, scaled_by(times_conjugate(z[t][row], z[t][column]), weights[t]));
        store_bin(MATRIX(matrices, place, AT(row, column)), STRIP_BINS, sum);
    }
}
