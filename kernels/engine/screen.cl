// Screens a stream's new frames for faults, so that the host need look only at those that may have one.
// checks/screening.py has the reference, and the checks' own modules say what each fault is. A group takes a stream.
#include "common.h"
#include "scalar.h"
#include "group.h"
#include "samples.h"

RECORDS

// A frame, or every so many of its rows.
typedef struct { Samples samples; int rows, channels; size_t stride; } Rows;

INLINE Rows every(Rows all, int step) {
    Rows some = {all.samples, (all.rows + step - 1) / step, all.channels, all.stride * step};
    return some;
}

INLINE float sample_of(Rows frame, int row, int channel) {
    return load_sample(frame.samples, row * frame.stride + channel);
}

INLINE float valid_sample(Rows frame, int row, int channel) {
    float value = sample_of(frame, row, channel);
    return VALID_OR_ZERO(value);
}

INLINE int has_few_values(Rows frame, int channel) {
    float seen[FEW_VALUES];
    int count = 0;
    for (int row = 0; row < frame.rows; row++) {
        float value = valid_sample(frame, row, channel);
        int at = 0;
        while (at < count && seen[at] != value) at++;
        if (at == FEW_VALUES) return 0;
        seen[at] = value;
        count += at == count;
    }
    return 1;
}

// Whether many samples lie at that value, and some of them side by side. A rail is never at zero: that is a gap.
INLINE int is_a_rail(Rows frame, int channel, float rail, int count) {
    if (count <= LARGER(CLIPPED_SHARE * frame.rows, 4.0f) || fabs(rail) <= LOWEST_RAIL) return 0;
    for (int row = 1; row < frame.rows; row++)
        if (valid_sample(frame, row - 1, channel) == rail && valid_sample(frame, row, channel) == rail) return 1;
    return 0;
}

// The sums are taken about the first samples, so that a DC offset does not drown them.
INLINE void measure_channel(GLOBAL Statistics *statistics, Rows frame, int channel, int neighbour) {
    float first = valid_sample(frame, 0, channel), neighbours_first = valid_sample(frame, 0, neighbour);
    float low = first, high = first, sum = 0.0f, squares = 0.0f, moment = 0.0f, neighbours_sum = 0.0f, product = 0.0f;
    int at_low = 0, at_high = 0;
    IN_FLIGHT(8) for (int row = 0; row < frame.rows; row++) {
        float value = valid_sample(frame, row, channel), own = value - first;
        float other = valid_sample(frame, row, neighbour) - neighbours_first;
        at_low = value < low ? 1 : at_low + (value == low);
        at_high = value > high ? 1 : at_high + (value == high);
        low = SMALLER(value, low);
        high = LARGER(value, high);
        sum += own;
        squares += own * own;
        moment += own * row;
        neighbours_sum += other;
        product += own * other;
    }
    statistics->low = low;
    statistics->high = high;
    statistics->moment = moment;
    statistics->energy = squares - sum * sum / frame.rows;
    statistics->product = product - sum * neighbours_sum / frame.rows;
    statistics->is_clipped = is_a_rail(frame, channel, low, at_low) || is_a_rail(frame, channel, high, at_high);
    statistics->has_few_values = has_few_values(every(frame, 4), channel);
}

INLINE int in_any_thread(int holds, LOCAL float *partial) { return any_in_team(holds, THREADS, partial); }

// Whether in some blocks one channel's fastest changes are far larger than any other's.
INLINE int may_have_static(Rows frame, LOCAL float *peaks, LOCAL float *partial) {
    int channels = frame.channels, blocks = SMALLER(frame.rows - 2, STATIC_VALUES / channels) / STATIC_BLOCK;
    EACH(index, blocks * channels) {
        int row = index / channels * STATIC_BLOCK, channel = index % channels;
        float peak = 0.0f, value = sample_of(frame, row + 1, channel), step = value - sample_of(frame, row, channel);
        for (int i = 2; i < STATIC_BLOCK + 2; i++) {
            float next = sample_of(frame, row + i, channel), bend = fabs(next - value - step);
            peak = LARGER(bend, peak);
            step = next - value;
            value = next;
        }
        peaks[index] = peak;
    }
    BARRIER;
    float count = 0.0f;
    EACH(block, LARGER(blocks - 2, 0)) {
        LOCAL const float *own = peaks + (block + 1) * channels;
        float highest = 0.0f, second = 0.0f, alone = 0.0f;
        for (int channel = 0; channel < channels; channel++) {
            float sides = LARGER(own[channel - channels], own[channel + channels]);
            float around = LARGER(sides, own[channel]);
            second = LARGER(second, SMALLER(highest, around));
            highest = LARGER(highest, around);
            alone = LARGER(alone, own[channel]);
        }
        count += second > 0.0f && alone > NOISIER * second;
    }
    sum_over_group(&count, 1, partial);
    return count >= STATIC_BLOCKS;
}

INLINE int is_all_zeros(Rows frame, int row) {
    int channel = 0;
    while (channel < frame.channels && sample_of(frame, row, channel) == 0.0f) channel++;
    return channel == frame.channels;
}

// Follows the first channel's level and its share of zeros, by which a gap is told from a noise gate.
INLINE int may_have_a_gap(Screened *screened, Rows frame, float kept, LOCAL float *partial) {
    Rows glance = every(frame, SHORTEST_GAP), candidates = every(frame, SHORTEST_GAP / 2);
    float sums[2] = {0.0f, 0.0f};
    EACH(row, glance.rows) {
        float value = valid_sample(glance, row, 0);
        sums[0] += value == 0.0f;
        sums[1] += value * value;
    }
    sum_over_group(sums, 2, partial);
    screened->level = LARGER(screened->level * kept, sqrt(sums[1] / glance.rows));
    screened->zeros = screened->zeros * kept + sums[0] / glance.rows;
    screened->frames = screened->frames * kept + 1.0f;
    int found = 0, is_suspect = sums[0] > 0.0f && screened->zeros < GATED_SHARE * screened->frames;
    EACH(row, is_suspect ? candidates.rows - 1 : 0)
        found |= is_all_zeros(candidates, row) && is_all_zeros(candidates, row + 1);
    return in_any_thread(found && !has_few_values(frame, 0), partial);
}

// Samples wrap at the converter's rail, so a hiss that is fainter than recent sound is passed over.
INLINE int may_wrap(Screened *screened, Rows frame, int channel, float kept, LOCAL float *partial) {
    float size = 0.0f, label = 0.0f, steps = 0.0f;
    EACH(row, frame.rows) size = LARGER(fabs(valid_sample(frame, row, channel)), size);
    size = highest_of_group(size, &label, partial);
    screened->peak = LARGER(screened->peak * kept, size);
    EACH(row, 2.0f * size > WRAP * screened->peak ? frame.rows - 1 : 0) {
        float step = valid_sample(frame, row + 1, channel) - valid_sample(frame, row, channel);
        steps += fabs(step) > WRAP * screened->peak;
    }
    sum_over_group(&steps, 1, partial);
    return steps >= WRAPS;
}

INLINE int moves(Rows frame, LOCAL float *partial) {
    Rows some = every(frame, SILENCE_STRIDE);
    int found = 0;
    for (int row = some.rows - 1 - THREAD; row > 0 && !found; row -= THREADS)
        for (int channel = 0; channel < frame.channels; channel++)
            found |= sample_of(some, row, channel) != sample_of(some, 0, channel);
    return in_any_thread(found, partial);
}

INLINE void follow_silence(Screened *screened, int has_sound, int bit, float frame_s) {
    float silent_s = (screened->silent_frames + screened->has_sounded) * frame_s;
    int is_silent = !has_sound && silent_s > (screened->has_sounded ? LATER_SILENCE_S : SILENCE_S);
    screened->sounds |= has_sound && (screened->is_silent || !screened->has_sounded) ? bit : 0;
    screened->falls_silent |= is_silent && !screened->is_silent ? bit : 0;
    screened->silent_frames = has_sound ? 0 : screened->silent_frames + !is_silent;
    screened->has_sounded |= has_sound;
    screened->is_silent = is_silent;
}

KERNEL void screen(int are_shorts, int channels, int span, int step, int lead, float frame_s, float kept,
                   IN(Span) spans, IN(float) audio, IN(int) neighbours, OUT(Screened) screened, OUT(float) gap_levels,
                   OUT(Statistics) statistics) {
    DECLARE_PARTIAL;
    SHARED float peaks[STATIC_VALUES / STATIC_BLOCK];
    Span own_span = spans[GROUP];
    Screened own = screened[GROUP];
    own.gaps = own.wraps = own.falls_silent = own.sounds = own.has_static = 0;
    for (int index = 0; index < own_span.frames; index++) {
        int number = own_span.first_frame + index, bit = 1 << index;
        size_t first = own_span.first_sample + (size_t)index * step;
        Rows frame = {samples_at(audio, are_shorts, first * channels), span, channels, (size_t)channels};
        if (number % INSPECT_EVERY == 0) {
            int padding = number ? 0 : lead;
            Rows heard =
                {samples_at(audio, are_shorts, (first + padding) * channels), span - padding, channels, frame.stride};
            heard = every(heard, LARGER(heard.rows / SAMPLES_LOOKED_AT, 1));
            EACH(channel, channels)
                measure_channel(statistics + GROUP * channels + channel, heard, channel, neighbours[channel]);
            own.has_static = may_have_static(frame, peaks, partial);
        }
        follow_silence(&own, moves(frame, partial), bit, frame_s);
        own.gaps |= may_have_a_gap(&own, frame, kept, partial) ? bit : 0;
        if (THREAD == 0) gap_levels[GROUP * INSPECT_EVERY + index] = own.level;
        if (number % GLANCE_EVERY) continue;
        own.wraps |= may_wrap(&own, frame, number / GLANCE_EVERY % channels, kept, partial) ? bit : 0;
    }
    own.flagged = own.gaps | own.wraps | own.falls_silent | own.sounds;
    BARRIER;
    if (THREAD == 0) screened[GROUP] = own;
}
