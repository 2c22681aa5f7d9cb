// A pair's cross-spectrum at every bin, summed over the snapshots under one source's shares of them.

// The snapshots in which a vec of places has any weight: where their phases lie from the first snapshot's, and their
// weights, times CROSS_SCALE. `onsets` is the sum of the onsets' weights. A GPU lists the other snapshots too, so that
// the lists can lie in registers, and loads nothing for them.
typedef struct { vec weights[MOST_SNAPSHOTS + 2], onsets; int offsets[MOST_SNAPSHOTS + 2], count; } BinWeights;

INLINE void share_weights(BinWeights *shared, GLOBAL const float *weights, GLOBAL const float *shares, int place,
                          IN(Sizes) sizes) {
    shared->onsets = ZERO;
    shared->count = 0;
    UNROLL_SIZED for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        vec share = LOAD(shares + snapshot * sizes->bands + place % sizes->bands);
        vec weight = share * LOAD(weights + snapshot * sizes->bins + place);
        int listed = LANES > 1 ? shared->count : snapshot;
        shared->onsets += snapshot < sizes->audio_snapshots ? weight : ZERO;
        shared->weights[listed] = CROSS_SCALE * weight;
        shared->offsets[listed] = snapshot * sizes->band_bins * phases_size(sizes);
        shared->count += ANY(weight > 0.0f) ? 1 : 0;
    }
}

// Less what diffuse sound gives, and times the pair's trust. `strip` and `planes` point at the vec's first band.
INLINE cvec weighted_cross(GLOBAL const int *strip, GLOBAL const Pair *pair, GLOBAL const float *planes,
                           const BinWeights *shared, IN(Sizes) sizes) {
    cvec sum = complex_of(-DIFFUSE_SHARE * LOAD(planes + DIFFUSE * sizes->bands) * shared->onsets, ZERO);
    GLOBAL const int *first = strip + pair->first * COLUMNS, *second = strip + pair->second * COLUMNS;
    UNROLL_SIZED for (int i = 0; i < (LANES > 1 ? shared->count : sizes->snapshots); i++) {
        cvec cross = cross_spectrum(first + shared->offsets[i], second + shared->offsets[i], shared->weights[i]);
        sum = complex_of(sum.re + cross.re * shared->weights[i], sum.im + cross.im * shared->weights[i]);
    }
    return weighted(sum, LOAD(planes + TRUST * sizes->bands));
}

// An archive holds these sums for one source over many frames: (strips of places, pairs, real or imaginary, COLUMNS).
INLINE size_t archive_index(int slot, int place, int pair, IN(Sizes) sizes) {
    size_t strip = (size_t)slot * (sizes->bins / COLUMNS) + place / COLUMNS;
    return (strip * sizes->pair_count + pair) * STRIP + place % COLUMNS;
}
