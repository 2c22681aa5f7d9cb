// An in-place forward FFT of POINTS = 2^BITS values, shared by a work-group; each lane is its own transform.
// SCRATCH is the address space of the values. `twiddles` holds cos, sin of -2 pi k / CIRCLE for k < CIRCLE.

#define POINTS (1 << BITS)

INLINE int reverse_bits(unsigned int value, int bits) {
    value = (value & 0x5555u) << 1 | (value >> 1 & 0x5555u);
    value = (value & 0x3333u) << 2 | (value >> 2 & 0x3333u);
    value = (value & 0x0f0fu) << 4 | (value >> 4 & 0x0f0fu);
    value = (value & 0x00ffu) << 8 | value >> 8;
    return (int)(value >> (16 - bits));
}

INLINE cvec twiddle(GLOBAL const float *twiddles, int index) {
    return complex_of(SPREAD(twiddles[2 * index]), SPREAD(twiddles[2 * index + 1]));
}

// Four values, twiddled already, become the four that lie `span` apart from `at`.
INLINE void butterfly(SCRATCH cvec *at, int span, cvec a, cvec b, cvec c, cvec d) {
    cvec turned = complex_of(c.im - d.im, d.re - c.re);
    at[0] = plus(plus(a, b), plus(c, d));
    at[span] = plus(minus(a, b), turned);
    at[2 * span] = minus(plus(a, b), plus(c, d));
    at[3 * span] = minus(minus(a, b), turned);
}

// Takes the values in bit-reversed order, with runs of four already transformed. Leaves natural order.
INLINE void fft(SCRATCH cvec *values, GLOBAL const float *twiddles) {
    int span = 4;
    // Unrolled, so that every stride is a constant.
    UNROLL for (int bits = 4; bits <= BITS; bits += 2, span *= 4) {
        BARRIER;
        for (int start = 0; start < POINTS / 4; start += LARGER(span, THREADS)) {
            EACH(i, SMALLER(LARGER(span, THREADS), POINTS / 4)) {
                int phase = THREADS > 1 ? i & (span - 1) : i, turn = phase * (CIRCLE / 4 / span);
                SCRATCH cvec *at = values + (start + i - phase) * 4 + phase;
                butterfly(at, span, at[0], times(at[span], twiddle(twiddles, 2 * turn)),
                          times(at[2 * span], twiddle(twiddles, turn)),
                          times(at[3 * span], twiddle(twiddles, 3 * turn)));
            }
        }
    }
    BARRIER;
    if (span < POINTS) {
        EACH(at, POINTS / 2) {
            cvec a = values[at], b = times(values[at + span], twiddle(twiddles, at * (CIRCLE / POINTS)));
            values[at] = plus(a, b);
            values[at + span] = minus(a, b);
        }
    }
    BARRIER;
}
