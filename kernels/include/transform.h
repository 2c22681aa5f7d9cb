// Window and real FFT of audio, some neighbouring channels of one snapshot at a time. A channel's samples lie `stride`
// apart.
#include "real_fft.h"
#include "samples.h"

// The complex value number `index`, which is two samples.
INLINE cvec windowed(Samples samples, GLOBAL const float *window, size_t index, vec offset, size_t stride) {
    size_t even = 2 * index * stride;
    PREFETCH(samples_at(samples.start, samples.are_shorts, even + 8 * stride).start);
    PREFETCH(samples_at(samples.start, samples.are_shorts, even + 9 * stride).start);
    float2 gains = ((GLOBAL const float2 *)window)[index];
    vec first = load_samples(samples, even) - offset, second = load_samples(samples, even + stride) - offset;
    return complex_of(first * gains.x, second * gains.y);
}

// A GPU's neighbouring threads take neighbouring channels. Those beyond the `channels` that there are repeat the last.
INLINE void window_and_begin(Transform fft, Samples all, GLOBAL const float *window, int stride, int channels) {
    size_t quarter = fft.points / 4;
    IN_FLIGHT(4) EACH(task, fft.count * fft.points / 4) {
        int channel = task % fft.count, i = task / fft.count;
        Samples samples = samples_at(all.start, all.are_shorts, LANES > 1 ? 0 : SMALLER(channel, channels - 1));
        // Taking off the first sample makes a constant channel exactly zero, and keeps a DC offset out of the rounding.
        vec offset = load_samples(samples, 0);
        cvec first = windowed(samples, window, i, offset, stride);
        cvec second = windowed(samples, window, i + 2 * quarter, offset, stride);
        cvec third = windowed(samples, window, i + quarter, offset, stride);
        cvec fourth = windowed(samples, window, i + 3 * quarter, offset, stride);
        butterfly(fft, channel * fft.points + reverse_bits(i, fft.bits), first, second, third, fourth);
    }
}

INLINE void transform_samples(Transform fft, Samples samples, GLOBAL const float *window, int stride, int channels) {
    BARRIER;
    // Each kind of sample gets a loop of its own, with no branch in it.
    if (samples.are_shorts) window_and_begin(fft, samples_at(samples.start, 1, 0), window, stride, channels);
    else window_and_begin(fft, samples_at(samples.start, 0, 0), window, stride, channels);
    finish_transform(fft);
}

// A bin of the spectrum and its mirror image, times `gain`, in the transform that begins at `first`. The even samples'
// transform is parted from the odd ones', and the two are joined.
INLINE void untangled(cvec *own_and_mirror, Transform fft, int first, int bin, vec gain) {
    SCRATCH const Stored *values = fft.values + PLACE(first);
    int mirror = (fft.points - bin) & (fft.points - 1);
    vec half_gain = 0.5f * gain;
    cvec up = weighted(get_at(values + PLACE(bin)), half_gain);
    cvec down = weighted(get_at(values + PLACE(mirror)), half_gain);
    own_and_mirror[0] = complex_of(up.re + down.re, up.im - down.im);
    own_and_mirror[1] = complex_of(up.im + down.im, down.re - up.re);
    join_two(own_and_mirror, 1, twiddle(fft, bin));
    own_and_mirror[1] = conjugated(own_and_mirror[1]);
}

// The one transform becomes the spectrum, in place, until the first `bins` are done.
INLINE void untangle(Transform fft, int bins, vec gain) {
    EACH(bin, SMALLER(bins, fft.points / 2 + 1)) {
        cvec both[2];
        untangled(both, fft, 0, bin, gain);
        put(fft, (fft.points - bin) & (fft.points - 1), both[1]);
        put(fft, bin, both[0]);
    }
    BARRIER;
}

// Row i becomes transform i's real parts, or else its imaginary ones, in a vec of bins: `first`, and every `stride`th.
INLINE void turn_to_rows(Transform fft, Index first, Index stride, int is_imaginary, vec *rows) {
    UNROLL for (int i = 0; i < LANES; i++) {
        cvec value = get(fft, first + i * stride);
        rows[i] = is_imaginary ? value.im : value.re;
    }
    transpose(rows);
}
