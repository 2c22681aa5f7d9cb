// Weighs each bin and whitens it. core/stages/weigh.py has the equations. A group takes a strip of bins.
#include "core.h"
#include "background.h"
#include "onsets.h"

// What is remembered of a vec of bins.
typedef struct { Powers powers; vec held, held_s; QuietSums quiet; } History;

// What the pass over the channels is to do with each snapshot, for each eigenvector. Its words are an odd number, so
// that those of a GPU's columns lie in different banks of local memory.
typedef struct {
    Basis basis;
    vec first_strength, prior;           // what this frame's first component counts for, and the learnt one
    cvec cancelling[MOST_SNAPSHOTS][2];  // times the eigenvector, is added to the snapshot
    cvec lessons[MOST_SNAPSHOTS][2];     // times the snapshot, is added to the eigenvector
    cvec courses[MOST_SNAPSHOTS][2];     // times the snapshot, is added to the steady component
    cvec shared_lesson;                  // what the second eigenvector would learn of the first
    int weighed;                         // a bit for each snapshot with any weight
} Mixing;

// What is found of each snapshot on the way there.
typedef struct {
    Projection projections[MOST_SNAPSHOTS];
    vec removed[MOST_SNAPSHOTS][2], weights[MOST_SNAPSHOTS + 2];
} Snapshots;

#define EACH_SNAPSHOT(snapshot, count) UNROLL_SIZED for (int snapshot = 0; snapshot < (count); snapshot++)

INLINE History load_history(GLOBAL const float *planes, int bins) {
    History history;
    history.powers = load_powers(planes, bins);
    history.held = LOAD(planes + HELD_POWER * bins);
    history.held_s = LOAD(planes + HELD_S * bins);
    history.quiet.count = LOAD(planes + QUIET_COUNT * bins);
    history.quiet.power = LOAD(planes + QUIET_POWER * bins);
    EACH_COMPONENT(k) history.quiet.along[k] = LOAD(planes + (QUIET_ALONG_FIRST + k) * bins);
    return history;
}

// The quiet sums fade, and this frame's are added.
INLINE void store_history(GLOBAL float *planes, int bins, const History *history, QuietSums added, float kept) {
    store_powers(planes, bins, &history->powers);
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

INLINE vec kept_weight(vec weight) { return weight > LEAST_WEIGHT ? weight : ZERO; }

// Takes the background out of each snapshot's power, weighs the onsets, and learns from what is quiet.
INLINE QuietSums weigh_onsets(Mixing *mixing, History *history, Snapshots *heard, Strengths strengths,
                              const float *leakages, IN(Step) step, IN(Sizes) sizes) {
    float live = step->live_channels;
    vec usual_power = history->quiet.power / (history->quiet.count + 1e-9f);
    QuietSums sums = {ZERO, ZERO, {ZERO, ZERO}};
    mixing->shared_lesson = complex_zero();
    EACH_SNAPSHOT(snapshot, sizes->audio_snapshots) {
        Projection own = heard->projections[snapshot];
        vec left = own.power;
        EACH_COMPONENT(k) {
            vec removed = removed_share(own.along[k], strengths.of[k], strengths.rest, usual_power);
            heard->removed[snapshot][k] = removed;
            left -= removed * (2.0f - removed) * power_of(own.along[k]);
        }
        vec power = LARGER(left, 1e-5f * own.power) / live + 1e-30f;

        follow_tone(history, own.power / live, leakages[snapshot], live, sizes);
        int count = step->frame * sizes->audio_snapshots + snapshot;
        vec noise_floor = follow_floor(&history->powers, power, count, sizes->smoothing, sizes->floor_period);
        heard->weights[snapshot] = onset_share(power, history->powers.past, noise_floor, leakages[snapshot], live);
        history->powers.past += (power - history->powers.past) * (1.0f - sizes->past_kept);

        vec quiet = history->powers.smooth < QUIET_MARGIN * noise_floor && own.power > 0.0f ? SPREAD(1.0f) : ZERO;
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
INLINE void find_courses(Mixing *mixing, Snapshots *heard, vec *now, int snapshots, float live) {
    cvec product = complex_zero();
    now[0] = now[1] = ZERO;
    EACH_SNAPSHOT(snapshot, snapshots) {
        Projection own = heard->projections[snapshot];
        vec scale = live / (own.power + 1e-30f) / (float)snapshots;
        now[0] += scale * power_of(own.along[0]);
        product = plus(product, weighted(times_conjugate(own.along[1], own.along[0]), scale));
    }
    cvec slope = weighted(product, 1.0f / (now[0] + 1e-9f));
    EACH_SNAPSHOT(snapshot, snapshots) {
        Projection own = heard->projections[snapshot];
        vec scale = live / (own.power + 1e-30f) / (float)snapshots;
        cvec second = minus(own.along[1], times(slope, own.along[0]));
        now[1] += scale * power_of(second);
        mixing->cancelling[snapshot][0] = weighted(own.along[0], -heard->removed[snapshot][0]);
        mixing->cancelling[snapshot][1] = weighted(second, -heard->removed[snapshot][1]);
        mixing->courses[snapshot][0] = weighted(conjugated(own.along[0]), scale);
        mixing->courses[snapshot][1] = weighted(conjugated(second), scale);
    }
    mixing->first_strength = now[0];
    vec outside = at_least(live - now[0], 0.0f) / (now[0] + 1e-3f);
    mixing->prior = PRIOR_SNAPSHOTS / snapshots * outside * outside * now[0] + 1e-3f;
}

// Weighs each steady component by how far it stands out from the rest: beyond chance, and also in this frame.
INLINE void weigh_steady(Mixing *mixing, const History *history, Snapshots *heard, Strengths strengths, vec symmetry,
                         vec quiet_now, const float *leakages, IN(Step) step, IN(Sizes) sizes) {
    int snapshots = sizes->audio_snapshots;
    float live = step->live_channels;
    vec now[2], audible = ZERO;
    find_courses(mixing, heard, now, snapshots, live);
    EACH_SNAPSHOT(snapshot, snapshots)
        audible += heard->projections[snapshot].power / live - leakages[snapshot];

    // Speech is at its floor only now and then, and a machine for most of the time.
    vec lately = history->quiet.count / step->most_quiet_count;
    vec steadiness = at_least(lately - LEAST_STEADINESS, 0.0f) / (1.0f - LEAST_STEADINESS);
    steadiness = audible > 0.0f ? SMALLER(steadiness, quiet_now / (float)snapshots) : ZERO;

    vec chance = strengths.rest * (1.0f + CHANCE_MARGIN * rsqrt(history->quiet.count + 1.0f));
    vec others = SMALLER(live - 1.0f, NOISE_DIRECTIONS) * strengths.rest;
    EACH_COMPONENT(k) {
        vec expected = chance + k * ECHO_SHARE * strengths.of[0];
        vec excess = at_least(SMALLER(strengths.of[k], PRESENT_TIMES * now[k]) - expected, 0.0f);
        heard->weights[snapshots + k] = STEADY_WEIGHT * steadiness * excess / (strengths.of[k] + others + 1e-9f);
    }
    vec asymmetry = at_least(FULL_SYMMETRY - symmetry, 0.0f) / (FULL_SYMMETRY - SOME_SYMMETRY);
    heard->weights[snapshots + 1] *= SMALLER(asymmetry, SPREAD(1.0f));
    // A tone need not wait for the background to learn it.
    heard->weights[snapshots] = history->held_s > TONE_S ? SPREAD(TONE_WEIGHT) : heard->weights[snapshots];
}

// For one channel: writes its filtered snapshots and its steady components, whitened, and learns the background.
// Snapshots with no weight are never used, so they are left as they are.
INLINE void mix_channel(GLOBAL const float *values, GLOBAL int *phases, GLOBAL float *stored, const Mixing *mixing,
                        int channel, float is_live, IN(Sizes) sizes) {
    const Basis *basis = &mixing->basis;
    int snapshots = sizes->audio_snapshots, snapshot_size = sizes->band_bins * strip_size(sizes), at = channel * STRIP;
    int phases_apart = sizes->band_bins * phases_size(sizes), weighed = mixing->weighed;
    phases += channel * COLUMNS;
    cvec learnt[2], unit[2], steady[2] = {complex_zero(), complex_zero()};
    // The next group's eigenvectors follow these.
    UNROLL for (int part = 0; part < 4; part++)
        PREFETCH(stored + (2 + part / 2) * sizes->channels * STRIP + at + part % 2 * COLUMNS);
    learnt[0] = load_stored(stored, 0, channel, sizes);
    unit[0] = weighted(learnt[0], basis->scale[0]);
    learnt[1] = minus(load_stored(stored, 1, channel, sizes), times(unit[0], basis->overlap));
    unit[1] = weighted(learnt[1], basis->scale[1]);
    EACH_COMPONENT(k) learnt[k] = weighted(learnt[k], SPREAD(sizes->background_kept));
    learnt[1] = minus(learnt[1], times(unit[0], mixing->shared_lesson));

    EACH_SNAPSHOT(snapshot, snapshots) {
        cvec value = load_bin(values + snapshot * snapshot_size + at, COLUMNS);
        EACH_COMPONENT(k) learnt[k] = turned_and_added(value, mixing->lessons[snapshot][k], learnt[k]);
        if (LANES == 1 || weighed)
            EACH_COMPONENT(k) steady[k] = turned_and_added(value, mixing->courses[snapshot][k], steady[k]);
    }
    // A loud machine that moves has left its learnt eigenvector, so the filter leans on this frame's.
    vec prior = mixing->prior;
    unit[0] = weighted(plus(steady[0], weighted(unit[0], prior)), 1.0f / (mixing->first_strength + prior));
    EACH_SNAPSHOT(snapshot, snapshots) {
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
        store_bin(stored + k * sizes->channels * STRIP + at, COLUMNS, learnt[k]);
        if (weighed >> (snapshots + k) & 1) store_phase(phases + (snapshots + k) * phases_apart, steady[k], 1.0f);
    }
}

// The power in each snapshot below which a bin holds only the window's leakage.
INLINE void find_leakages(float *leakages, GLOBAL const float *levels, float live, IN(Sizes) sizes,
                          LOCAL float *partial) {
    int blocks = channel_blocks(sizes);
    EACH_SNAPSHOT(snapshot, sizes->audio_snapshots) {
        leakages[snapshot] = 0.0f;
        EACH_IN_TEAM(block, blocks, SMALL_TEAM)
            leakages[snapshot] += levels[snapshot * blocks + block] * (DYNAMIC_RANGE / live);
    }
    sum_over_team(leakages, sizes->audio_snapshots, SMALL_TEAM, partial);
}

// All that is done once for a vec of bins, from its sums over the channels. The arrays point at its first place.
INLINE void weigh_bins(Mixing *mixing, History remembered, const vec *sums, const float *leakages,
                       GLOBAL const float *emphasis, GLOBAL float *history, GLOBAL float *weights, IN(Step) step,
                       IN(Sizes) sizes) {
    Strengths strengths = strengths_of(remembered.quiet, step->live_channels);
    Snapshots heard;
    mixing->basis = basis_from(sums);
    EACH_SNAPSHOT(snapshot, sizes->audio_snapshots)
        heard.projections[snapshot] = projection_from(sums, snapshot, &mixing->basis);
    QuietSums quiet = weigh_onsets(mixing, &remembered, &heard, strengths, leakages, step, sizes);
    weigh_steady(mixing, &remembered, &heard, strengths, symmetry_from(sums), quiet.count, leakages, step, sizes);
    mixing->weighed = 0;
    EACH_SNAPSHOT(snapshot, sizes->snapshots) {
        vec weight = kept_weight(heard.weights[snapshot] * LOAD(emphasis));
        mixing->weighed |= (ANY(weight > 0.0f) ? 1 : 0) << snapshot;
        STORE(weights + snapshot * sizes->bins, weight);
    }
    store_history(history, sizes->bins, &remembered, quiet, sizes->background_kept);
}

KERNEL void weigh(IN(Sizes) sizes, IN(Step) step, IN(float) signs, IN(float) emphasis, IN(float) levels,
                  IN(float) spectra, OUT(float) background, OUT(float) history, OUT(float) weights, OUT(int) phases) {
    DECLARE_PARTIAL;
#if ROWS > 1
    SHARED Mixing of_first_row[COLUMNS];
#endif
    float leakages[MOST_SNAPSHOTS];
    find_leakages(leakages, levels, step->live_channels, sizes, partial);

    EACH_COLUMN(column) {
        int band = GROUP / sizes->band_bins * COLUMNS + column, bin = GROUP % sizes->band_bins;
        int place = bin * sizes->bands + band;
        GLOBAL const float *strip = spectra + spectrum_index(band, bin, 0, sizes);
        GLOBAL float *stored = background + GROUP * 2 * sizes->channels * STRIP + column;
        History remembered = load_history(history + place, sizes->bins);
        vec sums[BASIS_SUMS + MOST_SNAPSHOTS * PROJECTION_SUMS];
        add_channels(sums, strip, 0, stored, sizes);
        for (int first = SNAPSHOTS_AT_ONCE; first < sizes->audio_snapshots; first += SNAPSHOTS_AT_ONCE)
            add_channels(sums, strip, first, stored, sizes);
        sum_over_rows(sums, BASIS_SUMS + sizes->audio_snapshots * PROJECTION_SUMS, partial);

        Mixing mixing;
        if (ROW == 0)
            weigh_bins(&mixing, remembered, sums, leakages, emphasis + place, history + place, weights + place, step,
                       sizes);
#if ROWS > 1
        if (ROW == 0) of_first_row[column] = mixing;
        BARRIER;
        mixing = of_first_row[column];
#endif
        // A GPU's memory takes 32 bytes at once. To write fewer, it has to read the others first.
        mixing.weighed = any_in_team(mixing.weighed, SMALL_TEAM, partial);
        GLOBAL int *own_phases = phases + phase_index(band, bin, 0, sizes);
        IN_FLIGHT(2) EACH_ROW(channel, sizes->channels)
            mix_channel(strip, own_phases, stored, &mixing, channel, squared(signs[channel]), sizes);
    }
}
