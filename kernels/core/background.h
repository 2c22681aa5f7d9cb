// The background of one vec of bins: the two strongest eigenvectors of the quiet snapshots' covariance, followed by
// power iteration. core/background.py has the equations.

#define EACH_COMPONENT(k) UNROLL for (int k = 0; k < 2; k++)

// The stored vectors are made orthonormal as they are read, by Gram and Schmidt's method.
typedef struct {
    GLOBAL float *stored[2];
    vec scale[2];
    cvec overlap;  // times the first unit vector, is taken from the second stored one
} Basis;

INLINE Basis basis_of(GLOBAL float *stored, int channels, LOCAL float *partial) {
    Basis basis;
    basis.stored[0] = stored;
    basis.stored[1] = stored + channels * STRIP;
    vec sums[4] = {ZERO, ZERO, ZERO, ZERO};
    EACH_ROW(channel, channels) {
        cvec first = load_bin(basis.stored[0] + channel * STRIP, COLUMNS);
        cvec second = load_bin(basis.stored[1] + channel * STRIP, COLUMNS);
        cvec product = times_conjugate(second, first);
        sums[0] += power_of(first);
        sums[1] += power_of(second);
        sums[2] += product.re;
        sums[3] += product.im;
    }
    sum_over_rows(sums, 4, partial);
    basis.scale[0] = rsqrt(sums[0] + 1e-20f);
    basis.overlap = weighted(complex_of(sums[2], sums[3]), basis.scale[0]);
    basis.scale[1] = rsqrt(LARGER(sums[1] - power_of(basis.overlap), 1e-4f * sums[1]) + 1e-20f);
    return basis;
}

// A snapshot's power over all channels, and its amplitude along each eigenvector.
typedef struct { vec power; cvec along[2]; } Projection;

// Onto the vectors as they are stored. The snapshot that follows lies `to_next` floats on.
INLINE Projection projected(GLOBAL const float *snapshot, int to_next, const Basis *basis, int channels,
                            LOCAL float *partial) {
    vec power = ZERO;
    cvec along[2] = {complex_zero(), complex_zero()};
    EACH_ROW(channel, channels) {
        cvec value = load_bin(snapshot + channel * STRIP, COLUMNS);
        PREFETCH(snapshot + to_next + channel * STRIP);
        PREFETCH(snapshot + to_next + channel * STRIP + COLUMNS);
        power += power_of(value);
        EACH_COMPONENT(k) {
            cvec stored = load_bin(basis->stored[k] + channel * STRIP, COLUMNS);
            along[k] = turned_and_added(value, conjugated(stored), along[k]);
        }
    }
    vec sums[5] = {power, along[0].re, along[0].im, along[1].re, along[1].im};
    sum_over_rows(sums, 5, partial);

    Projection projection;
    projection.power = sums[0];
    projection.along[0] = complex_of(sums[1], sums[2]);
    projection.along[1] = complex_of(sums[3], sums[4]);
    return projection;
}

// Turns the amplitudes along the stored vectors into those along the orthonormal ones.
INLINE void make_orthonormal(cvec *along, const Basis *basis) {
    along[0] = weighted(along[0], basis->scale[0]);
    along[1] = weighted(minus(along[1], times_conjugate(along[0], basis->overlap)), basis->scale[1]);
}

// Fading sums over the quiet snapshots: of ones, of the mean power, and of each eigenvector's share of that power.
typedef struct { vec count, power, along[2]; } QuietSums;

// Eigenvalues, scaled so that noise which no two microphones share has 1 along every direction.
typedef struct { vec of[2], rest; } Strengths;

INLINE Strengths strengths_of(QuietSums quiet, float channels) {
    Strengths strengths;
    EACH_COMPONENT(k) strengths.of[k] = (quiet.along[k] + FIRST_SNAPSHOTS) / (quiet.count + FIRST_SNAPSHOTS);
    vec others = at_least(channels - strengths.of[0] - strengths.of[1], 0.0f);
    strengths.rest = channels > 2.0f ? others / (channels - 2.0f) : strengths.of[1];
    return strengths;
}

// The share of the sound along an eigenvector that is taken away. What is left is as strong as the rest, unless the
// sound is far louder than usual.
INLINE vec removed_share(cvec along, vec strength, vec rest, vec usual_power) {
    vec most = 1.0f - sqrt(at_most((rest + LOADING) / (strength + LOADING), 1.0f));
    vec loudness = at_most(power_of(along) / (LOUD_MARGIN * strength * usual_power + 1e-30f), 1e6f);
    return most / (1.0f + loudness * loudness);
}
