// Each microphone's spectrum becomes what is to be taken out of it. A group takes one stream. echo/kalman.py has the
// reference, and says why.
#include "common.h"
#include "group.h"

RECORDS

// A stream's memory lies in strips of COLUMNS bins, each with all its planes. These are a bin's.
typedef struct { GLOBAL float *levels, *variances, *strengths, *past, *predicted, *paths; } Planes;
#define AT(plane, row) ((plane) + (row) * COLUMNS)
#define NEAR 0
#define SMOOTH 1
#define FLOOR 2
#define RESIDUAL 3
#define ERROR 4

INLINE Planes planes_of(GLOBAL float *memory, int bin, int plane_count, int weights, int mics) {
    Planes planes;
    planes.levels = memory + (size_t)(bin / COLUMNS) * plane_count * COLUMNS + bin % COLUMNS;
    planes.variances = AT(planes.levels, LEVEL_PLANES);
    planes.strengths = AT(planes.variances, weights);
    planes.past = AT(planes.strengths, weights);
    planes.predicted = AT(planes.past, 2 * weights);
    planes.paths = AT(planes.predicted, 2 * mics);
    return planes;
}

INLINE cvec load_pair(GLOBAL const float *plane, int row) { return load_bin(AT(plane, 2 * row), COLUMNS); }
INLINE void store_pair(GLOBAL float *plane, int row, cvec value) { store_bin(AT(plane, 2 * row), COLUMNS, value); }
INLINE cvec times_real(cvec value, vec factor) { return complex_of(value.re * factor, value.im * factor); }

// Moves the references' past on by one hop. Gives the echo that the filter expects to miss.
INLINE vec take_references(Planes own, GLOBAL const float *heard, size_t apart, int bins, int weights, int references,
                           float growth) {
    vec misfit = SPREAD(0.0f);
    for (int weight = weights - 1; weight >= 0; weight--) {
        cvec past = weight < references ? load_bin(heard + weight * apart, bins) : load_pair(own.past, weight - references);
        vec variance = LOAD(AT(own.variances, weight)) + growth * LOAD(AT(own.strengths, weight));
        store_pair(own.past, weight, past);
        STORE(AT(own.variances, weight), variance);
        misfit += variance * power_of(past);
    }
    return misfit;
}

INLINE void learn(Planes own, GLOBAL const float *errors, size_t apart, int bins, int weights, int mics, vec scale) {
    for (int weight = 0; weight < weights; weight++) {
        cvec past = load_pair(own.past, weight);
        vec variance = LOAD(AT(own.variances, weight)), strength = SPREAD(0.0f);
        cvec gain = times_real(past, variance * scale);
        for (int mic = 0; mic < mics; mic++) {
            cvec change = times_conjugate(load_bin(errors + mic * apart, bins), gain);
            cvec path = plus(load_pair(own.paths, weight * mics + mic), change);
            store_pair(own.paths, weight * mics + mic, path);
            strength += power_of(path);
        }
        STORE(AT(own.variances, weight), variance * (1.0f - variance * scale * power_of(past)));
        STORE(AT(own.strengths, weight), strength * (1.0f / mics));
    }
}

KERNEL void echo_filter(int all_hops, int mics, int references, int weights, int bins, int spread_bins, int plane_count,
                        float floor_rise, IN(Job) jobs, IN(float) noise, OUT(float) memory, OUT(float) all_moments,
                        OUT(float) spectra) {
    DECLARE_PARTIAL;
    Job job = jobs[GROUP];
    size_t apart = (size_t)all_hops * 2 * bins;  // from one channel's spectrum to the next
    memory += (size_t)job.stream * plane_count * bins;
    float moments[3];
    for (int i = 0; i < 3; i++) moments[i] = job.age ? all_moments[3 * job.stream + i] : 0.0f;
    if (!job.age) EACH_VEC(bin, bins) {
        Planes own = planes_of(memory, bin, plane_count, weights, mics);
        for (int plane = 0; plane < plane_count; plane++) STORE(AT(own.levels, plane), SPREAD(0.0f));
        for (int weight = 0; weight < weights; weight++) STORE(AT(own.variances, weight), SPREAD(PRIOR));
    }

    for (int hop = 0; hop < job.hops; hop++) {
        GLOBAL float *heard = spectra + (size_t)(job.first_hop + hop) * 2 * bins;
        float changed = LARGER(moments[0] * moments[0] / (moments[1] * moments[2] + 1e-9f) - BY_CHANCE, 0.0f);
        vec totals[4] = {SPREAD(0.0f), SPREAD(0.0f), SPREAD(0.0f), SPREAD(0.0f)};
        EACH_VEC(bin, bins) {
            Planes own = planes_of(memory, bin, plane_count, weights, mics);
            vec misfit = take_references(own, heard + mics * apart + bin, apart, bins, weights, references, DRIFT + JUMP * changed);
            vec product = SPREAD(0.0f), error_power = SPREAD(0.0f), echo_power = SPREAD(0.0f);
            for (int mic = 0; mic < mics; mic++) {
                cvec predicted = complex_of(SPREAD(0.0f), SPREAD(0.0f));
                for (int weight = 0; weight < weights; weight++)
                    predicted = plus(predicted, times(load_pair(own.past, weight), load_pair(own.paths, weight * mics + mic)));
                cvec error = minus(load_bin(heard + mic * apart + bin, bins), predicted);
                store_bin(heard + mic * apart + bin, bins, error);
                store_pair(own.predicted, mic, predicted);
                product += times_conjugate(error, predicted).re * (1.0f / mics);
                error_power += power_of(error) * (1.0f / mics);
                echo_power += power_of(predicted) * (1.0f / mics);
            }
            vec near_power = 0.5f * (LOAD(AT(own.levels, NEAR)) + error_power);
            learn(own, heard + bin, apart, bins, weights, mics, 1.0f / (misfit + near_power + TINY));

            vec smooth = error_power, least = error_power, share = 1.0f / (error_power + echo_power + TINY);
            if (job.age + hop >= SETTLING_HOPS) {
                smooth = SMOOTH_KEPT * LOAD(AT(own.levels, SMOOTH)) + (1.0f - SMOOTH_KEPT) * error_power;
                least = SMALLER(LOAD(AT(own.levels, FLOOR)) * floor_rise + TINY, smooth);
            }
            STORE(AT(own.levels, NEAR), near_power);
            STORE(AT(own.levels, SMOOTH), smooth);
            STORE(AT(own.levels, FLOOR), least);
            STORE(AT(own.levels, RESIDUAL), SMALLER(MISFIT * misfit, echo_power) + LEAK * echo_power);
            STORE(AT(own.levels, ERROR), error_power);
            totals[0] += product * share;
            totals[1] += error_power * share;
            totals[2] += echo_power * share;
            if (bin < spread_bins) totals[3] += echo_power;
        }
        float sums[4];
        for (int i = 0; i < 4; i++) sums[i] = sum_lanes(totals[i]);
        sum_over_group(sums, 4, partial);
        for (int i = 0; i < 3; i++) moments[i] = MOMENTS_KEPT * moments[i] + sums[i];

        EACH_VEC(bin, bins) {
            Planes own = planes_of(memory, bin, plane_count, weights, mics);
            vec residual = LOAD(AT(own.levels, RESIDUAL)) + DISTORTION * sums[3] / spread_bins;
            vec taken = SMALLER(MARGIN * residual / (LOAD(AT(own.levels, ERROR)) + TINY), SPREAD(1.0f));
            vec filling = sqrt(taken * (2.0f - taken) * (0.5f * FILLING) * LOAD(AT(own.levels, FLOOR)));
            vec counts = LANE_INDEX + (float)bin < (float)LOWEST_BIN ? SPREAD(0.0f) : SPREAD(1.0f);
            for (int mic = 0; mic < mics; mic++) {
                int draw = ((job.age + hop) % NOISE_VALUES * HOP_STRIDE + mic * MIC_STRIDE) % NOISE_VALUES;
                cvec rest = times_real(load_bin(heard + mic * apart + bin, bins), taken);
                cvec hiss = times_real(load_bin(noise + draw + bin, bins), filling);
                cvec removed = minus(plus(load_pair(own.predicted, mic), rest), hiss);
                store_bin(heard + mic * apart + bin, bins, times_real(removed, counts));
            }
        }
    }
    BARRIER;
    if (!THREAD) for (int i = 0; i < 3; i++) all_moments[3 * job.stream + i] = moments[i];
}
