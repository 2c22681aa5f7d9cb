// At the end of a recording: makes what a stream holds into one frame, which is padded with each channel's mean.
// audio/store.py has the reference. A group takes a stream, whose `block_row` counts the rows that come first.
#include "common.h"
#include "samples.h"

RECORDS

// `falling` has the gains of the last `fade` samples. Samples of 16 bits stay so, however they came.
KERNEL void pad(int are_shorts, int channels, int span, int fade, IN(float) falling, IN(Span) spans, OUT(float) audio) {
    SHARED float means[CHANNEL_ROOM];
    SHARED int have_steps[CHANNEL_ROOM];
    Span own = spans[GROUP];
    if (!own.frames) return;
    Samples held = samples_at(audio, are_shorts, (size_t)own.held_at * channels);
    EACH(channel, channels) {
        float mean = 0.0f;
        int has_steps = 1;
        IN_FLIGHT(8) for (int row = 0; row < own.held; row++) {
            float value = load_sample(held, (size_t)row * channels + channel);
            mean += value / own.held;
            has_steps &= is_of_16_bits(value);
        }
        means[channel] = fabs(mean) < 1e38f ? mean : 0.0f;
        have_steps[channel] = has_steps;
    }
    BARRIER;
    EACH(index, span * channels) {
        int row = index / channels - own.block_row, channel = index % channels, to_go = own.held - row;
        float mean = means[channel], value = row < 0 || to_go < 1 ? mean : load_sample(held, row * channels + channel);
        if (to_go > 0 && to_go <= fade) value = mean + (value - mean) * falling[fade - to_go];
        value = have_steps[channel] ? to_16_bits(value) : value;
        store_sample(audio, are_shorts, (size_t)own.first_sample * channels + index, value);
    }
}
