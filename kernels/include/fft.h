// An in-place forward FFT, shared by a work-group. Each of a CPU's lanes is its own transform, and a GPU's group may
// have several end to end. SCRATCH is the address space of the values.
#include "scalar.h"
#include "phasor.h"

#if LANES > 1
typedef cvec Stored;
#define PLACE(index) (index)
#else
typedef float2 Stored;
// With these gaps, a value's bank of local memory is the sum of its index's hexadecimal digits. So indices that differ
// only in four neighbouring bits, or in four that are split by a pass of radix 16, lie in different banks. And the
// place of a sum of indices that share no bit is the sum of their places.
#define PLACE(index) ((index) + ((index) >> 4) + ((index) >> 8))
#endif

typedef struct {
    SCRATCH Stored *values;
    int bits, points, count;  // points is 2 to the power of bits, in each of `count` transforms
    GLOBAL const float *twiddles;  // for a CPU: the cosine and sine of -2 pi k / circle, for each k below circle
    int circle;
} Transform;

INLINE Transform transform_of(SCRATCH Stored *values, int bits, int count, GLOBAL const float *twiddles, int circle) {
    Transform fft = {values, bits, 1 << bits, count, twiddles, circle};
    return fft;
}

INLINE cvec get_at(SCRATCH const Stored *place) {
#if LANES > 1
    return complex_of(place->re, place->im);
#else
    Stored both = *place;
    return complex_of(both.x, both.y);
#endif
}

INLINE void put_at(SCRATCH Stored *place, cvec z) {
#if LANES > 1
    place->re = z.re;
    place->im = z.im;
#else
    Stored both;
    both.x = z.re;
    both.y = z.im;
    *place = both;
#endif
}

INLINE cvec get(Transform fft, Index index) { return get_at(fft.values + PLACE(index)); }
INLINE void put(Transform fft, Index index, cvec z) { put_at(fft.values + PLACE(index), z); }

INLINE int reverse_bits(unsigned int value, int bits) {
#ifdef CUDA
    return (int)(__brev(value) >> (32 - bits));
#else
    value = (value & 0x55555555u) << 1 | (value >> 1 & 0x55555555u);
    value = (value & 0x33333333u) << 2 | (value >> 2 & 0x33333333u);
    value = (value & 0x0f0f0f0fu) << 4 | (value >> 4 & 0x0f0f0f0fu);
    value = (value & 0x00ff00ffu) << 8 | (value >> 8 & 0x00ff00ffu);
    return (int)((value << 16 | value >> 16) >> 1 >> (31 - bits));
#endif
}

INLINE cvec twiddle(Transform fft, int index) {
#if LANES > 1
    return complex_of(SPREAD(fft.twiddles[2 * index]), SPREAD(fft.twiddles[2 * index + 1]));
#else
    return phasor(index * (-1.0f / fft.circle));
#endif
}

// Four values become their transform, at a multiple of four.
INLINE void butterfly(Transform fft, int at, cvec a, cvec b, cvec c, cvec d) {
    SCRATCH Stored *first = fft.values + PLACE(at);
    cvec turned = complex_of(c.im - d.im, d.re - c.re);
    put_at(first, plus(plus(a, b), plus(c, d)));
    put_at(first + 1, plus(minus(a, b), turned));
    put_at(first + 2, minus(plus(a, b), plus(c, d)));
    put_at(first + 3, minus(minus(a, b), turned));
}

typedef struct { cvec once, twice, thrice; } Twiddles;

INLINE Twiddles twiddles_for(Transform fft, int turn) {
    Twiddles turns;
    turns.once = twiddle(fft, turn);
    turns.twice = LANES > 1 ? twiddle(fft, 2 * turn) : times(turns.once, turns.once);
    turns.thrice = LANES > 1 ? twiddle(fft, 3 * turn) : times(turns.once, turns.twice);
    return turns;
}

// One value from each of two transformed runs, `apart` in z, become two of the joined run. The sum is made by the
// twiddle's own multiply-adds, and the difference from the sum.
INLINE void join_two(cvec *z, int apart, cvec turn) {
    cvec first = z[0];
    z[0] = turned_and_added(z[apart], turn, first);
    z[apart] = complex_of(2.0f * first.re - z[0].re, 2.0f * first.im - z[0].im);
}

// The same for four runs.
INLINE void join_four(cvec *z, int apart, Twiddles turns) {
    cvec low[2] = {z[0], z[apart]}, high[2] = {times(z[2 * apart], turns.once), z[3 * apart]};
    join_two(low, 1, turns.twice);
    join_two(high, 1, turns.thrice);
    cvec turned = complex_of(high[1].im, -high[1].re);
    z[0] = plus(low[0], high[0]);
    z[apart] = plus(low[1], turned);
    z[2 * apart] = minus(low[0], high[0]);
    z[3 * apart] = minus(low[1], turned);
}

#if LANES > 1
// One pass of radix 4 over `count` values from `first`, which are runs of `span` that are transformed already.
INLINE void join_runs(Transform fft, int first, int count, Index span) {
    int turn_step = fft.circle / (4 * (int)span);
    for (int phase = 0; phase < span; phase++) {
        Twiddles turns = twiddles_for(fft, phase * turn_step);
        for (Index at = first + phase; at < first + count; at += 4 * span) {
            cvec z[4];
            UNROLL for (int i = 0; i < 4; i++) z[i] = get(fft, at + i * span);
            join_four(z, 1, turns);
            UNROLL for (int i = 0; i < 4; i++) put(fft, at + i * span, z[i]);
        }
    }
}

// Takes the values in bit-reversed order, with runs of four already transformed. Leaves natural order.
INLINE void finish_transform(Transform fft) {
    // The first passes are made over one part after another, each of which fits the first cache.
    int part = SMALLER(fft.points, 256), span = 4;
    for (int first = 0; first < fft.points; first += part)
        for (span = 4; 4 * span <= part; span *= 4) join_runs(fft, first, part, span);
    for (; 4 * span <= fft.points; span *= 4) join_runs(fft, 0, fft.points, span);
    // An odd number of bits leaves one pass of radix 2.
    EACH(at, span < fft.points ? span : 0) {
        cvec z[2] = {get(fft, at), get(fft, at + span)};
        join_two(z, 1, twiddle(fft, at * (fft.circle >> fft.bits)));
        put(fft, at, z[0]);
        put(fft, at + span, z[1]);
    }
}

// The same for values in bit-reversed order of which nothing is transformed yet.
INLINE void transform_reversed(Transform fft) {
    for (int at = 0; at < fft.points; at += 4)
        butterfly(fft, at, get(fft, at), get(fft, at + 1), get(fft, at + 2), get(fft, at + 3));
    finish_transform(fft);
}
#else
// One pass of radix 2, 4, 8 or 16 over runs of `span` that are transformed already. A thread holds that many values.
INLINE void join_runs(Transform fft, int span, int radix) {
    int turn_step = fft.circle / (radix * span);
    IN_FLIGHT(1) EACH(task, fft.count * fft.points / radix) {
        int phase = task & (span - 1);
        SCRATCH Stored *first = fft.values + PLACE((task - phase) * radix + phase);
        cvec z[16];
        UNROLL for (int i = 0; i < radix; i++) z[i] = get_at(first + PLACE(i * span));
        if (radix == 2) join_two(z, 1, twiddle(fft, phase * turn_step));
        Twiddles turns = twiddles_for(fft, phase * turn_step * (radix / 4));
        UNROLL for (int i = 0; i < radix / 4; i++) join_four(z + 4 * i, 1, turns);
        UNROLL for (int i = 0; i < 4; i++) {
            if (radix == 8) join_two(z + i, 4, twiddle(fft, (phase + i * span) * turn_step));
            if (radix == 16) join_four(z + i, 4, twiddles_for(fft, (phase + i * span) * turn_step));
        }
        UNROLL for (int i = 0; i < radix; i++) put_at(first + PLACE(i * span), z[i]);
    }
    BARRIER;
}

// Takes the values in bit-reversed order, with runs of `span` already transformed. Leaves natural order.
INLINE void transform_from(Transform fft, int span) {
    BARRIER;
    UNROLL for (; 16 * span <= fft.points; span *= 16) join_runs(fft, span, 16);
    if (8 * span == fft.points) join_runs(fft, span, 8);
    if (4 * span == fft.points) join_runs(fft, span, 4);
    if (2 * span == fft.points) join_runs(fft, span, 2);
}

INLINE void finish_transform(Transform fft) { transform_from(fft, 4); }
INLINE void transform_reversed(Transform fft) { transform_from(fft, 1); }
#endif

// LANES values from `first`, which is a multiple of that, go to their bit-reversed places. Real and imaginary `parts`
// alternate.
INLINE void put_reversed(Transform fft, int first, const vec *parts) {
    int place = reverse_bits(first, fft.bits), apart = fft.points / LANES;
    UNROLL for (int i = 0; i < LANES; i++)
        put(fft, place + reverse_bits(i, 4) * LANES / 16 * apart, complex_of(parts[2 * i], parts[2 * i + 1]));
}
