// A group copies one channel from the ring to a row of `rows`. The last keeps a probe for the check of the reference.
#include "echo.h"
#include "samples.h"

INLINE float sample_of(GLOBAL const float *channel, int row, int stride, Job job) {
    row = LARGER(row, job.lead);
    float value = channel[(size_t)(job.first_row + SMALLER(row, job.rows - 1)) * stride];
    return VALID_OR_ZERO(value);
}

// Each value is the sum of all channels over some rows.
INLINE void keep_probe(GLOBAL float *probe, GLOBAL const float *ring, int channels, Job job, IN(Sizes) sizes) {
    int each = sizes->probe_rows;
    EACH(index, job.hops * sizes->hop / each) {
        float sum = 0.0f;
        for (int row = index * each; row < (index + 1) * each; row++)
            for (int channel = 0; channel < channels; channel++) sum += sample_of(ring + channel, row, channels, job);
        probe[job.probed * sizes->hop / each + index] = sum;
    }
}

KERNEL void echo_collect(IN(Sizes) sizes, IN(Job) job, IN(float) heard, IN(float) played, OUT(float) rows,
                         OUT(float) probes) {
    Job own = *job;
    int mics = sizes->mics, references = sizes->references;
    if (!own.hops) return;
    if (GROUP == mics + references) {
        if (own.probed >= 0) keep_probe(probes, heard, mics, own, sizes);
        if (own.probed >= 0) keep_probe(probes + sizes->probe_length, played, references, own, sizes);
        return;
    }
    GLOBAL const float *channel = GROUP < mics ? heard + GROUP : played + GROUP - mics;
    int stride = GROUP < mics ? mics : references, count = (own.hops + OVERLAP - 1) * sizes->hop;
    rows += GROUP * (PERIOD + OVERLAP - 1) * sizes->hop;
    IN_LANES IN_FLIGHT(4) EACH(row, count) rows[row] = sample_of(channel, row, stride, own);
}
