// The background of one vec of bins: the two strongest eigenvectors of the quiet snapshots' covariance, followed by
// power iteration. core/background.py has the equations.

#define EACH_COMPONENT(k) UNROLL for (int k = 0; k < 2; k++)

// The two stored vectors lie one after the other. They are made orthonormal as they are read, by Gram and Schmidt's
// method.
typedef struct {
    vec scale[2];
    cvec overlap;  // times the first unit vector, is taken from the second stored one
} Basis;

INLINE cvec load_stored(GLOBAL const float *stored, int k, int channel, IN(Sizes) sizes) {
    return load_bin(stored + (k * sizes->channels + channel) * STRIP, COLUMNS);
}

// A snapshot's power over all channels, and its amplitude along each eigenvector.
typedef struct { vec power; cvec along[2]; } Projection;

// Sums over the channels: the stored vectors' powers, their product, and that product's square and power; and then each
// snapshot's Projection onto them.
#define BASIS_SUMS 7
#define PROJECTION_SUMS 5
// A GPU reads each channel's snapshots together. A CPU has registers for the sums of only one.
#define SNAPSHOTS_AT_ONCE (LANES == 1 ? MOST_SNAPSHOTS : 1)

// This row's part of those sums, for the snapshots from `first`; with the first snapshot, the basis's too.
INLINE void add_channels(vec *sums, GLOBAL const float *strip, int first, GLOBAL const float *stored, IN(Sizes) sizes) {
    int snapshot_size = sizes->band_bins * strip_size(sizes);
    vec powers[2] = {ZERO, ZERO}, ratio_power = ZERO;
    cvec product = complex_zero(), ratio_square = complex_zero();
    Projection own[SNAPSHOTS_AT_ONCE];
    UNROLL for (int i = 0; i < SNAPSHOTS_AT_ONCE; i++) {
        own[i].power = ZERO;
        own[i].along[0] = own[i].along[1] = complex_zero();
    }
    IN_FLIGHT(4) EACH_ROW(channel, sizes->channels) {
        cvec vectors[2] = {load_stored(stored, 0, channel, sizes), load_stored(stored, 1, channel, sizes)};
        if (!first) {
            EACH_COMPONENT(k) powers[k] += power_of(vectors[k]);
            cvec ratio = times_conjugate(vectors[1], vectors[0]);
            product = plus(product, ratio);
            ratio_square = turned_and_added(ratio, ratio, ratio_square);
            ratio_power += power_of(ratio);
        }
        UNROLL for (int i = 0; i < SNAPSHOTS_AT_ONCE; i++) {
            GLOBAL const float *at = strip + (first + i) * snapshot_size + channel * STRIP;
            cvec value = load_bin(at, COLUMNS);
            PREFETCH(at + snapshot_size);
            PREFETCH(at + snapshot_size + COLUMNS);
            own[i].power += power_of(value);
            EACH_COMPONENT(k) own[i].along[k] = turned_and_added(value, conjugated(vectors[k]), own[i].along[k]);
        }
    }
    if (!first) sums[0] = powers[0], sums[1] = powers[1], sums[2] = product.re, sums[3] = product.im;
    if (!first) sums[4] = ratio_square.re, sums[5] = ratio_square.im, sums[6] = ratio_power;
    UNROLL for (int i = 0; i < SNAPSHOTS_AT_ONCE; i++) {
        vec *at = sums + BASIS_SUMS + (first + i) * PROJECTION_SUMS;
        at[0] = own[i].power;
        EACH_COMPONENT(k) at[1 + 2 * k] = own[i].along[k].re, at[2 + 2 * k] = own[i].along[k].im;
    }
}

INLINE Basis basis_from(const vec *sums) {
    Basis basis;
    basis.scale[0] = rsqrt(sums[0] + 1e-20f);
    basis.overlap = weighted(complex_of(sums[2], sums[3]), basis.scale[0]);
    basis.scale[1] = rsqrt(LARGER(sums[1] - power_of(basis.overlap), 1e-4f * sums[1]) + 1e-20f);
    return basis;
}

// 1 where the second eigenvector is only the width of the first one's source: see core/background.py.
INLINE vec symmetry_from(const vec *sums) {
    return sqrt(power_of(weighted(complex_of(sums[4], sums[5]), 1.0f / (sums[6] + 1e-30f))));
}

// Onto the orthonormal vectors.
INLINE Projection projection_from(const vec *sums, int snapshot, const Basis *basis) {
    sums += BASIS_SUMS + snapshot * PROJECTION_SUMS;
    Projection projection;
    projection.power = sums[0];
    projection.along[0] = weighted(complex_of(sums[1], sums[2]), basis->scale[0]);
    cvec second = minus(complex_of(sums[3], sums[4]), times_conjugate(projection.along[0], basis->overlap));
    projection.along[1] = weighted(second, basis->scale[1]);
    return projection;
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
