// Where one slot's windows put its source: one group for this frame's, and one for the pool's.
// A cloud of particles finds the lobe. From the best of them, Gauss-Newton steps fit the links' own peaks, each weighted
// by its noise and by the error of the array's plan. `link_errors` is (links, 2): the slack, and that error's variance.
#include "core.h"
#include "best.h"
#define HALF (WINDOW / 2)

typedef struct { float height, bend, slope, offset; } peak;

// The link's peak for a source at `lag` from the middle of the window; heights are per lag.
INLINE peak peak_near(GLOBAL const float *window, float lag) {
    int at = (int)bounded(window[2 * WINDOW + (int)bounded(lag + HALF + 0.5f, 0, WINDOW - 1)], 1, WINDOW - 2);
    peak found;
    found.height = window[at], found.offset = at - HALF - lag;
    found.slope = (window[at + 1] - window[at - 1]) / 2, found.bend = 2 * window[at] - window[at + 1] - window[at - 1];
    return found;
}

KERNEL void locate(GLOBAL const int *decisions, GLOBAL const float *slots, GLOBAL const float *owned,
                   GLOBAL const float *windows, GLOBAL const float *anchors, GLOBAL const int *links,
                   GLOBAL const float *link_errors, GLOBAL const float *mean_trust, GLOBAL const float *cloud,
                   GLOBAL const float *space, GLOBAL float *masses, GLOBAL float *offsets_m, GLOBAL float *fixes,
                   int link_count, int bins, int particles, float turns_per_m, float lags_per_m, float redundancy) {
    SHARED float partial[THREADS], scores[MOST_PARTICLES], aimed_m[LINKS];
    SHARED int indices[THREADS];
    int entry = GROUP / 2, pooled = GROUP % 2;
    GLOBAL const float *slot = slots + SLOT_OF(entry) * SLOT;
    if (!slot[LIVE] || slot[SCOUTS_FOR]) return;
    windows += (entry * link_count * 2 + pooled) * 3 * WINDOW;
    v3 aim = load_vector(slot + AIM), centre = load_vector(slot + (pooled ? STILL : WALKER));

    // How much sound there is, when in the frame, how high, and over how many bins.
    vec weight_sum = ZERO, time_sum = ZERO, first = ZERO, second = ZERO, squares = ZERO;
    EACH_VEC(bin, bins) {
        vec weight = ZERO, trust = LOAD(mean_trust + bin), at = (LANE_INDEX + (float)bin) * (6.2831853f * turns_per_m);
        UNROLL for (int t = 0; t < SNAPSHOTS; t++) {
            vec part = LOAD(owned + (entry * SNAPSHOTS + t) * bins + bin) * trust;
            weight += part, time_sum += part * at * at * (t - (SNAPSHOTS - 1) / 2.0f);
        }
        if (pooled) {
            weight += slot[KEPT] * LOAD(masses + SLOT_OF(entry) * bins + bin);
            STORE(masses + SLOT_OF(entry) * bins + bin, weight);
        }
        weight_sum += weight, first += weight * at * at, second += weight * at * at * weight * at * at;
        squares += weight * weight;
    }
    float mass = TOTAL(sum_lanes(weight_sum)) + 1e-6f, moment = TOTAL(sum_lanes(first)) + 1e-6f;
    float breadth = moment * moment / (TOTAL(sum_lanes(second)) + 1e-6f), wavenumber2 = moment / mass;
    // High bins place a peak, but a loud tone below them can choose which peak that is.
    float plain = mass * mass / (TOTAL(sum_lanes(squares)) + 1e-6f);
    breadth = SMALLER(breadth, plain) / HANN_SPREAD;
    float lateness = TOTAL(sum_lanes(time_sum)) / moment;

    m3 free = freedom(space, centre), lobe = identity(0.0f), vague = identity(1.0f / (space[EXTENT] * space[EXTENT]));
    float top = 0.0f;
    EACH(link, link_count) {
        ends both = ends_of(anchors, links, link);
        v3 gradient = apply(free, delay_gradient(both, centre));
        float slack = link_errors[2 * link] / 3;
        lobe = added(lobe, outer(gradient, gradient), 1.0f / (link_count * (slack * slack + 1.0f / wavenumber2)));
        aimed_m[link] = delay_m(both, aim);
        float lag = (delay_m(both, centre) - aimed_m[link]) * lags_per_m;
        top += windows[link * 6 * WINDOW + WINDOW + (int)bounded(lag + HALF + 0.5f, 0, WINDOW - 1)];
    }
    lobe = sandwich(free, inverse(added(TOTAL_SYMMETRIC(lobe), vague, 16.0f)));
    m3 factor = root(pooled ? lobe : added(load_matrix(slot + WALKER_PP), lobe, 0.1f));
    float best = TOTAL(top);
    int from = decisions[FRAME] % CLOUD * MOST_PARTICLES % CLOUD, winner = -1;
    BARRIER;
    EACH_VEC(at, particles) {
        points cloud_points = drawn(cloud, from + at, centre, factor, space);
        vec score = ZERO;
        for (int link = 0; link < link_count; link++) {
            vec lags = (delays_m(ends_of(anchors, links, link), cloud_points) - aimed_m[link]) * lags_per_m + HALF;
            score += interpolated(windows + link * 6 * WINDOW + WINDOW, WINDOW, lags);
        }
        STORE(scores + at, score);
    }
    BARRIER;
    float highest = best;
    EACH(at, particles) if (scores[at] > highest) highest = scores[at], winner = at;
    winner = best_of_group(highest, winner, partial, indices);
    best = partial[0];
    v3 point = centre;
    if (winner >= 0) {
        v3 normal = vector(cloud[from + winner], cloud[CLOUD + from + winner], cloud[2 * CLOUD + from + winner]);
        point = moved(centre, apply(factor, normal), 1.0f);
    }
    point = FAR ? unit(point) : boxed(space, point);
    GLOBAL const float *scout = slots + SLOT_OF(decisions[SETTLED]) * SLOT;
    if (scout[SCOUTS_FOR] == entry + 1) {
        top = 0.0f;
        EACH(link, link_count) {
            float lag = (delay_m(ends_of(anchors, links, link), load_vector(scout + AIM)) - aimed_m[link]) * lags_per_m;
            top += windows[link * 6 * WINDOW + WINDOW + (int)bounded(lag + HALF + 0.5f, 0, WINDOW - 1)];
        }
        if (TOTAL(top) > best) point = load_vector(scout + AIM);
    }

    m3 information, noise_information;
    float coherence, nats, height;
    for (int step = 0; step < STEPS; step++) {
        float bend = 0.0f;
        height = 0.0f;
        EACH(link, link_count) {
            float lag = (delay_m(ends_of(anchors, links, link), point) - aimed_m[link]) * lags_per_m;
            peak found = peak_near(windows + link * 6 * WINDOW, lag);
            height += found.height, bend += found.bend;
        }
        height = TOTAL(height) / link_count, bend = TOTAL(bend) / link_count;
        height = LARGER(height, 1e-9f), bend = LARGER(bend, 0.2f * height * wavenumber2 / (lags_per_m * lags_per_m));
        coherence = SMALLER(height / mass, 1.0f);
        // The log-likelihood of a unit of correlation, for phases that scatter as this coherence says.
        nats = coherence / (1.0f + PHASE_FLOOR - coherence * coherence) / redundancy;
        // Reflections shift each bin's phase alike in every frame: only more bins average that out, not more time.
        float echo_variance = ECHO_PHASE * ECHO_PHASE * redundancy / (breadth * wavenumber2 + 1e-6f);
        v3 pull = vector(0, 0, 0), coupling = pull;
        float stiffness = 0.0f, strain = 0.0f;
        free = freedom(space, point), information = noise_information = identity(0.0f);
        EACH(link, link_count) {
            ends both = ends_of(anchors, links, link);
            v3 gradient = apply(free, delay_gradient(both, point));
            peak found = peak_near(windows + link * 6 * WINDOW, (delay_m(both, point) - aimed_m[link]) * lags_per_m);
            float curvature = LARGER(found.bend, 0.5f * bend), farthest = sqrt(height / bend) + 0.5f;
            float miss = (found.offset + bounded(found.slope / curvature, -farthest, farthest)) / lags_per_m;
            float noise = 1.0f / (nats * curvature * lags_per_m * lags_per_m + 1e-9f), slack = link_errors[2 * link];
            float trust = hears(both, aim, space);
            if (slack > 0.0f)
                trust *= bounded(1.5f * found.height / height, 0, 1) / (1 + ROBUST * miss * miss / (slack * slack));
            float bias = echo_variance + link_errors[2 * link + 1], weight = trust / (noise + bias);
            information = added(information, outer(gradient, gradient), weight);
            noise_information = added(noise_information, outer(gradient, gradient),
                                      trust / (noise + JITTER * (1.0f - coherence) * bias));
            pull = moved(pull, gradient, weight * miss);
            // All delays may be scaled alike: by the speed of sound, and on a board by diffuse sound. That is fitted too.
            float shrunk = delay_m(both, point) * (slack > 0.0f ? SPEED_ERROR : SHRINK * (1.0f - coherence));
            coupling = moved(coupling, gradient, weight * shrunk);
            stiffness += weight * shrunk * shrunk, strain += weight * shrunk * miss;
            if (pooled) offsets_m[SLOT_OF(entry) * link_count + link] = slack > 0.0f ? miss * trust : 0.0f;
        }
        coupling = TOTAL_VECTOR(coupling), stiffness = 1.0f + TOTAL(stiffness), strain = TOTAL(strain);
        information = added(TOTAL_SYMMETRIC(information), vague, 1.0f);
        information = added(information, outer(coupling, coupling), -1.0f / stiffness);
        pull = moved(TOTAL_VECTOR(pull), coupling, -strain / stiffness);
        float prior = pooled ? space[HEIGHT_PRECISION] : 0.0f;
        information.z.z += prior, pull.z += prior * ((space[LOW + 2] + space[HIGH + 2]) / 2 - point.z);
        // Damped, for the axes along which the delays are far from linear: range, and the way out of a flat array's plane.
        v3 shift = apply(inverse(added(information, vague, DAMPING)), pull);
        point = confined(space, moved(point, shift, 1.0f));
    }
    noise_information = added(TOTAL_SYMMETRIC(noise_information), vague, 1.0f);
    if (THREAD == 0) {
        GLOBAL float *fix = fixes + GROUP * FIX;
        store_vector(fix + FIX_POINT, point);
        store_matrix(fix + FIX_COVARIANCE, sandwich(free, inverse(information)));
        store_matrix(fix + FIX_NOISE, sandwich(free, inverse(noise_information)));
        fix[FIX_COHERENCE] = coherence, fix[FIX_LATENESS] = lateness, fix[FIX_MASS] = mass;
    }
}
