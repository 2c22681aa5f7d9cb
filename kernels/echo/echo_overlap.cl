// Adds up the four windows that overlap in each hop. A group takes one microphone of one stream.
#include "common.h"

RECORDS

KERNEL void echo_overlap(int all_hops, int mics, int hop, IN(Job) jobs, IN(float) spectra, OUT(float) tails,
                         OUT(float) echoes) {
    Job job = jobs[GROUP / mics];
    size_t first = (size_t)(GROUP % mics) * all_hops + job.first_hop;
    GLOBAL float *tail = tails + ((size_t)job.stream * mics + GROUP % mics) * 3 * hop;
    EACH_VEC(sample, hop) {
        vec sums[3];
        UNROLL for (int i = 0; i < 3; i++) sums[i] = job.is_fresh ? SPREAD(0.0f) : LOAD(tail + i * hop + sample);
        for (size_t row = first; row < first + job.hops; row++) {
            GLOBAL const float *own = spectra + row * 4 * hop + sample;
            STORE(echoes + row * hop + sample, sums[0] + LOAD(own));
            sums[0] = sums[1] + LOAD(own + hop);
            sums[1] = sums[2] + LOAD(own + 2 * hop);
            sums[2] = LOAD(own + 3 * hop);
        }
        UNROLL for (int i = 0; i < 3; i++) STORE(tail + i * hop + sample, sums[i]);
    }
}
