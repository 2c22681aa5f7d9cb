// An in-place forward FFT of POINTS = 2^BITS values, shared by a work-group; each lane is its own transform.
// SCRATCH is the address space of the values. `twiddles` holds cos, sin of -2 pi k / CIRCLE for k < CIRCLE.

#define POINTS (1 << BITS)

// On a GPU, real and imaginary parts lie apart, with a gap after every 32, so that threads seldom share a memory bank.
#if LANES > 1
#define FFT_VECS (2 * POINTS)
#define REAL_PLACE(index) (2 * (index))
#define IMAGINARY_PLACE(index) (2 * (index) + 1)
#else
#define FFT_VECS (2 * (POINTS + POINTS / 32))
#define REAL_PLACE(index) ((index) + ((index) >> 5))
#define IMAGINARY_PLACE(index) (REAL_PLACE(index) + FFT_VECS / 2)
#endif

INLINE cvec get(SCRATCH const vec *values, int index) {
    return complex_of(values[REAL_PLACE(index)], values[IMAGINARY_PLACE(index)]);
}

INLINE void put(SCRATCH vec *values, int index, cvec z) {
    values[REAL_PLACE(index)] = z.re;
    values[IMAGINARY_PLACE(index)] = z.im;
}

INLINE int reverse_bits(unsigned int value, int bits) {
    value = (value & 0x5555u) << 1 | (value >> 1 & 0x5555u);
    value = (value & 0x3333u) << 2 | (value >> 2 & 0x3333u);
    value = (value & 0x0f0fu) << 4 | (value >> 4 & 0x0f0fu);
    value = (value & 0x00ffu) << 8 | (value >> 8 & 0x00ffu);
    return (int)(value >> (16 - bits));
}

INLINE cvec twiddle(GLOBAL const float *twiddles, int index) {
    return complex_of(SPREAD(twiddles[2 * index]), SPREAD(twiddles[2 * index + 1]));
}

// Four values, twiddled already, become the four that lie `span` apart from `at`.
INLINE void butterfly(SCRATCH vec *values, int at, int span, cvec a, cvec b, cvec c, cvec d) {
    cvec turned = complex_of(c.im - d.im, d.re - c.re);
    put(values, at, plus(plus(a, b), plus(c, d)));
    put(values, at + span, plus(minus(a, b), turned));
    put(values, at + 2 * span, minus(plus(a, b), plus(c, d)));
    put(values, at + 3 * span, minus(minus(a, b), turned));
}

// Takes the values in bit-reversed order, with runs of four already transformed. Leaves natural order.
INLINE void fft(SCRATCH vec *values, GLOBAL const float *twiddles) {
    int span = 4;
    // Unrolled, so that every stride is a constant.
    UNROLL for (int bits = 4; bits <= BITS; bits += 2, span *= 4) {
        BARRIER;
        for (int start = 0; start < POINTS / 4; start += LARGER(span, THREADS)) {
            EACH(i, SMALLER(LARGER(span, THREADS), POINTS / 4)) {
                int phase = THREADS > 1 ? i & (span - 1) : i;
                int turn = phase * (CIRCLE / 4 / span);
                int at = (start + i - phase) * 4 + phase;
                cvec second = times(get(values, at + span), twiddle(twiddles, 2 * turn));
                cvec third = times(get(values, at + 2 * span), twiddle(twiddles, turn));
                cvec fourth = times(get(values, at + 3 * span), twiddle(twiddles, 3 * turn));
                butterfly(values, at, span, get(values, at), second, third, fourth);
            }
        }
    }
    BARRIER;
    if (span < POINTS) {
        EACH(at, POINTS / 2) {
            cvec first = get(values, at);
            cvec second = times(get(values, at + span), twiddle(twiddles, at * (CIRCLE / POINTS)));
            put(values, at, plus(first, second));
            put(values, at + span, minus(first, second));
        }
    }
    BARRIER;
}
