// Adds what a young source owns of this frame to its archive. Unlike the pool, the archive keeps every bin, so a review
// can search the whole region in it. A group takes one strip of places for one source.
#include "core.h"
#include "cross.h"

KERNEL void archive(IN(Sizes) sizes, IN(Step) step, IN(Pair) pairs, IN(float) pair_weights, IN(Source) sources,
                    IN(float) spectra, IN(float) weights, IN(float) shares, OUT(float) archives) {
    int bands = sizes->bands, strips = sizes->bins / COLUMNS, entry = GROUP / strips, slot = step->slots[entry];
    int begins = step->archiving[entry] == BEGIN;
    if (!step->archiving[entry] || !sources[slot].live || (!begins && sources[slot].gain <= 0.0f)) return;

    EACH_COLUMN(column) {
        int place = GROUP % strips * COLUMNS + column, band = place % bands;
        BinWeights shared;
        share_weights(&shared, weights, shares + entry * sizes->snapshots * bands, place, sizes);
        GLOBAL const float *strip = spectra + spectrum_index(band, place / bands, 0, sizes);
        EACH_ROW(pair, shared.weighed || begins ? sizes->pair_count : 0) {
            GLOBAL float *own = archives + archive_index(slot, place, pair, sizes);
            cvec cross =
                weighted_cross(strip, pairs + pair, pair_weights + pair * PAIR_PLANES * bands + band, &shared, sizes);
            store_bin(own, COLUMNS, begins ? cross : plus(cross, load_bin(own, COLUMNS)));
        }
    }
}
