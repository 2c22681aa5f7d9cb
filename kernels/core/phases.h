// Whitened spectra, which every source reads again. Each is a phase alone, so two integers of 16 bits hold it to 3e-5,
// in half the memory. They lie as the spectra do: (strips, snapshots, bins of a band, channels + 1, COLUMNS).

#define PHASE_RADIUS 32767.0f
// Times a product of two loaded phases, gives it a magnitude of 1.
#define CROSS_SCALE (1.0f / (65536.0f * PHASE_RADIUS) / (65536.0f * PHASE_RADIUS))

INLINE int phases_size(IN(Sizes) sizes) { return (sizes->channels + 1) * COLUMNS; }

INLINE int phase_index(int band, int bin, int snapshot, IN(Sizes) sizes) {
    return ((band / COLUMNS * sizes->snapshots + snapshot) * sizes->band_bins + bin) * phases_size(sizes) +
           band % COLUMNS;
}

// `magnitude` is 1, or 0 for a channel that is left out. The floor is a normal float32, as denormals become zero.
INLINE void store_phase(GLOBAL int *at, cvec value, float magnitude) {
    vec scale = PHASE_RADIUS * magnitude * inverse_root(power_of(value) + 1e-30f);
    *(GLOBAL ivec *)at = TO_INT(value.im * scale) * 65536 + TO_INT(value.re * scale);
}

// The real part stays in the imaginary one's low bits, where it is less than the rounding. A GPU's thread loads nothing
// that has no weight.
INLINE cvec load_phase(GLOBAL const int *at, vec weight) {
    ivec both = LANES > 1 || FIRST_LANE(weight) > 0.0f ? *(GLOBAL const ivec *)at : (ivec)(0);
    return complex_of(TO_FLOAT(both << 16), TO_FLOAT(both));
}

// Of two channels, for a vec of bins, without CROSS_SCALE. It is still to be multiplied by `weight`.
INLINE cvec cross_spectrum(GLOBAL const int *first, GLOBAL const int *second, vec weight) {
    return times_conjugate(load_phase(first, weight), load_phase(second, weight));
}
