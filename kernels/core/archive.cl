// Adds what a young source owns of this frame to its archive. Unlike the pool, the archive keeps every bin, so a review
// can search the whole region in it. A group takes one strip of places for one source. It also gives the
// products of this frame with the archive, for core/undelayed.py.
#include "core.h"
#include "cross.h"

KERNEL void archive(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(Source) sources,
                    IN(int) phases, IN(float) weights, IN(float) shares, OUT(float) archives,
                    OUT(float) products) {
    DECLARE_PARTIAL;
    int bands = sizes->bands, strips = sizes->bins / COLUMNS, entry = GROUP / strips, slot = step->slots[entry];
    int begins = step->archiving[entry] == BEGIN;
    products += PRODUCT_KINDS * GROUP;
    for (int i = 0; i < PRODUCT_KINDS && THREAD == 0; i++) products[i] = 0.0f;
    if (!step->archiving[entry] || !sources[slot].live || (!begins && sources[slot].llr <= 0.0f)) return;

    vec kept = SPREAD(step->archiving[entry] == FADE ? FADE_KEPT : 1.0f);
    vec imaginary = ZERO, squares = ZERO, real = ZERO;
    EACH_COLUMN(column) {
        int place = GROUP % strips * COLUMNS + column, band = place % bands;
        BinWeights shared;
        share_weights(&shared, weights, shares + entry * sizes->snapshots * bands, place, sizes);
        GLOBAL const int *strip = phases + phase_index(band, place / bands, 0, sizes);
        EACH_ROW(pair, shared.count || begins ? sizes->pair_count : 0) {
            GLOBAL float *own = archives + archive_index(slot, place, pair, sizes);
            cvec cross =
                weighted_cross(strip, pairs + pair, pair_weights + pair * PAIR_PLANES * bands + band, &shared, sizes);
            PREFETCH(own + 4 * STRIP);
            PREFETCH(own + 4 * STRIP + COLUMNS);
            cvec earlier = begins ? complex_zero() : load_bin(own, COLUMNS);
            store_bin(own, COLUMNS, plus(cross, weighted(earlier, kept)));
            vec product = cross.im * earlier.im;
            imaginary += product;
            squares += product * product;
            real += cross.re * earlier.re;
        }
    }
    float sums[PRODUCT_KINDS];
    sums[IMAGINARY_PRODUCT] = sum_lanes(imaginary);
    sums[SQUARED_PRODUCT] = sum_lanes(squares);
    sums[REAL_PRODUCT] = sum_lanes(real);
    sum_over_group(sums, PRODUCT_KINDS, partial);
    for (int i = 0; i < PRODUCT_KINDS && THREAD == 0; i++) products[i] = sums[i];
}
