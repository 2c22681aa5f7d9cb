// A pair's cross-spectrum at every bin, summed over the snapshots under one source's shares of them.

// The weights of a vec of places in each snapshot, the sum of the onsets', and a bit for each snapshot that has any.
typedef struct { vec of_snapshot[MOST_SNAPSHOTS + 2], onsets; int weighed; } BinWeights;

INLINE void share_weights(BinWeights *shared, GLOBAL const float *weights, GLOBAL const float *shares, int place,
                          IN(Sizes) sizes) {
    shared->onsets = ZERO;
    shared->weighed = 0;
    for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        vec share = LOAD(shares + snapshot * sizes->bands + place % sizes->bands);
        vec weight = share * LOAD(weights + snapshot * sizes->bins + place);
        shared->of_snapshot[snapshot] = weight;
        shared->onsets += snapshot < sizes->audio_snapshots ? weight : ZERO;
        shared->weighed |= (ANY(weight > 0.0f) ? 1 : 0) << snapshot;
    }
}

// Less what diffuse sound gives, and times the pair's trust. `strip` and `planes` point at the vec's first band.
INLINE cvec weighted_cross(GLOBAL const float *strip, GLOBAL const Pair *pair, GLOBAL const float *planes,
                           const BinWeights *shared, IN(Sizes) sizes) {
    cvec sum = complex_of(-DIFFUSE_SHARE * LOAD(planes + DIFFUSE * sizes->bands) * shared->onsets, ZERO);
    int snapshot_size = sizes->band_bins * strip_size(sizes);
    for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
        if (!(shared->weighed >> snapshot & 1)) continue;
        cvec cross = cross_spectrum(strip + snapshot * snapshot_size, pair->first, pair->second);
        sum = plus(sum, weighted(cross, shared->of_snapshot[snapshot]));
    }
    return weighted(sum, LOAD(planes + TRUST * sizes->bands));
}

// An archive holds these sums for one source over many frames: (strips of places, pairs, real or imaginary, COLUMNS).
INLINE size_t archive_index(int slot, int place, int pair, IN(Sizes) sizes) {
    size_t strip = (size_t)slot * (sizes->bins / COLUMNS) + place / COLUMNS;
    return (strip * sizes->pair_count + pair) * STRIP + place % COLUMNS;
}
