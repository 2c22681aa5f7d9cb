// From a pair's steered cross-spectrum to its GCC: the GCC-PHAT at the lags around the predicted delay.

// The number of bands, in whole vecs, up to the last one that has any of these `rows` rows of weights. Speech in a
// recording at 48 kHz leaves two thirds of the bands empty. A GPU's threads would gain nothing by skipping them.
INLINE int used_bands(GLOBAL const float *weights, int rows, int bands) {
    int used = bands;
    for (; LANES > 1 && used > 0; used -= LANES) {
        vec sum = ZERO;
        for (int row = 0; row < rows; row++) sum += LOAD(weights + row * bands + used - LANES);
        if (ANY(sum > 0.0f)) break;
    }
    return used;
}

// A GCC's lags lie evenly about a point that is half a lag before the predicted delay. This turns bands to there.
INLINE cvec half_lag_turn(int band, IN(Sizes) sizes) {
    return phasor(-0.5f * sizes->lag_m * band_turns_per_m(band, sizes));
}

// Writes GCC_PAIRS rows of correlations, `row_length` apart. Lags on either side of that point share their products.
// `bands` is (GCC_PAIRS, real or imaginary, MOST_BANDS), and `waves` is (bands, cosine or sine, half the lags).
INLINE void correlate_bands(LOCAL const float *bands, int band_count, GLOBAL const float *waves, int lags,
                            LOCAL float *rows, int row_length) {
    int middle = lags / 2;
    EACH_VEC(lag, middle) {
        vec even[GCC_PAIRS], odd[GCC_PAIRS];
        UNROLL for (int i = 0; i < GCC_PAIRS; i++) even[i] = odd[i] = ZERO;
        IN_FLIGHT(16) for (int band = 0; band < band_count; band++) {
            cvec wave = load_bin(waves + band * lags + lag, middle);
            UNROLL for (int i = 0; i < GCC_PAIRS; i++) {
                even[i] += bands[2 * i * MOST_BANDS + band] * wave.re;
                odd[i] += bands[(2 * i + 1) * MOST_BANDS + band] * wave.im;
            }
        }
        UNROLL for (int i = 0; i < GCC_PAIRS; i++) {
            STORE(rows + i * row_length + middle + lag, even[i] - odd[i]);
            STORE(rows + i * row_length + middle - lag - LANES, REVERSED(even[i] + odd[i]));
        }
    }
}

// Of the pair whose first snapshot is at `own`. A CPU fetches the same of the pair that is `pairs_ahead`, and a GPU's
// thread loads nothing that has no weight.
INLINE cvec load_steered(GLOBAL const float *own, int snapshot, vec weight, int pairs_ahead, IN(Sizes) sizes) {
    own += snapshot * STRIP;
    PREFETCH(own + pairs_ahead * sizes->snapshots * STRIP);
    PREFETCH(own + pairs_ahead * sizes->snapshots * STRIP + COLUMNS);
    return LANES > 1 || FIRST_LANE(weight) > 0.0f ? load_bin(own, COLUMNS) : complex_zero();
}

// The sum of a pair's steered cross-spectra over the snapshots, each under the source's share of it.
INLINE cvec shared_sum(GLOBAL const float *steered, GLOBAL const float *shares, int entry, int pair, int band,
                       IN(Sizes) sizes) {
    GLOBAL const float *own = steered + steered_index(entry, band, pair, sizes);
    shares += entry * sizes->snapshots * sizes->bands + band;
    cvec sum = complex_zero();
    UNROLL_SIZED for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++, shares += sizes->bands) {
        cvec value = load_steered(own, snapshot, LOAD(shares), GCC_PAIRS, sizes);
        sum = complex_of(sum.re + value.re * LOAD(shares), sum.im + value.im * LOAD(shares));
    }
    return sum;
}

// Steering took a usual share of diffuse sound off the onsets. A source knows its own share, from its coherence. This
// is the difference, for a steered cross-spectrum whose onsets have this `weight`.
INLINE cvec diffuse_put_back(GLOBAL const Source *source, GLOBAL const PairSteering *steering,
                             GLOBAL const float *planes, vec weight, int band, IN(Sizes) sizes) {
    float share = DIFFUSE_SHARE - WHITENED_DIFFUSE * (1.0f - source->coherence);
    vec diffuse = LOAD(planes + DIFFUSE * sizes->bands) * LOAD(planes + TRUST * sizes->bands) * steering->hearing;
    return weighted(phasor(band_turns_per_m(band, sizes) * steering->delay), share * diffuse * weight);
}

// The place of the highest value within `slack` places of a delay, which is measured from the expected one.
INLINE int highest_near(GLOBAL const float *gcc, float delay, int slack, IN(Sizes) sizes) {
    int last = sizes->lags - 2;
    int nearest = (int)bounded(delay / sizes->lag_m + 0.5f * sizes->lags + 0.5f, 1.0f, last);
    int best = LARGER(nearest - slack, 1);
    float highest = gcc[best];
    for (int at = best + 1; at <= SMALLER(nearest + slack, last); at++) {
        best = gcc[at] > highest ? at : best;
        highest = LARGER(gcc[at], highest);
    }
    return best;
}
