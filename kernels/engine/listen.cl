// Pools the cross-spectra of a stream's onsets, frame after frame, until they are enough for a look at the wiring.
// checks/listening.py has the reference. A group takes one part of a stream's pairs at a time. Each part weighs the
// onsets for itself, and so they all choose the same snapshots without waiting for each other.
#include "common.h"
#include "scalar.h"
#include "group.h"
#include "transform.h"
#include "onsets.h"

RECORDS

// Those of the LANES channels from `first` on. Each channel has its real parts and then its imaginary ones.
INLINE void take_spectra(GLOBAL float *spectra, Transform fft, Samples snapshot, int first, IN(float) window,
                         IN(Sizes) sizes) {
    int count = SMALLER(LANES, sizes->channels - first), bins = sizes->bins;
    transform_samples(fft, samples_at(snapshot.start, snapshot.are_shorts, first), window, sizes->channels, count);
    untangle(fft, bins, SPREAD(1.0f));
    EACH_VEC(bin, bins) {
        UNROLL for (int part = 0; part < 2; part++) {
            vec rows[LANES];
            turn_to_rows(fft, bin, 1, part, rows);
            for (int i = 0; i < count; i++)
                STORE(spectra + (2 * (first + i) + part) * bins + bin, fabs(rows[i]) < ABSURD_SIZE ? rows[i] : ZERO);
        }
    }
    BARRIER;
}

// Of an even number of probes, the lower one.
INLINE vec median_power(GLOBAL const float *spectra, IN(int) probes, IN(Sizes) sizes) {
    vec powers[PROBES];
    UNROLL for (int i = 0; i < PROBES; i++) {
        vec power = SPREAD(1e37f);
        if (i < sizes->probes) power = power_of(load_bin(spectra + 2 * probes[i] * sizes->bins, sizes->bins));
        UNROLL for (int j = 0; j < i; j++) {
            vec lower = SMALLER(powers[j], power);
            power = LARGER(powers[j], power);
            powers[j] = lower;
        }
        powers[i] = power;
    }
    return (sizes->probes > 4 ? powers[2] : sizes->probes > 2 ? powers[1] : powers[0]) + 1e-30f;
}

// Gives the share of the snapshot that its onsets would fill. Unless it `weighs`, it only keeps in step.
INLINE float weigh_snapshot(int weighs, GLOBAL float *weights, Listener *listener, GLOBAL float *history,
                            GLOBAL const float *spectra, IN(float) bands, IN(int) probes, IN(Sizes) sizes,
                            LOCAL float *partial) {
    vec sum = ZERO;
    EACH_VEC(bin, weighs ? sizes->bins : 0) {
        vec power = median_power(spectra + bin, probes, sizes);
        Powers powers = load_powers(history + bin, sizes->bins);
        if (!listener->follows_on) powers.past = power;
        vec noise_floor = follow_floor(&powers, power, listener->snapshots, sizes->smoothing, sizes->floor_period);
        vec weight = onset_share(power, powers.past, noise_floor, 0.0f, 1.0f) * LOAD(bands + bin);
        powers.past += (power - powers.past) * (1.0f - sizes->past_kept);
        store_powers(history + bin, sizes->bins, &powers);
        STORE(weights + bin, weight);
        sum += weight;
    }
    listener->follows_on = 1;
    listener->snapshots += listener->snapshots < 1 << 30 ? weighs : -sizes->floor_period;
    float total = sum_lanes(sum);
    sum_over_group(&total, 1, partial);
    return total * sizes->bin_share;
}

// `levels` has a row for each channel, and a last one of their weights. Unless it `adds`, the sums begin anew.
INLINE void pool_snapshot(GLOBAL float *pool, GLOBAL float *levels, int adds, GLOBAL const float *spectra,
                          GLOBAL const float *weights, IN(float) bands, IN(int) pairs, int part, IN(int) uses,
                          IN(Sizes) sizes) {
    int bins = sizes->bins;
    EACH(row, sizes->channels + 1) {
        if (uses[row] != MEASURED) continue;
        vec low = ZERO, high = ZERO;
        for (int bin = 0; bin < bins; bin += LANES) {
            vec level = LOAD(weights + bin);
            if (row < sizes->channels)
                level *= 0.5f * log(power_of(load_bin(spectra + 2 * row * bins + bin, bins)) + 1e-30f);
            low += level * LOAD(bands + bins + bin);
            high += level * LOAD(bands + 2 * bins + bin);
        }
        levels[2 * row] = sum_lanes(low) + (adds ? levels[2 * row] : 0.0f);
        levels[2 * row + 1] = sum_lanes(high) + (adds ? levels[2 * row + 1] : 0.0f);
    }
    for (int pair = part * sizes->part_pairs; pair < SMALLER((part + 1) * sizes->part_pairs, sizes->pairs); pair++) {
        EACH_VEC(bin, bins) {
            cvec first = whitened(load_bin(spectra + 2 * pairs[2 * pair] * bins + bin, bins));
            cvec second = whitened(load_bin(spectra + 2 * pairs[2 * pair + 1] * bins + bin, bins));
            cvec cross = weighted(times_conjugate(first, second), LOAD(weights + bin) * sizes->bin_share);
            GLOBAL float *own = pool + 2 * pair * bins + bin;
            store_bin(own, bins, adds ? plus(cross, load_bin(own, bins)) : cross);
        }
    }
}

// The two snapshots of a frame with the most onsets. Each keeps one of three rows of weights; the third is spare.
typedef struct { float share; int snapshot, row; } Choice;

INLINE void consider(Choice *best, Choice *second, float share, int snapshot) {
    Choice own = {share, snapshot, 3 - best->row - second->row};
    if (share > second->share) *second = share > best->share ? *best : own;
    if (share > best->share) *best = own;
}

// Takes a frame's mass of onsets. Says whether the pool is ready for a look.
INLINE int take_mass(Listener *listener, float mass, int may_look) {
    int is_heard = mass > HEARD_ONSETS;
    listener->mass += mass;
    listener->heard += is_heard;
    listener->silent = is_heard ? 0 : SMALLER(listener->silent + 1, DROWSY_FRAMES * LONGEST_DOZE);
    listener->dozes = listener->silent / DROWSY_FRAMES;
    if (listener->mass > LOOK_ONSETS && listener->heard >= LOOK_FRAMES) return may_look;
    if (listener->silent > SILENT_FRAMES) listener->mass = listener->heard = 0;
    return 0;
}

// `bands` has three rows: the bins that are used, the low ones and the high ones. `all_uses` has each part's Use of
// the rows of `levels`. The tasks as they are afterwards go to `done`.
KERNEL void listen(int are_shorts, int count, IN(Sizes) sizes, IN(float) audio, IN(float) window, IN(float) twiddles,
                   IN(float) bands, IN(int) probes, IN(int) pairs, IN(int) all_uses, IN(Task) tasks, OUT(Task) done,
                   OUT(Listener) listeners, OUT(float) histories, OUT(float) pools, OUT(float) levels,
                   OUT(float) scratch, OUT(float) workspaces) {
    DECLARE_REAL_FFT(sizes->bits, 1, twiddles);
    DECLARE_PARTIAL;
    int bins = sizes->bins, channels = sizes->channels;
    GLOBAL float *spectra = workspaces + (size_t)WORKER * (2 * channels + 3) * bins;
    for (int index = GROUP; index < count * sizes->parts; index += GROUPS) {
        Task task = tasks[index / sizes->parts];
        int part = index % sizes->parts, own = task.stream * sizes->parts + part;
        Listener listener = listeners[own];
        GLOBAL const int *uses = all_uses + part * (channels + 1);
        GLOBAL float *history = histories + (size_t)own * HISTORY_PLANES * bins;
        GLOBAL float *pool = pools + (size_t)task.stream * sizes->pairs * 2 * bins;
        GLOBAL float *own_levels = levels + task.stream * 2 * (channels + 1);
        if (task.skips) listener.follows_on = listener.dozes = 0;
        int frame = 0, looks = 0;
        for (; frame < task.frames && !looks; frame++) {
            // Each snapshot is weighed by the probes, and then the chosen ones are pooled from all channels.
            Choice best = {LEAST_SHARE, 0, 0}, second = {LEAST_SHARE, 0, 1};
            float mass = 0.0f;
            int passes = listener.dozes ? 0 : sizes->snapshots;
            for (int pass = 0; pass < passes + (best.share > LEAST_SHARE) + (second.share > LEAST_SHARE); pass++) {
                int weighs = pass < passes;
                Choice chosen = pass == passes ? best : second;
                size_t start =
                    task.first_sample + (size_t)frame * sizes->step + (weighs ? pass : chosen.snapshot) * fft.points;
                for (int first = 0, probe = 0; first < channels; first += LANES) {
                    if (!weighs && uses[first] == UNUSED) continue;
                    take_spectra(spectra, fft, samples_at(audio, are_shorts, start * channels), first, window, sizes);
                    while (probe < sizes->probes && probes[probe] < first + LANES) probe++;
                    if (weighs && probe < sizes->probes) first = probes[probe] / LANES * LANES - LANES;
                }
                GLOBAL float *weights =
                    spectra + (2 * channels + (weighs ? 3 - best.row - second.row : chosen.row)) * bins;
                float share =
                    weigh_snapshot(weighs, weights, &listener, history, spectra, bands, probes, sizes, partial);
                consider(&best, &second, share, pass);
                int adds = listener.mass + mass > 0.0f;
                if (!weighs) pool_snapshot(pool, own_levels, adds, spectra, weights, bands, pairs, part, uses, sizes);
                mass += weighs ? 0.0f : chosen.share;
            }
            listener.follows_on = passes > 0;
            if (passes) looks = take_mass(&listener, mass, (task.first_frame + frame) % task.look_every == 0);
            else listener.dozes--;
        }
        task.frames = frame;
        task.mass = looks ? listener.mass : 0.0f;
        if (looks) listener.mass = listener.heard = 0;
        BARRIER;
        if (THREAD == 0) listeners[own] = listener;
        if (THREAD == 0 && !part) done[index / sizes->parts] = task;
    }
}
