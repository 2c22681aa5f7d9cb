// Small functions of floats and vecs.

#define ZERO SPREAD(0.0f)
#define TWO_PI 6.2831853f

INLINE float squared(float value) { return value * value; }
INLINE vec at_least(vec value, float low) { return LARGER(value, SPREAD(low)); }
INLINE vec at_most(vec value, float high) { return SMALLER(value, SPREAD(high)); }
INLINE vec within(vec value, float low, float high) { return at_most(at_least(value, low), high); }
INLINE float bounded(float value, float low, float high) { value = LARGER(value, low); return SMALLER(value, high); }
INLINE float logistic(float value) { return 1.0f / (1.0f + exp(bounded(-value, -60.0f, 60.0f))); }
// Through three values that lie one apart, at `part` from the middle one.
INLINE vec parabola(vec before, vec middle, vec after, vec part) {
    return middle + 0.5f * part * (after - before + part * (before + after - 2.0f * middle));
}
INLINE cvec weighted(cvec z, vec weight) { return complex_of(z.re * weight, z.im * weight); }
// a turn + b, in an order that makes four fused multiply-adds.
INLINE cvec turned_and_added(cvec a, cvec turn, cvec b) {
    return complex_of(a.re * turn.re + (b.re - a.im * turn.im), a.re * turn.im + (b.im + a.im * turn.re));
}
INLINE cvec conjugated(cvec z) { return complex_of(z.re, -z.im); }
INLINE cvec complex_zero() { return complex_of(ZERO, ZERO); }

// exp(value), with the value kept from -20 to 30. The power of a short series inlines, and vectorises on any device.
INLINE vec bounded_exp(vec value) {
    vec x = within(value, -20.0f, 30.0f) * (1.0f / 64);
    vec series = 1.0f / 24 + x * (1.0f / 120 + x * (1.0f / 720 + x * (1.0f / 5040)));
    series = 1.0f + x * (1.0f + x * (0.5f + x * (1.0f / 6 + x * series)));
    UNROLL for (int i = 0; i < 6; i++) series *= series;
    return series;
}
