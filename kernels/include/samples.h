// Audio on the device: floats, or else integers of 16 bits.
typedef struct { GLOBAL const float *start; int are_shorts; } Samples;

INLINE Samples samples_at(GLOBAL const float *audio, int are_shorts, size_t index) {
    Samples samples =
        {are_shorts ? (GLOBAL const float *)((GLOBAL const ushort *)audio + index) : audio + index, are_shorts};
    return samples;
}

INLINE vec load_samples(Samples samples, size_t index) {
    if (samples.are_shorts) return load_shorts((GLOBAL const ushort *)samples.start + index);
    return LOAD(samples.start + index);
}

INLINE float load_sample(Samples samples, size_t index) {
    return samples.are_shorts ? ((GLOBAL const short *)samples.start)[index] * (1.0f / 32768) : samples.start[index];
}

INLINE void store_sample(GLOBAL float *audio, int are_shorts, size_t index, float value) {
    if (are_shorts) ((GLOBAL short *)audio)[index] = (short)(value * 32768.0f);
    else audio[index] = value;
}

// Zero for a sample that is NaN, infinite or absurdly large.
#define VALID_OR_ZERO(value) (fabs(value) <= LARGEST_SAMPLE ? (value) : 0.0f)

INLINE int is_of_16_bits(float value) { return fabs(value) <= 1.0f && value * 32768.0f == (int)(value * 32768.0f); }
INLINE float to_16_bits(float value) {
    return (int)(value * 32768.0f + (value > 0.0f ? 0.5f : -0.5f)) * (1.0f / 32768);
}
