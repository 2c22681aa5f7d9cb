// The maximum sliding window of Grondin and Michaud, over the vec at `at` in a pair's segment.
// A segment's first entry becomes zero: it is where a pair that does not hear a point is looked up.

INLINE void widen_at(GLOBAL const float *segment, GLOBAL float *widened, int at, int width) {
    vec highest = LOAD(segment + at);
    for (int shift = 1; shift <= width; shift++) {
        vec before = LOAD(segment + at - shift), after = LOAD(segment + at + shift);
        before = LARGER(before, after);
        highest = LARGER(before, highest);
    }
    STORE(widened + at, highest);
    if (at == 0) widened[0] = 0.0f;
}
