// What the echo's kernels share. echo/kalman.py has their reference, and says why. They take one period of hops of
// one stream, or a part of it. `spectra` has a row for each hop and microphone, and behind those the references' rows.
#include "common.h"
#include "scalar.h"
#include "group.h"

RECORDS

INLINE int is_fresh(IN(Job) job, IN(Sizes) sizes) { return job->lead == (OVERLAP - 1) * sizes->hop; }

INLINE size_t heard_row(int hop, int mic, IN(Sizes) sizes) {
    return (size_t)(hop * sizes->mics + mic) * 2 * sizes->bins;
}

INLINE size_t played_row(int hop, int reference, IN(Sizes) sizes) {
    return heard_row(PERIOD, hop * sizes->references + reference, sizes);
}
