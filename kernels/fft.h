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

// Takes the values in bit-reversed order, with runs of `span` already transformed. Leaves natural order.
INLINE void fft(SCRATCH cvec *values, GLOBAL const float *twiddles, int span) {
    for (; span * 4 <= POINTS; span *= 4) {
        int stride = CIRCLE / (4 * span);
        BARRIER;
        EACH(butterfly, POINTS / 4) {
            int phase = butterfly & (span - 1), at = (butterfly - phase) * 4 + phase;
            cvec a = values[at];
            cvec b = times(values[at + span], twiddle(twiddles, 2 * phase * stride));
            cvec c = times(values[at + 2 * span], twiddle(twiddles, phase * stride));
            cvec d = times(values[at + 3 * span], twiddle(twiddles, 3 * phase * stride));
            cvec turned = complex_of(c.im - d.im, d.re - c.re);
            values[at] = plus(plus(a, b), plus(c, d));
            values[at + span] = plus(minus(a, b), turned);
            values[at + 2 * span] = minus(plus(a, b), plus(c, d));
            values[at + 3 * span] = minus(minus(a, b), turned);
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
