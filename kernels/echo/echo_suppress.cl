// Each microphone's spectrum becomes what is to be taken out of it. A group takes one hop.
#include "echo.h"

KERNEL void echo_suppress(IN(Sizes) sizes, IN(Job) job, IN(float) errors, IN(float) levels, IN(float) noise,
                          OUT(float) moments, OUT(float) spectra) {
    DECLARE_PARTIAL;
    if (GROUP >= job->hops) return;
    int bins = sizes->bins, age = job->age + GROUP;
    levels += GROUP * LEVEL_PLANES * bins;
    vec totals[4] = {ZERO, ZERO, ZERO, ZERO};
    EACH_VEC(bin, bins) {
        vec echo = LOAD(levels + ECHO * bins + bin), share = 1.0f / (LOAD(levels + ERROR * bins + bin) + echo + TINY);
        UNROLL for (int i = 0; i < 3; i++) totals[i] += LOAD(levels + i * bins + bin) * share;
        if (bin < sizes->spread_bins) totals[3] += echo;
    }
    float sums[4];
    UNROLL for (int i = 0; i < 4; i++) sums[i] = sum_lanes(totals[i]);
    sum_over_group(sums, 4, partial);
    UNROLL for (int i = 0; i < 3; i++)
        if (THREAD == 0) moments[age % PERIOD * 3 + i] = sums[i];

    EACH_VEC(bin, bins) {
        vec residual = LOAD(levels + RESIDUAL * bins + bin) + DISTORTION * sums[3] / sizes->spread_bins;
        vec error = LOAD(levels + ERROR * bins + bin), echo = LOAD(levels + ECHO * bins + bin);
        cvec product = complex_of(LOAD(levels + PRODUCT * bins + bin), LOAD(levels + QUADRATURE * bins + bin));
        vec likeness = power_of(product) / (error * echo + TINY * TINY);
        vec taken = at_most((1.0f + MARGIN * likeness * likeness) * residual / (error + TINY), 1.0f);
        vec filling = sqrt(taken * (2.0f - taken) * (0.5f * FILLING) * LOAD(levels + FLOOR * bins + bin));
        vec counts = LANE_INDEX + (float)bin < (float)LOWEST_BIN ? ZERO : SPREAD(1.0f);
        for (int mic = 0; mic < sizes->mics; mic++) {
            size_t at = heard_row(GROUP, mic, sizes) + bin;
            int draw = (age % NOISE_VALUES * HOP_STRIDE + mic * MIC_STRIDE) % NOISE_VALUES;
            cvec hiss = weighted(load_bin(noise + draw + bin, bins), filling);
            cvec left = plus(weighted(load_bin(errors + at, bins), 1.0f - taken), hiss);
            store_bin(spectra + at, bins, weighted(minus(load_bin(spectra + at, bins), left), counts));
        }
    }
}
