// Reading a correlation between its samples. A segment holds cubic B-spline coefficients, lag zero in its middle.

INLINE vec spline(vec a, vec b, vec c, vec d, vec t) {
    vec cubic = (d - a) * (1.0f / 6) + (b - c) * 0.5f, square = (a + c) * 0.5f - b;
    return ((cubic * t + square) * t + (c - a) * 0.5f) * t + (a + c + 4.0f * b) * (1.0f / 6);
}

// At `lag` and the whole lags after it, one a lane. They must lie within the segment.
INLINE vec correlations_from(GLOBAL const float *segment, int length, float lag) {
    float position = lag + (float)(length / 2 - 1);
    GLOBAL const float *at = segment + (int)position;
    return spline(LOAD(at), LOAD(at + 1), LOAD(at + 2), LOAD(at + 3), SPREAD(position - (int)position));
}

INLINE vec correlation_at(GLOBAL const float *segment, int length, vec lag) {
    vec position = lag + (float)(length / 2 - 1);
    position = LARGER(position, SPREAD(0.0f));
    position = SMALLER(position, SPREAD((float)(length - 4)));
    ivec cell = TO_INT(position);
    vec t = position - TO_FLOAT(cell);
#if LANES > 1
    // Each lane's four neighbours in one load, then sorted into one vec a tap.
#define TWO_CELLS(i, j) (float8)(vload4(0, segment + cell.i), vload4(0, segment + cell.j))
#if LANES == 16
    vec r0 = (vec)(TWO_CELLS(s0, s1), TWO_CELLS(s2, s3)), r1 = (vec)(TWO_CELLS(s4, s5), TWO_CELLS(s6, s7));
    vec r2 = (vec)(TWO_CELLS(s8, s9), TWO_CELLS(sa, sb)), r3 = (vec)(TWO_CELLS(sc, sd), TWO_CELLS(se, sf));
#else
    vec r0 = TWO_CELLS(s0, s1), r1 = TWO_CELLS(s2, s3), r2 = TWO_CELLS(s4, s5), r3 = TWO_CELLS(s6, s7);
#endif
    vec even_low = EVENS(r0, r1), even_high = EVENS(r2, r3), odd_low = ODDS(r0, r1), odd_high = ODDS(r2, r3);
    vec a = EVENS(even_low, even_high), b = EVENS(odd_low, odd_high);
    vec c = ODDS(even_low, even_high), d = ODDS(odd_low, odd_high);
#else
    vec a = segment[cell], b = segment[cell + 1], c = segment[cell + 2], d = segment[cell + 3];
#endif
    return spline(a, b, c, d, t);
}
