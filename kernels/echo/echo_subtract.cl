// Adds up the windows that overlap in each hop, and takes them out of the ring. A group takes one microphone.
#include "echo.h"

KERNEL void echo_subtract(IN(Sizes) sizes, IN(Job) job, OUT(float) spectra, OUT(float) tails, OUT(float) heard) {
    if (!job->hops) return;
    int hop = sizes->hop, mics = sizes->mics;
    tails += GROUP * (OVERLAP - 1) * hop;
    heard += (size_t)(job->first_row + job->lead) * mics + GROUP;
    EACH_VEC(sample, hop) {
        vec sums[OVERLAP + 1];  // of the hops from the next one on, which has the index 1
        sums[OVERLAP] = ZERO;
        UNROLL for (int i = 1; i < OVERLAP; i++)
            sums[i] = is_fresh(job, sizes) ? ZERO : LOAD(tails + (i - 1) * hop + sample);
        for (int index = 0; index < job->hops; index++) {
            GLOBAL float *own = spectra + heard_row(index, GROUP, sizes) + sample;
            STORE(own, sums[1] + LOAD(own));
            UNROLL for (int i = 1; i < OVERLAP; i++) sums[i] = sums[i + 1] + LOAD(own + i * hop);
            if (index * hop < job->lead) continue;
            UNROLL for (int lane = 0; lane < LANES; lane++)
                heard[(index * hop - job->lead + sample + lane) * mics] -= own[lane];
        }
        UNROLL for (int i = 1; i < OVERLAP; i++) STORE(tails + (i - 1) * hop + sample, sums[i]);
    }
}
