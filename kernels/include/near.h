// Look-ups in a table, where the lanes' indices as a rule lie close together. An x86 processor then takes all of them
// from two registers, several times faster than it gathers them. Up to LANES floats around the table may be read.

#if LANES == 16 && defined(__AVX512F__)
#define HAS_PERMUTES
INLINE vec permuted(vec low, vec high, ivec at) { return __builtin_ia32_vpermi2varps512(low, at, high); }
INLINE int any_beyond(ivec at) { return __builtin_ia32_ucmpd512_mask(at, (ivec)(2 * LANES), 5, 0xffff) != 0; }
#elif LANES == 8 && defined(__AVX2__)
#define HAS_PERMUTES
INLINE vec permuted(vec low, vec high, ivec at) {
    return at < LANES ? __builtin_ia32_permvarsf256(low, at) : __builtin_ia32_permvarsf256(high, at);
}
INLINE int any_beyond(ivec at) { return __builtin_ia32_movmskps256((vec)as_float8(at | (2 * LANES - 1 - at))) != 0; }
#endif

// `middle` is a guess at the middle of the indices. The result is the same whatever it is.
INLINE vec gather_near(GLOBAL const float *table, ivec at, int middle) {
#ifdef HAS_PERMUTES
    ivec from_start = at - (middle - LANES);
    if (!any_beyond(from_start)) return permuted(LOAD(table + middle - LANES), LOAD(table + middle), from_start);
#endif
    return gather(table, at);
}

// The same for a short table of whole pairs of vecs, where most indices are near its middle. For those that are not,
// AVX-512 looks through the whole table sooner than it gathers.
INLINE vec gather_from_short(GLOBAL const float *table, int length, ivec at) {
#if defined(HAS_PERMUTES) && LANES == 16
    if (any_beyond(at - (length / 2 - LANES))) {
        vec found = ZERO;
        for (int first = 0; first < length; first += 2 * LANES)
            found = at >= first ? permuted(LOAD(table + first), LOAD(table + first + LANES), at) : found;
        return found;
    }
#endif
    return gather_near(table, at, length / 2);
}

INLINE ivec load_indices(GLOBAL const ushort *at) {
#if LANES > 1
    return TO_INT(*(GLOBAL const WIDENED(ushort, LANES) *)at);
#else
    return *at;
#endif
}
