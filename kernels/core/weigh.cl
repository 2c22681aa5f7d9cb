// Weighs each bin and whitens it. core/stages/weigh.py has the equations. A group takes a strip of bins.
#include "core.h"
#include "background.h"

// What is remembered of a vec of bins.
typedef struct { vec past, smooth, least, least_before, held, held_s; QuietSums quiet; } History;

// What the pass over the channels is to do with each snapshot, for each eigenvector.
typedef struct {
    vec removed[MOST_SNAPSHOTS][2];
    vec first_strength, prior;           // what this frame's first component counts for, and the learnt one
    cvec cancelling[MOST_SNAPSHOTS][2];  // times the eigenvector, is added to the snapshot
    cvec lessons[MOST_SNAPSHOTS][2];     // times the snapshot, is added to the eigenvector
    cvec courses[MOST_SNAPSHOTS][2];     // times the snapshot, is added to the steady component
    cvec shared_lesson;                  // what the second eigenvector would learn of the first
    vec weights[MOST_SNAPSHOTS + 2];
} Mixing;

INLINE History load_history(GLOBAL const float *planes, int bins) {
    History history;
    history.past = LOAD(planes + PAST_POWER * bins);
    history.smooth = LOAD(planes + SMOOTH_POWER * bins);
    history.least = LOAD(planes + LEAST_POWER * bins);
    history.least_before = LOAD(planes + LEAST_POWER_BEFORE * bins);
    history.held = LOAD(planes + HELD_POWER * bins);
    history.held_s = LOAD(planes + HELD_S * bins);
    history.quiet.count = LOAD(planes + QUIET_COUNT * bins);
    history.quiet.power = LOAD(planes + QUIET_POWER * bins);
    EACH_COMPONENT(k) history.quiet.along[k] = LOAD(planes + (QUIET_ALONG_FIRST + k) * bins);
    return history;
}

// The quiet sums fade, and this frame's are added.
INLINE void store_history(GLOBAL float *planes, int bins, const History *history, QuietSums added, float kept) {
    STORE(planes + PAST_POWER * bins, history->past);
    STORE(planes + SMOOTH_POWER * bins, history->smooth);
    STORE(planes + LEAST_POWER * bins, history->least);
    STORE(planes + LEAST_POWER_BEFORE * bins, history->least_before);
    STORE(planes + HELD_POWER * bins, history->held);
    STORE(planes + HELD_S * bins, history->held_s);
    STORE(planes + QUIET_COUNT * bins, kept * history->quiet.count + added.count);
    STORE(planes + QUIET_POWER * bins, kept * history->quiet.power + added.power);
    EACH_COMPONENT(k) STORE(planes + (QUIET_ALONG_FIRST + k) * bins, kept * history->quiet.along[k] + added.along[k]);
}

// Follows for how long a bin's unfiltered power has been more constant than that of any noise.
INLINE void follow_tone(History *history, vec power, float leakage, float channels, IN(Sizes) sizes) {
    vec change = power - history->held, allowed = TONE_WAVER * rsqrt(channels) * (power - leakage);
    history->held_s = fabs(change) < allowed ? history->held_s + sizes->hop_s : ZERO;
    history->held = power;
}

// Follows a bin's smoothed power, and gives its floor: the least that it has been in this period and the last.
INLINE vec follow_floor(History *history, vec power, int count, IN(Sizes) sizes) {
    float smoothing = LARGER(sizes->smoothing, 1.0f / LARGER(count, 1));
    vec before = history->smooth;
    history->smooth += (power - history->smooth) * smoothing;
    if (count % sizes->floor_period == 0) {
        history->least_before = count ? history->least : SPREAD(1e37f);
        history->least = history->smooth;
    }
    // At first the smoothed power is the mean of a few snapshots, and the least of those would lie far too low.
    vec least = count * sizes->smoothing >= 1.0f ? history->least : before;
    history->least = SMALLER(least, history->smooth);
    return count < 2 ? ZERO : SMALLER(history->least, history->least_before);
}

// The share of a bin's power that neither the noise nor the ringing of the recent past accounts for.
INLINE vec onset_share(vec power, vec past, vec noise_floor, float leakage, float channels) {
    float noise_margin = NOISE_MARGIN + NOISE_SWING * rsqrt(channels);
    vec expected = PAST_MARGIN * at_least(past - noise_floor, 0.0f) + noise_margin * noise_floor + leakage;
    return at_least(power - expected, 0.0f) / power;
}

INLINE vec kept_weight(vec weight) { return weight > LEAST_WEIGHT ? weight : ZERO; }

// Takes the background out of each snapshot's power, weighs the onsets, and learns from what is quiet.
INLINE QuietSums weigh_onsets(Mixing *mixing, History *history, const Projection *projections, Strengths strengths,
                              const float *leakages, IN(Step) step, IN(Sizes) sizes) {
    float live = step->live_channels;
    vec usual_power = history->quiet.power / (history->quiet.count + 1e-9f);
    QuietSums sums = {ZERO, ZERO, {ZERO, ZERO}};
    mixing->shared_lesson = complex_zero();
    for (int snapshot = 0; snapshot < sizes->audio_snapshots; snapshot++) {
        Projection own = projections[snapshot];
        vec left = own.power;
        EACH_COMPONENT(k) {
            vec removed = removed_share(own.along[k], strengths.of[k], strengths.rest, usual_power);
            mixing->removed[snapshot][k] = removed;
            left -= removed * (2.0f - removed) * power_of(own.along[k]);
        }
        vec power = LARGER(left, 1e-5f * own.power) / live + 1e-30f;

        follow_tone(history, own.power / live, leakages[snapshot], live, sizes);
        vec noise_floor = follow_floor(history, power, step->frame * sizes->audio_snapshots + snapshot, sizes);
        mixing->weights[snapshot] = onset_share(power, history->past, noise_floor, leakages[snapshot], live);
        history->past += (power - history->past) * (1.0f - sizes->past_kept);

        vec quiet = history->smooth < QUIET_MARGIN * noise_floor && own.power > 0.0f ? SPREAD(1.0f) : ZERO;
        vec scale = quiet * live / (own.power + 1e-30f);
        sums.count += quiet;
        sums.power += quiet * own.power / live;
        EACH_COMPONENT(k) {
            mixing->lessons[snapshot][k] = weighted(conjugated(own.along[k]), scale);
            sums.along[k] += scale * power_of(own.along[k]);
        }
        mixing->shared_lesson = turned_and_added(own.along[0], mixing->lessons[snapshot][1], mixing->shared_lesson);
    }
    return sums;
}

// The courses in time of this frame's two steady components. The second is made uncorrelated with the first, so that
// one source never fills both, however it has moved. `now` becomes their strengths.
INLINE void find_courses(Mixing *mixing, const Projection *projections, vec *now, int snapshots, float live) {
    cvec product = complex_zero();
    now[0] = now[1] = ZERO;
    for (int snapshot = 0; snapshot < snapshots; snapshot++) {
        Projection own = projections[snapshot];
        vec scale = live / (own.power + 1e-30f) / (float)snapshots;
        now[0] += scale * power_of(own.along[0]);
        product = plus(product, weighted(times_conjugate(own.along[1], own.along[0]), scale));
    }
    cvec slope = weighted(product, 1.0f / (now[0] + 1e-9f));
    for (int snapshot = 0; snapshot < snapshots; snapshot++) {
        Projection own = projections[snapshot];
        vec scale = live / (own.power + 1e-30f) / (float)snapshots;
        cvec second = minus(own.along[1], times(slope, own.along[0]));
        now[1] += scale * power_of(second);
        mixing->cancelling[snapshot][0] = weighted(own.along[0], -mixing->removed[snapshot][0]);
        mixing->cancelling[snapshot][1] = weighted(second, -mixing->removed[snapshot][1]);
        mixing->courses[snapshot][0] = weighted(conjugated(own.along[0]), scale);
        mixing->courses[snapshot][1] = weighted(conjugated(second), scale);
    }
    mixing->first_strength = now[0];
    vec outside = at_least(live - now[0], 0.0f) / (now[0] + 1e-3f);
    mixing->prior = PRIOR_SNAPSHOTS / snapshots * outside * outside * now[0] + 1e-3f;
}

// Weighs each steady component by how far it stands out from the rest: beyond chance, and also in this frame.
INLINE void weigh_steady(Mixing *mixing, const History *history, const Projection *projections, Strengths strengths,
                         vec quiet_now, const float *leakages, IN(Step) step, IN(Sizes) sizes) {
    int snapshots = sizes->audio_snapshots;
    float live = step->live_channels;
    vec now[2], audible = ZERO;
    find_courses(mixing, projections, now, snapshots, live);
    for (int snapshot = 0; snapshot < snapshots; snapshot++)
        audible += projections[snapshot].power / live - leakages[snapshot];

    // Speech is at its floor only now and then, and a machine for most of the time.
    vec lately = history->quiet.count / step->most_quiet_count;
    vec steadiness = at_least(lately - LEAST_STEADINESS, 0.0f) / (1.0f - LEAST_STEADINESS);
    steadiness = audible > 0.0f ? SMALLER(steadiness, quiet_now / (float)snapshots) : ZERO;

    vec chance = strengths.rest * (1.0f + CHANCE_MARGIN * rsqrt(history->quiet.count + 1.0f));
    vec others = SMALLER(live - 1.0f, NOISE_DIRECTIONS) * strengths.rest;
    EACH_COMPONENT(k) {
        vec expected = chance + k * ECHO_SHARE * strengths.of[0];
        vec excess = at_least(SMALLER(strengths.of[k], PRESENT_TIMES * now[k]) - expected, 0.0f);
        mixing->weights[snapshots + k] = STEADY_WEIGHT * steadiness * excess / (strengths.of[k] + others + 1e-9f);
    }
    // A tone need not wait for the background to learn it.
    mixing->weights[snapshots] = history->held_s > TONE_S ? SPREAD(TONE_WEIGHT) : mixing->weights[snapshots];
}

// For one channel: writes its filtered snapshots and its steady components, whitened, and learns the background.
// `weighed` has a bit for each snapshot with any weight. The others are never used, so they are left as they are.
INLINE void mix_channel(GLOBAL const float *values, GLOBAL int *phases, const Basis *basis, const Mixing *mixing,
                        int weighed, int channel, float is_live, IN(Sizes) sizes) {
    int snapshots = sizes->audio_snapshots, snapshot_size = sizes->band_bins * strip_size(sizes), at = channel * STRIP;
    int phases_apart = sizes->band_bins * phases_size(sizes);
    phases += channel * COLUMNS;
    cvec learnt[2], unit[2], steady[2] = {complex_zero(), complex_zero()};
    // The next group's eigenvectors follow these.
    UNROLL for (int part = 0; part < 4; part++)
        PREFETCH(basis->stored[part / 2] + 2 * sizes->channels * STRIP + at + part % 2 * COLUMNS);
    learnt[0] = load_bin(basis->stored[0] + at, COLUMNS);
    unit[0] = weighted(learnt[0], basis->scale[0]);
    learnt[1] = minus(load_bin(basis->stored[1] + at, COLUMNS), times(unit[0], basis->overlap));
    unit[1] = weighted(learnt[1], basis->scale[1]);
    EACH_COMPONENT(k) learnt[k] = weighted(learnt[k], SPREAD(sizes->background_kept));
    learnt[1] = minus(learnt[1], times(unit[0], mixing->shared_lesson));

    for (int snapshot = 0; snapshot < snapshots; snapshot++) {
        cvec value = load_bin(values + snapshot * snapshot_size + at, COLUMNS);
        EACH_COMPONENT(k) learnt[k] = turned_and_added(value, mixing->lessons[snapshot][k], learnt[k]);
        if (weighed) EACH_COMPONENT(k) steady[k] = turned_and_added(value, mixing->courses[snapshot][k], steady[k]);
    }
    // A loud machine that moves has left its learnt eigenvector, so the filter leans on this frame's.
    vec prior = mixing->prior;
    unit[0] = weighted(plus(steady[0], weighted(unit[0], prior)), 1.0f / (mixing->first_strength + prior));
    for (int snapshot = 0; snapshot < snapshots; snapshot++) {
        if (!(weighed >> snapshot & 1)) continue;
        cvec value = load_bin(values + snapshot * snapshot_size + at, COLUMNS);
        EACH_COMPONENT(k) value = turned_and_added(unit[k], mixing->cancelling[snapshot][k], value);
        PREFETCH(phases + snapshot * phases_apart + 2 * COLUMNS);
        store_phase(phases + snapshot * phases_apart, value, is_live);
    }

    // Power iteration cannot start from zero, so two fixed vectors are always added, faintly.
    learnt[0].re += SEED * is_live;
    learnt[1].re += (channel % 2 ? -SEED : SEED) * is_live;
    EACH_COMPONENT(k) {
        store_bin(basis->stored[k] + at, COLUMNS, learnt[k]);
        if (weighed >> (snapshots + k) & 1) store_phase(phases + (snapshots + k) * phases_apart, steady[k], 1.0f);
    }
}

// The power in each snapshot below which a bin holds only the window's leakage.
INLINE void find_leakages(float *leakages, GLOBAL const float *levels, float live, IN(Sizes) sizes,
                          LOCAL float *partial) {
    int blocks = (sizes->inputs + LANES - 1) / LANES;
    for (int snapshot = 0; snapshot < sizes->audio_snapshots; snapshot++) {
        leakages[snapshot] = 0.0f;
        EACH(block, blocks) leakages[snapshot] += levels[snapshot * blocks + block] * (DYNAMIC_RANGE / live);
    }
    sum_over_group(leakages, sizes->audio_snapshots, partial);
}

KERNEL void weigh(IN(Sizes) sizes, IN(Step) step, IN(float) signs, IN(float) emphasis, IN(float) levels,
                  IN(float) spectra, OUT(float) background, OUT(float) history, OUT(float) weights, OUT(int) phases) {
    DECLARE_PARTIAL;
    int channels = sizes->channels, snapshot_size = sizes->band_bins * strip_size(sizes);
    float leakages[MOST_SNAPSHOTS];
    find_leakages(leakages, levels, step->live_channels, sizes, partial);

    EACH_COLUMN(column) {
        int band = GROUP / sizes->band_bins * COLUMNS + column, bin = GROUP % sizes->band_bins;
        int place = bin * sizes->bands + band;
        GLOBAL const float *strip = spectra + spectrum_index(band, bin, 0, sizes);
        History remembered = load_history(history + place, sizes->bins);
        Basis basis = basis_of(background + GROUP * 2 * channels * STRIP + column, channels, partial);
        Strengths strengths = strengths_of(remembered.quiet, step->live_channels);
        Projection projections[MOST_SNAPSHOTS];
        for (int snapshot = 0; snapshot < sizes->audio_snapshots; snapshot++)
            projections[snapshot] =
                projected(strip + snapshot * snapshot_size, snapshot_size, &basis, channels, partial);
        // Among the barriers of the loop above, Intel's OpenCL for AVX2 would miscompile this.
        for (int snapshot = 0; snapshot < sizes->audio_snapshots; snapshot++)
            make_orthonormal(projections[snapshot].along, &basis);

        Mixing mixing;
        QuietSums quiet = weigh_onsets(&mixing, &remembered, projections, strengths, leakages, step, sizes);
        weigh_steady(&mixing, &remembered, projections, strengths, quiet.count, leakages, step, sizes);
        int weighed = 0;
        for (int snapshot = 0; snapshot < sizes->snapshots; snapshot++) {
            vec weight = kept_weight(mixing.weights[snapshot] * LOAD(emphasis + place));
            weighed |= (ANY(weight > 0.0f) ? 1 : 0) << snapshot;
            if (ROW == 0) STORE(weights + snapshot * sizes->bins + place, weight);
        }
        GLOBAL int *own_phases = phases + phase_index(band, bin, 0, sizes);
        EACH_ROW(channel, channels)
            mix_channel(strip, own_phases, &basis, &mixing, weighed, channel, squared(signs[channel]), sizes);
        if (ROW == 0) store_history(history + place, sizes->bins, &remembered, quiet, sizes->background_kept);
    }
}
