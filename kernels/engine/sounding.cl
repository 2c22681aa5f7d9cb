// For each stream, how many of its new rows there are from the first one on that has a sample above `silent`.
// audio/store.py has the reference.
#include "common.h"
#include "group.h"

RECORDS

KERNEL void sounding(float silent, int channels, IN(Span) spans, IN(float) audio, OUT(int) counts) {
    DECLARE_PARTIAL;
    Span span = spans[GROUP];
    audio += (size_t)(span.first_sample + span.held) * channels;
    int most = 0, count = span.rows * channels;
    IN_LANES EACH(index, count) most = LARGER(most, fabs(audio[index]) > silent ? count - index : 0);
    float label = 0.0f;
    most = highest_of_group(most, &label, partial);
    if (THREAD == 0) counts[GROUP] = (most + channels - 1) / channels;
}
