// What the separation's kernels share. core/separation/records.py declares the structs, and plan.py the numbers.
#include "common.h"
#include "scalar.h"
#include "group.h"

RECORDS

// The microphones are padded to SIDE with silent ones, which every voice is equally like.
//
// Arrays with a value for each bin lie in strips of COLUMNS bins, so that all that a strip needs is read in one run.
// The ring of snapshots is (strips, ring_length, SIDE, real or imaginary, COLUMNS).
INLINE size_t ring_index(int bin, int snapshot, int mic, IN(Sizes) sizes) {
    size_t row = (size_t)(bin / COLUMNS) * sizes->ring_length + snapshot % sizes->ring_length;
    return (row * SIDE + mic) * 2 * COLUMNS + bin % COLUMNS;
}
