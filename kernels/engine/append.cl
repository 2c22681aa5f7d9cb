// Adds each stream's new samples to its part of the ring. audio/store.py has the reference.
// A stream has `parts` groups.
#include "common.h"
#include "group.h"
#include "samples.h"

RECORDS

// This group's share of `count` samples that lie side by side.
INLINE void copy_share(Samples from, GLOBAL float *audio, size_t to, int count, int part, int parts) {
    int each = (count + parts - 1) / parts, first = SMALLER(part * each, count);
    count = SMALLER(each, count - first);
    if (from.are_shorts) {
        GLOBAL const ushort *source = (GLOBAL const ushort *)from.start + first;
        GLOBAL ushort *target = (GLOBAL ushort *)audio + to + first;
        IN_LANES IN_FLIGHT(8) EACH(index, count) target[index] = source[index];
    } else {
        IN_LANES IN_FLIGHT(8) EACH(index, count) audio[to + first + index] = from.start[first + index];
    }
}

// Samples of 16 bits stay so, whether they came as integers or as floats.
INLINE float faded(float value, float first, float gain) {
    float result = first + (value - first) * gain;
    return is_of_16_bits(value) && fabs(first) <= 1.0f ? to_16_bits(result) : result;
}

// The block's strides count samples. It `is_plain` if its rows lie as the ring's do.
KERNEL void append(IN(float) block, int block_has_shorts, int stream_stride, int row_stride, int channel_stride,
                   int is_plain, int are_shorts, int parts, IN(int) columns, int channels, int lead, int fade,
                   IN(float) rise, IN(Span) spans, OUT(float) audio) {
    int stream = GROUP / parts, part = GROUP % parts;
    Span span = spans[stream];
    if (!span.rows) return;
    size_t first = (size_t)span.first_sample * channels, to = first + (size_t)span.held * channels;
    if (span.held_at != span.first_sample) {
        Samples held = samples_at(audio, are_shorts, (size_t)span.held_at * channels);
        copy_share(held, audio, first, span.held * channels, part, parts);
    }

    size_t start = (size_t)stream * stream_stride + (size_t)span.block_row * row_stride;
    Samples from = samples_at(block, block_has_shorts, start), ring = samples_at(audio, are_shorts, first);
    int fading = SMALLER(LARGER(fade - span.age, 0), span.rows), leading = span.age ? 0 : lead;
    for (int row = part - leading; row < fading; row += parts) {
        EACH(channel, channels) {
            size_t column = (size_t)columns[channel] * channel_stride;
            float earliest = span.age ? load_sample(ring, channel) : load_sample(from, column);
            float value = earliest;
            if (row >= 0)
                value = faded(load_sample(from, (size_t)row * row_stride + column), earliest, rise[span.age + row]);
            store_sample(audio, are_shorts, to + (size_t)row * channels + channel, value);
        }
    }

    from = samples_at(block, block_has_shorts, start + (size_t)fading * row_stride);
    to += (size_t)fading * channels;
    int rows = span.rows - fading, each = (rows + parts - 1) / parts;
    if (is_plain) {
        copy_share(from, audio, to, rows * channels, part, parts);
        return;
    }
    int end = SMALLER((part + 1) * each, rows);
    for (int row = part * each + THREAD / SMALL_TEAM; row < end; row += THREADS / SMALL_TEAM) {
        EACH_IN_TEAM(channel, channels, SMALL_TEAM) {
            float value = load_sample(from, (size_t)row * row_stride + (size_t)columns[channel] * channel_stride);
            store_sample(audio, are_shorts, to + (size_t)row * channels + channel, value);
        }
    }
}
