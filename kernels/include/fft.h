// An in-place forward FFT, shared by a work-group; each lane is its own transform. SCRATCH is the address space of the
// values. The size is a value and not a macro, so that one build serves every sample rate.
#include "scalar.h"

typedef struct {
    SCRATCH vec *values;
    int bits, points;  // points is 2 to the power of bits
    GLOBAL const float *twiddles;  // the cosine and sine of -2 pi k / circle, for each k below circle
    int circle;
} Transform;

INLINE Transform transform_of(SCRATCH vec *values, int bits, GLOBAL const float *twiddles, int circle) {
    Transform fft = {values, bits, 1 << bits, twiddles, circle};
    return fft;
}

// On a GPU, real and imaginary parts lie apart, with a gap after every 32, so that threads seldom share a memory bank.
#if LANES > 1
typedef long Index;
#define FFT_VECS(points) (2 * (points))
#define REAL_PLACE(index) (2 * (index))
#define IMAGINARY_PLACE(index, points) (2 * (index) + 1)
#else
typedef int Index;
#define FFT_VECS(points) (2 * ((points) + ((points) >> 5)))
#define REAL_PLACE(index) ((index) + ((index) >> 5))
#define IMAGINARY_PLACE(index, points) (REAL_PLACE(index) + REAL_PLACE(points))
#endif

INLINE cvec get(Transform fft, Index index) {
    return complex_of(fft.values[REAL_PLACE(index)], fft.values[IMAGINARY_PLACE(index, fft.points)]);
}

INLINE void put(Transform fft, Index index, cvec z) {
    fft.values[REAL_PLACE(index)] = z.re;
    fft.values[IMAGINARY_PLACE(index, fft.points)] = z.im;
}

INLINE int reverse_bits(unsigned int value, int bits) {
    value = (value & 0x5555u) << 1 | (value >> 1 & 0x5555u);
    value = (value & 0x3333u) << 2 | (value >> 2 & 0x3333u);
    value = (value & 0x0f0fu) << 4 | (value >> 4 & 0x0f0fu);
    value = (value & 0x00ffu) << 8 | (value >> 8 & 0x00ffu);
    return (int)(value >> (16 - bits));
}

INLINE cvec twiddle(Transform fft, int index) {
    return complex_of(SPREAD(fft.twiddles[2 * index]), SPREAD(fft.twiddles[2 * index + 1]));
}

// Four values, twiddled already, become the four that lie `span` apart from `at`.
INLINE void butterfly(Transform fft, int at, int span, cvec a, cvec b, cvec c, cvec d) {
    cvec turned = complex_of(c.im - d.im, d.re - c.re);
    put(fft, at, plus(plus(a, b), plus(c, d)));
    put(fft, at + span, plus(minus(a, b), turned));
    put(fft, at + 2 * span, minus(plus(a, b), plus(c, d)));
    put(fft, at + 3 * span, minus(minus(a, b), turned));
}

typedef struct { cvec once, twice, thrice; } Twiddles;

INLINE Twiddles twiddles_for(Transform fft, int turn) {
    Twiddles turns = {twiddle(fft, turn), twiddle(fft, 2 * turn), twiddle(fft, 3 * turn)};
    return turns;
}

// As `butterfly`, in place. The sums are made by the twiddles' own multiply-adds, and each difference from its sum.
INLINE void join_four(Transform fft, Index at, Index span, Twiddles turns) {
    cvec a = get(fft, at), c = times(get(fft, at + 2 * span), turns.once);
    cvec a_plus_b = turned_and_added(get(fft, at + span), turns.twice, a);
    cvec c_plus_d = turned_and_added(get(fft, at + 3 * span), turns.thrice, c);
    cvec a_less_b = complex_of(2.0f * a.re - a_plus_b.re, 2.0f * a.im - a_plus_b.im);
    cvec turned = complex_of(2.0f * c.im - c_plus_d.im, c_plus_d.re - 2.0f * c.re);
    put(fft, at, plus(a_plus_b, c_plus_d));
    put(fft, at + span, plus(a_less_b, turned));
    put(fft, at + 2 * span, minus(a_plus_b, c_plus_d));
    put(fft, at + 3 * span, minus(a_less_b, turned));
}

// One pass of radix 4 over `count` values from `first`, which are runs of `span` that are transformed already.
INLINE void join_runs(Transform fft, int first, int count, int span) {
    int turn_step = fft.circle / (4 * span);
#if THREADS == 1
    for (int phase = 0; phase < span; phase++) {
        Twiddles turns = twiddles_for(fft, phase * turn_step);
        for (Index at = first + phase; at < first + count; at += 4 * span) join_four(fft, at, span, turns);
    }
#else
    EACH(i, count / 4) {
        int phase = i & (span - 1);
        join_four(fft, first + (i - phase) * 4 + phase, span, twiddles_for(fft, phase * turn_step));
    }
#endif
    BARRIER;
}

// Takes the values in bit-reversed order, with runs of four already transformed. Leaves natural order.
INLINE void finish_transform(Transform fft) {
    // A CPU makes the first passes over one part after another, each of which fits its first cache.
    int part = LANES > 1 ? SMALLER(fft.points, 256) : fft.points, span = 4;
    BARRIER;
    for (int first = 0; first < fft.points; first += part)
        for (span = 4; 4 * span <= part; span *= 4) join_runs(fft, first, part, span);
    for (; LANES > 1 && 4 * span <= fft.points; span *= 4) join_runs(fft, 0, fft.points, span);
    // An odd number of bits leaves one pass of radix 2.
    EACH(at, span < fft.points ? span : 0) {
        cvec first = get(fft, at), turn = twiddle(fft, at * (fft.circle >> fft.bits));
        cvec sum = turned_and_added(get(fft, at + span), turn, first);
        put(fft, at, sum);
        put(fft, at + span, complex_of(2.0f * first.re - sum.re, 2.0f * first.im - sum.im));
    }
    BARRIER;
}

// The same for values in bit-reversed order of which nothing is transformed yet.
INLINE void transform_reversed(Transform fft) {
    BARRIER;
    EACH(i, fft.points / 4) {
        int at = 4 * i;
        butterfly(fft, at, 1, get(fft, at), get(fft, at + 1), get(fft, at + 2), get(fft, at + 3));
    }
    finish_transform(fft);
}

// LANES values from `first`, which is a multiple of that, go to their bit-reversed places. Real and imaginary `parts`
// alternate.
INLINE void put_reversed(Transform fft, int first, const vec *parts) {
    int place = reverse_bits(first, fft.bits), apart = fft.points / LANES;
    UNROLL for (int i = 0; i < LANES; i++)
        put(fft, place + reverse_bits(i, 4) * LANES / 16 * apart, complex_of(parts[2 * i], parts[2 * i + 1]));
}
