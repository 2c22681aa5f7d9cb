// The Kalman filter: what it leaves of each spectrum goes to `errors`, and what it knows of each bin to `levels`.
// A vec of bins goes through all hops at once, so that its memory stays in the nearest cache.
#include "echo.h"

// A stream's memory lies in strips of COLUMNS bins, each with all its planes. These are a bin's.
typedef struct { GLOBAL float *powers, *variances, *past, *paths; int weights, mics; } Planes;
#define AT(plane, row) ((plane) + (row) * COLUMNS)
#define BLOCK 4  // microphones, whose sums fit the registers

INLINE Planes planes_of(GLOBAL float *memory, int bin, IN(Sizes) sizes) {
    Planes planes = {memory + (size_t)(bin / COLUMNS) * sizes->planes * COLUMNS + bin % COLUMNS};
    planes.variances = AT(planes.powers, POWER_PLANES);
    planes.past = AT(planes.variances, sizes->weights);
    planes.paths = AT(planes.past, 2 * sizes->weights);
    planes.weights = sizes->weights;
    planes.mics = sizes->mics;
    return planes;
}

INLINE cvec load_pair(GLOBAL const float *plane, int row) { return load_bin(AT(plane, 2 * row), COLUMNS); }
INLINE void store_pair(GLOBAL float *plane, int row, cvec value) { store_bin(AT(plane, 2 * row), COLUMNS, value); }

INLINE void begin(Planes own, int planes) {
    for (int plane = 0; plane < planes; plane++) STORE(AT(own.powers, plane), ZERO);
    for (int weight = 0; weight < own.weights; weight++) STORE(AT(own.variances, weight), SPREAD(PRIOR));
}

// After a gap, it would predict an echo that is not there.
INLINE void forget_the_past(Planes own) {
    for (int weight = 0; weight < own.weights; weight++) store_pair(own.past, weight, complex_zero());
}

// The share of each tap's power that its variance gains in a period, by the `moments` of the last one's hops.
INLINE float growth_of(GLOBAL const float *moments) {
    float sums[3] = {0.0f, 0.0f, 0.0f};
    for (int hop = 0; hop < PERIOD; hop++)
        for (int i = 0; i < 3; i++) sums[i] += moments[3 * hop + i];
    return DRIFT + JUMP * LARGER(sums[0] * sums[0] / (sums[1] * sums[2] + 1e-9f) - BY_CHANCE, 0.0f);
}

INLINE void grow(Planes own, float growth) {
    for (int weight = 0; weight < own.weights; weight++) {
        vec strength = ZERO;
        for (int mic = 0; mic < own.mics; mic++) strength += power_of(load_pair(own.paths, mic * own.weights + weight));
        STORE(AT(own.variances, weight), LOAD(AT(own.variances, weight)) + growth / own.mics * strength);
    }
}

// Moves the references' past on by one hop. Gives the echo that the filter expects to miss.
INLINE vec take_references(Planes own, GLOBAL const float *played, int bins, int references) {
    vec misfit = ZERO;
    for (int weight = own.weights - 1; weight >= 0; weight--) {
        cvec past = weight < references ? load_bin(played + 2 * weight * bins, bins)
                                        : load_pair(own.past, weight - references);
        store_pair(own.past, weight, past);
        misfit += LOAD(AT(own.variances, weight)) * power_of(past);
    }
    return misfit;
}

// For `count` microphones from `mic` on. `sums` gains the error's product with the prediction, and the power of each.
INLINE void predict(Planes own, int mic, const int count, GLOBAL const float *heard, GLOBAL float *errors, int bins,
                    vec *sums) {
    cvec predicted[BLOCK];
    UNROLL for (int i = 0; i < count; i++) predicted[i] = complex_zero();
    for (int weight = 0; weight < own.weights; weight++) {
        cvec past = load_pair(own.past, weight);
        UNROLL for (int i = 0; i < count; i++)
            predicted[i] = turned_and_added(load_pair(own.paths, (mic + i) * own.weights + weight), past, predicted[i]);
    }
    UNROLL for (int i = 0; i < count; i++) {
        cvec error = minus(load_bin(heard + 2 * (mic + i) * bins, bins), predicted[i]);
        store_bin(errors + 2 * (mic + i) * bins, bins, error);
        sums[PRODUCT] += times_conjugate(error, predicted[i]).re;
        sums[QUADRATURE] += times_conjugate(error, predicted[i]).im;
        sums[ERROR] += power_of(error);
        sums[ECHO] += power_of(predicted[i]);
    }
}

// With the last of the microphones, the variances shrink.
INLINE void learn(Planes own, int mic, const int count, GLOBAL const float *errors, int bins, vec scale) {
    cvec error[BLOCK];
    UNROLL for (int i = 0; i < count; i++) error[i] = load_bin(errors + 2 * (mic + i) * bins, bins);
    for (int weight = 0; weight < own.weights; weight++) {
        cvec past = load_pair(own.past, weight);
        vec variance = LOAD(AT(own.variances, weight)), step = variance * scale;
        cvec gain = complex_of(past.re * step, -past.im * step);
        UNROLL for (int i = 0; i < count; i++) {
            int row = (mic + i) * own.weights + weight;
            store_pair(own.paths, row, turned_and_added(error[i], gain, load_pair(own.paths, row)));
        }
        if (mic + count == own.mics) STORE(AT(own.variances, weight), variance * (1.0f - step * power_of(past)));
    }
}

// Makes the call for each `mic` that begins a block, with a `count` that the compiler knows.
#define IN_BLOCKS(call, mics)                                               \
    for (int mic = 0, left = mics; left; left = mics - mic) {               \
        if (left >= BLOCK) { const int count = BLOCK; call; mic += count; } \
        else if (left >= 2) { const int count = 2; call; mic += count; }    \
        else { const int count = 1; call; mic += count; }                   \
    }

KERNEL void echo_filter(IN(Sizes) sizes, IN(Job) job, IN(float) spectra, IN(float) moments, OUT(float) memory,
                        OUT(float) errors, OUT(float) levels) {
    int bins = sizes->bins, mics = sizes->mics;
    float growth = growth_of(moments);
    for (int bin = (GROUP * THREADS + THREAD) * LANES; bin < bins && job->hops; bin += GROUPS * THREADS * LANES) {
        Planes own = planes_of(memory, bin, sizes);
        if (!job->age) begin(own, sizes->planes);
        if (is_fresh(job, sizes)) forget_the_past(own);
        if (job->age && job->age % PERIOD == 0) grow(own, growth);
        vec near_power = LOAD(AT(own.powers, 0)), smooth = LOAD(AT(own.powers, 1));
        vec least = LOAD(AT(own.powers, 2)), ringing = LOAD(AT(own.powers, 3));
        for (int hop = 0; hop < job->hops; hop++) {
            GLOBAL float *own_errors = errors + heard_row(hop, 0, sizes) + bin;
            vec found[LEVEL_PLANES] = {ZERO, ZERO, ZERO, ZERO, ZERO, ZERO};
            vec misfit = take_references(own, spectra + played_row(hop, 0, sizes) + bin, bins, sizes->references);
            IN_BLOCKS(predict(own, mic, count, spectra + heard_row(hop, 0, sizes) + bin, own_errors, bins, found), mics)
            UNROLL for (int i = 0; i <= QUADRATURE; i++) found[i] *= 1.0f / mics;
            near_power = 0.5f * (near_power + found[ERROR]);
            vec scale = 1.0f / (misfit + CAUTION * near_power + TINY);
            IN_BLOCKS(learn(own, mic, count, own_errors, bins, scale), mics)

            int settles = job->age + hop < OVERLAP;
            smooth = settles ? found[ERROR] : SMOOTH_KEPT * smooth + (1.0f - SMOOTH_KEPT) * found[ERROR];
            found[FLOOR] = least = settles ? smooth : SMALLER(least * sizes->floor_rise + TINY, smooth);
            ringing += (1.0f - RINGING_KEPT) * (found[ECHO] - ringing);
            found[RESIDUAL] = misfit * at_most(LEAST_MISFIT + found[ECHO] / (near_power + TINY), MISFIT);
            found[RESIDUAL] += LEAK * found[ECHO] + RINGING * ringing;
            UNROLL for (int i = 0; i < LEVEL_PLANES; i++)
                STORE(levels + (hop * LEVEL_PLANES + i) * bins + bin, found[i]);
        }
        STORE(AT(own.powers, 0), near_power);
        STORE(AT(own.powers, 1), smooth);
        STORE(AT(own.powers, 2), least);
        STORE(AT(own.powers, 3), ringing);
    }
}
