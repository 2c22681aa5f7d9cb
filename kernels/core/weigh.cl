// Filters the background out across the microphones, weighs each bin by how far it has just risen, and whitens it.
// The background is the two strongest eigenvectors of the quiet bins' covariance, followed by power iteration. They
// also become the frame's last two snapshots, from which steady sources are tracked. A group takes a strip of bins.
#include "core.h"

// The planes of `history`.
enum {
    PAST_POWER, SMOOTH_POWER, LEAST_POWER, LEAST_POWER_BEFORE, HELD_POWER, HELD_S,
    QUIET_COUNT, QUIET_POWER, QUIET_ALONG_FIRST, QUIET_ALONG_SECOND
};

typedef struct { vec past, smooth, least, least_before, held, held_s; } Powers;

// Follows for how long a bin's unfiltered power has been more constant than that of any noise.
INLINE void follow_tone(Powers *powers, vec power, float leakage, float channels, IN(Sizes) sizes) {
    vec change = power - powers->held, allowed = TONE_WAVER * rsqrt(channels) * (power - leakage);
    powers->held_s = fabs(change) < allowed ? powers->held_s + sizes->hop_s : ZERO;
    powers->held = power;
}

// Follows a bin's smoothed power, and gives its floor: the least that it has been in this period and the last.
INLINE vec follow_floor(Powers *powers, vec power, int count, IN(Sizes) sizes) {
    float smoothing = LARGER(sizes->smoothing, 1.0f / LARGER(count, 1));
    vec before = powers->smooth;
    powers->smooth += (power - powers->smooth) * smoothing;
    if (count % sizes->floor_period == 0) {
        powers->least_before = count ? powers->least : SPREAD(1e37f);
        powers->least = powers->smooth;
    }
    // At first the smoothed power is the mean of a few snapshots, and the least of those would lie far too low.
    vec least = count * sizes->smoothing >= 1.0f ? powers->least : before;
    powers->least = SMALLER(least, powers->smooth);
    return count < 2 ? ZERO : SMALLER(powers->least, powers->least_before);
}

// The share of a bin's power that neither the noise nor the ringing of the recent past accounts for.
INLINE vec onset_share(vec power, vec past, vec noise_floor, float leakage, float channels) {
    float noise_margin = NOISE_MARGIN + NOISE_SWING * rsqrt(channels);
    vec expected = PAST_MARGIN * at_least(past - noise_floor, 0.0f) + noise_margin * noise_floor + leakage;
    return at_least(power - expected, 0.0f) / power;
}

// How far an eigenvector stands out from the rest of the background: beyond chance, and also in this frame.
INLINE vec steady_share(vec strength, vec strength_now, vec rest, vec quiet_count, float channels) {
    vec chance = rest * (1.0f + CHANCE_MARGIN * rsqrt(quiet_count + 1.0f));
    vec excess = at_least(SMALLER(strength, 2.0f * strength_now) - chance, 0.0f);
    return excess / (strength + (SMALLER(channels, 8.0f) - 1.0f) * rest + 1e-9f);
}

// The share of the sound along an eigenvector that is taken away, so that what is left is as strong as the rest.
INLINE vec removed_share(vec strength, vec rest) {
    return 1.0f - sqrt(at_most((rest + LOADING) / (strength + LOADING), 1.0f));
}

// The share of the sound along an eigenvector that is background: all of it, unless it is far louder than usual.
INLINE vec background_share(cvec along, vec usual_power) {
    vec loudness = at_most(power_of(along) / (LOUD_MARGIN * usual_power + 1e-30f), 1e6f);
    return 1.0f / (1.0f + loudness * loudness);
}

INLINE vec kept_weight(vec weight) { return weight > LEAST_WEIGHT ? weight : ZERO; }

KERNEL void weigh(IN(Sizes) sizes, IN(Step) step, IN(float) signs, IN(float) emphasis, IN(float) levels,
                  OUT(float) spectra, OUT(float) background, OUT(float) history, OUT(float) weights) {
    DECLARE_PARTIAL;
    int channels = sizes->channels, bins = sizes->bins, snapshots = sizes->audio_snapshots;
    int blocks = (channels + LANES - 1) / LANES, snapshot_size = sizes->band_bins * strip_size(sizes);
    float live = step->live_channels;

    float leakages[MOST_SNAPSHOTS];
    for (int snapshot = 0; snapshot < snapshots; snapshot++) {
        leakages[snapshot] = 0.0f;
        EACH(block, blocks) leakages[snapshot] += levels[snapshot * blocks + block] * (DYNAMIC_RANGE / live);
    }
    sum_over_group(leakages, snapshots, partial);

    EACH_COLUMN(column) {
        int band = GROUP / sizes->band_bins * COLUMNS + column, bin = GROUP % sizes->band_bins;
        int place = bin * sizes->bands + band;
        GLOBAL float *strip = spectra + spectrum_index(band, bin, 0, sizes);
        GLOBAL float *firsts = background + GROUP * 2 * channels * STRIP + column, *seconds = firsts + channels * STRIP;
        GLOBAL float *past = history + place;

        // The eigenvectors are made orthonormal as they are read: `overlap` times the first is taken from the second.
        vec norms[4] = {ZERO, ZERO, ZERO, ZERO};
        EACH_ROW(channel, channels) {
            cvec first = load_bin(firsts + channel * STRIP, COLUMNS);
            cvec second = load_bin(seconds + channel * STRIP, COLUMNS);
            cvec product = times_conjugate(second, first);
            norms[0] += power_of(first);
            norms[1] += power_of(second);
            norms[2] += product.re;
            norms[3] += product.im;
        }
        sum_over_rows(norms, 4, partial);
        vec first_scale = rsqrt(norms[0] + 1e-20f);
        cvec overlap = weighted(complex_of(norms[2], norms[3]), first_scale);
        vec second_scale = rsqrt(LARGER(norms[1] - power_of(overlap), 1e-4f * norms[1]) + 1e-20f);

        // Strengths are eigenvalues, scaled so that noise which no two microphones share has 1 along every direction.
        vec quiet_count = LOAD(past + QUIET_COUNT * bins);
        vec first_sum = LOAD(past + QUIET_ALONG_FIRST * bins), second_sum = LOAD(past + QUIET_ALONG_SECOND * bins);
        vec first_strength = (first_sum + FIRST_SNAPSHOTS) / (quiet_count + FIRST_SNAPSHOTS);
        vec second_strength = (second_sum + FIRST_SNAPSHOTS) / (quiet_count + FIRST_SNAPSHOTS);
        vec rest = at_least(live - first_strength - second_strength, 0.0f) / (live - 2.0f);
        rest = live > 2.0f ? rest : second_strength;
        vec first_most = removed_share(first_strength, rest), second_most = removed_share(second_strength, rest);
        vec quiet_power = LOAD(past + QUIET_POWER * bins), usual_power = quiet_power / (quiet_count + 1e-9f);

        Powers powers;
        powers.past = LOAD(past + PAST_POWER * bins);
        powers.smooth = LOAD(past + SMOOTH_POWER * bins);
        powers.least = LOAD(past + LEAST_POWER * bins);
        powers.least_before = LOAD(past + LEAST_POWER_BEFORE * bins);
        powers.held = LOAD(past + HELD_POWER * bins);
        powers.held_s = LOAD(past + HELD_S * bins);

        // For each snapshot: what is added along each eigenvector to cancel it, and what each learns from the snapshot.
        cvec first_part[MOST_SNAPSHOTS], second_part[MOST_SNAPSHOTS];
        cvec first_lesson[MOST_SNAPSHOTS], second_lesson[MOST_SNAPSHOTS], shared_lesson = complex_zero();
        vec bin_weights[MOST_SNAPSHOTS + 2], emphasised = LOAD(emphasis + place);
        vec first_now = ZERO, second_now = ZERO, new_count = ZERO, new_power = ZERO, first_new = ZERO,
            second_new = ZERO, audible = ZERO;
        for (int snapshot = 0; snapshot < snapshots; snapshot++) {
            vec total = ZERO;
            cvec along_first = complex_zero(), along_second = complex_zero();
            EACH_ROW(channel, channels) {
                cvec value = load_bin(strip + snapshot * snapshot_size + channel * STRIP, COLUMNS);
                PREFETCH(strip + (snapshot + 1) * snapshot_size + channel * STRIP);
                PREFETCH(strip + (snapshot + 1) * snapshot_size + channel * STRIP + COLUMNS);
                total += power_of(value);
                along_first = plus(along_first, times_conjugate(value, load_bin(firsts + channel * STRIP, COLUMNS)));
                along_second = plus(along_second, times_conjugate(value, load_bin(seconds + channel * STRIP, COLUMNS)));
            }
            vec sums[5] = {total, along_first.re, along_first.im, along_second.re, along_second.im};
            sum_over_rows(sums, 5, partial);
            cvec first = weighted(complex_of(sums[1], sums[2]), first_scale);
            cvec second = weighted(minus(complex_of(sums[3], sums[4]), times_conjugate(first, overlap)), second_scale);
            vec first_removed = first_most * background_share(first, first_strength * usual_power);
            vec second_removed = second_most * background_share(second, second_strength * usual_power);
            first_part[snapshot] = weighted(first, -first_removed);
            second_part[snapshot] = weighted(second, -second_removed);
            vec removed = first_removed * (2.0f - first_removed) * power_of(first) +
                          second_removed * (2.0f - second_removed) * power_of(second);
            vec power = LARGER(sums[0] - removed, 1e-5f * sums[0]) / live + 1e-30f;

            follow_tone(&powers, sums[0] / live, leakages[snapshot], live, sizes);
            vec noise_floor = follow_floor(&powers, power, step->frame * snapshots + snapshot, sizes);
            vec onset = onset_share(power, powers.past, noise_floor, leakages[snapshot], live);
            bin_weights[snapshot] = kept_weight(onset * emphasised);
            powers.past += (power - powers.past) * (1.0f - sizes->past_kept);

            vec scale = live / (sums[0] + 1e-30f);
            vec quiet = powers.smooth < QUIET_MARGIN * noise_floor && sums[0] > 0.0f ? SPREAD(1.0f) : ZERO;
            first_lesson[snapshot] = weighted(conjugated(first), quiet * scale);
            second_lesson[snapshot] = weighted(conjugated(second), quiet * scale);
            shared_lesson = turned_and_added(first, second_lesson[snapshot], shared_lesson);
            audible += sums[0] / live - leakages[snapshot];
            first_now += power_of(first) * scale / (float)snapshots;
            second_now += power_of(second) * scale / (float)snapshots;
            new_count += quiet;
            new_power += quiet * sums[0] / live;
            first_new += quiet * power_of(first) * scale;
            second_new += quiet * power_of(second) * scale;
        }
        // Speech is at its floor only now and then, and a machine for most of the time.
        vec steadiness =
            at_least(quiet_count / step->most_quiet_count - LEAST_STEADINESS, 0.0f) / (1.0f - LEAST_STEADINESS);
        steadiness = SMALLER(steadiness, new_count / (float)snapshots);
        vec steady_weight = audible > 0.0f ? STEADY_WEIGHT * steadiness * emphasised : ZERO;
        vec first_share = steady_share(first_strength, first_now, rest, quiet_count, live);
        vec second_share = steady_share(second_strength, second_now, rest, quiet_count, live);
        // A tone need not wait for the background to learn it: its last snapshot stands in for the first eigenvector.
        vec tone = powers.held_s > TONE_S && emphasised > 0.0f ? SPREAD(TONE_WEIGHT) : ZERO;
        bin_weights[snapshots] = tone > 0.0f ? tone : kept_weight(first_share * steady_weight);
        bin_weights[snapshots + 1] = kept_weight(second_share * steady_weight);

        // What has no weight is never used, so it is left as it is.
        int weighed = 0;
        for (int snapshot = 0; snapshot < snapshots + 2; snapshot++)
            weighed |= (ANY(bin_weights[snapshot] > 0.0f) ? 1 : 0) << snapshot;

        float kept = sizes->background_kept;
        EACH_ROW(channel, channels) {
            int at = channel * STRIP;
            cvec first_total = load_bin(firsts + at, COLUMNS), first = weighted(first_total, first_scale);
            cvec second_total = minus(load_bin(seconds + at, COLUMNS), times(first, overlap));
            cvec second = weighted(second_total, second_scale);
            first_total = weighted(first_total, SPREAD(kept));
            second_total = minus(weighted(second_total, SPREAD(kept)), times(first, shared_lesson));
            if (weighed >> snapshots & 1) {
                cvec last = load_bin(strip + (snapshots - 1) * snapshot_size + at, COLUMNS);
                cvec steady = complex_of(tone > 0.0f ? last.re : first.re, tone > 0.0f ? last.im : first.im);
                store_bin(strip + snapshots * snapshot_size + at, COLUMNS, whitened(steady));
            }
            for (int snapshot = 0; snapshot < snapshots; snapshot++) {
                cvec value = load_bin(strip + snapshot * snapshot_size + at, COLUMNS);
                first_total = turned_and_added(value, first_lesson[snapshot], first_total);
                second_total = turned_and_added(value, second_lesson[snapshot], second_total);
                if (!(weighed >> snapshot & 1)) continue;
                value = turned_and_added(second, second_part[snapshot],
                                         turned_and_added(first, first_part[snapshot], value));
                value = weighted(whitened(value), SPREAD(squared(signs[channel])));
                store_bin(strip + snapshot * snapshot_size + at, COLUMNS, value);
            }
            if (weighed >> (snapshots + 1) & 1)
                store_bin(strip + (snapshots + 1) * snapshot_size + at, COLUMNS, whitened(second));
            // Power iteration cannot start from zero, so two fixed vectors are always added, faintly.
            float seed = SEED * squared(signs[channel]);
            first_total.re += seed;
            second_total.re += channel % 2 ? -seed : seed;
            store_bin(firsts + at, COLUMNS, first_total);
            store_bin(seconds + at, COLUMNS, second_total);
        }

        if (ROW == 0) {
            for (int snapshot = 0; snapshot < snapshots + 2; snapshot++)
                STORE(weights + snapshot * bins + place, bin_weights[snapshot]);
            STORE(past + PAST_POWER * bins, powers.past);
            STORE(past + SMOOTH_POWER * bins, powers.smooth);
            STORE(past + LEAST_POWER * bins, powers.least);
            STORE(past + LEAST_POWER_BEFORE * bins, powers.least_before);
            STORE(past + HELD_POWER * bins, powers.held);
            STORE(past + HELD_S * bins, powers.held_s);
            STORE(past + QUIET_COUNT * bins, kept * quiet_count + new_count);
            STORE(past + QUIET_POWER * bins, kept * quiet_power + new_power);
            STORE(past + QUIET_ALONG_FIRST * bins, kept * first_sum + first_new);
            STORE(past + QUIET_ALONG_SECOND * bins, kept * second_sum + second_new);
        }
    }
}
