// Adds what a young source owns of this frame to its archive. Unlike the pool, the archive keeps every bin, so a review
// can search the whole region in it. A group takes one strip of places for one source. It also gives the
// products of this frame with the archive, for core/doubts.py.
#include "core.h"
#include "cross.h"
#include "packed.h"

KERNEL void archive(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(Source) sources,
                    IN(int) phases, IN(float) weights, IN(float) shares, OUT(float) archives,
                    OUT(float) products) {
    DECLARE_PARTIAL;
    SHARED int listed[COLUMNS];
    int bands = sizes->bands, strips = sizes->bins / COLUMNS, entry = GROUP / strips, slot = step->slots[entry];
    int begins = step->archiving[entry] == BEGIN;
    products += PRODUCT_KINDS * GROUP;
    for (int i = 0; i < PRODUCT_KINDS && THREAD == 0; i++) products[i] = 0.0f;
    if (!step->archiving[entry] || !sources[slot].live || (!begins && sources[slot].llr <= 0.0f)) return;

    vec kept = SPREAD(step->archiving[entry] == FADE ? FADE_KEPT : 1.0f);
    vec imaginary = ZERO, squares = ZERO, real = ZERO;
    shares += entry * sizes->snapshots * bands;
    EACH_COLUMN(column) {
        int place = GROUP % strips * COLUMNS + column;
        BinWeights shared;
        share_weights(&shared, weights, shares, place, sizes);
        if (begins && !shared.count) EACH_ROW(pair, sizes->pair_count)
            store_bin(archives + archive_index(slot, place, pair, sizes), COLUMNS, complex_zero());

        Packed packed = packed_columns(column, shared.count > 0, listed, partial);
        place += packed.column - column;
        if (THREADS > 1) share_weights(&shared, weights, shares, place, sizes);
        int band = place % bands;
        GLOBAL const int *strip = phases + phase_index(band, place / bands, 0, sizes);
        IN_FLIGHT(2) EACH_PACKED_ROW(pair, sizes->pair_count, packed) {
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
