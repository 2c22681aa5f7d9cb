// Adds up a track's windowed snapshots. Its `tail` holds the samples that later ones still add to. A group takes an
// output. Each sample's terms come in the order of time, however the batches are cut, and it stays with one thread.
#include "separation.h"

KERNEL void overlap_add(IN(Sizes) sizes, IN(Batch) batch, IN(Piece) pieces, IN(float) rows, OUT(float) tails,
                        OUT(float) sound) {
    int length = 2 << sizes->bits, hop = sizes->hop, overlap = length - hop;
    GLOBAL float *tail = tails + GROUP * length;
    for (int frame = 0; frame < batch->frames; frame++) {
        Piece piece = pieces[(size_t)frame * sizes->streams * GROUPS + GROUP];
        if (!piece.samples && !piece.is_new) continue;
        for (int first = 0; first < (piece.is_new ? length : 0); first += hop)
            EACH(index, SMALLER(hop, length - first)) tail[first + index] = 0.0f;
        for (int first = 0; first < (piece.snapshots ? 0 : piece.samples); first += hop)
            EACH(index, SMALLER(hop, overlap - first)) sound[piece.place + first + index] = tail[first + index];
        for (int snapshot = 0; snapshot < piece.snapshots; snapshot++) {
            GLOBAL const float *row = rows + (size_t)(piece.first_row + snapshot) * length;
            GLOBAL float *finished = sound + piece.place + snapshot * hop;
            IN_LANES EACH(index, hop) finished[index] = tail[index] + row[index];
            for (int first = hop; first < length; first += hop)
                IN_LANES EACH(index, SMALLER(hop, length - first))
                    tail[first - hop + index] = tail[first + index] + row[first + index];
        }
    }
}
