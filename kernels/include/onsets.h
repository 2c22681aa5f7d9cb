// Onset weights, for a vec of bins. core/onsets.py has the equations.

typedef struct { vec past, smooth, least, least_before; } Powers;

INLINE Powers load_powers(GLOBAL const float *planes, int bins) {
    Powers powers = {LOAD(planes + PAST_POWER * bins), LOAD(planes + SMOOTH_POWER * bins),
                     LOAD(planes + LEAST_POWER * bins), LOAD(planes + LEAST_POWER_BEFORE * bins)};
    return powers;
}

INLINE void store_powers(GLOBAL float *planes, int bins, const Powers *powers) {
    STORE(planes + PAST_POWER * bins, powers->past);
    STORE(planes + SMOOTH_POWER * bins, powers->smooth);
    STORE(planes + LEAST_POWER * bins, powers->least);
    STORE(planes + LEAST_POWER_BEFORE * bins, powers->least_before);
}

// Follows a bin's smoothed power, and gives its floor: the least that it has been in this period and the last.
INLINE vec follow_floor(Powers *powers, vec power, int count, float smoothing, int floor_period) {
    vec before = powers->smooth;
    powers->smooth += (power - powers->smooth) * LARGER(smoothing, 1.0f / LARGER(count, 1));
    if (count % floor_period == 0) {
        powers->least_before = count ? powers->least : SPREAD(1e37f);
        powers->least = powers->smooth;
    }
    // At first the smoothed power is the mean of a few snapshots, and the least of those would lie far too low.
    vec least = count * smoothing >= 1.0f ? powers->least : before;
    powers->least = SMALLER(least, powers->smooth);
    return count < 2 ? ZERO : SMALLER(powers->least, powers->least_before);
}

// The share of a bin's power that neither the noise nor the ringing of the recent past accounts for.
INLINE vec onset_share(vec power, vec past, vec noise_floor, float leakage, float channels) {
    float noise_margin = NOISE_MARGIN + NOISE_SWING * rsqrt(channels);
    vec expected = PAST_MARGIN * at_least(past - noise_floor, 0.0f) + noise_margin * noise_floor + leakage;
    return at_least(power - expected, 0.0f) / power;
}
