// The peaks of the pooled pairs' correlations, for the streams whose pool `listen` has filled.
// checks/listening.py has the reference. A group takes LANES pairs at a time.
#include "common.h"
#include "scalar.h"
#include "group.h"
#include "real_fft.h"
#include "correlation.h"

RECORDS

typedef struct { vec height, lag; } Peak;

INLINE void keep_higher(Peak *best, vec height, vec lag) {
    best->lag = height > best->height ? lag : best->lag;
    best->height = LARGER(height, best->height);
}

INLINE Peak highest_peak(Peak own, LOCAL float *partial) {
#if THREADS > 1
    own.height = highest_of_group(own.height, &own.lag, partial);
#endif
    return own;
}

// Periodic sound has many peaks that are nearly as high. Of those, one that the pair's length allows is taken.
INLINE Peak preferred(Peak any, Peak allowed, vec reach) {
    vec needed = fabs(allowed.lag) < reach - 0.5f ? NEARLY_AS_HIGH * any.height : SPREAD(1e30f);
    any.lag = allowed.height > needed ? allowed.lag : any.lag;
    any.height = allowed.height > needed ? allowed.height : any.height;
    return any;
}

// `peaks` is (tasks, upward or downward, PeakPlane, padded pairs). The pairs' `reaches` are in whole lags.
KERNEL void look(int count, IN(Sizes) sizes, IN(Task) tasks, IN(float) pools, IN(float) reaches, IN(float) lag_twiddles,
                 OUT(float) scratch, OUT(float) peaks) {
    DECLARE_REAL_FFT(sizes->lag_bits, 1, lag_twiddles);
    DECLARE_PARTIAL;
    int bins = sizes->bins, blocks = (sizes->pairs + LANES - 1) / LANES, padded = blocks * LANES;
    for (int index = GROUP; index < count * blocks; index += GROUPS) {
        int task = index / blocks, first = index % blocks * LANES;
        if (tasks[task].mass == 0.0f) continue;
        GLOBAL const float *pool = pools + (size_t)tasks[task].stream * sizes->pairs * 2 * bins;
        ivec rows = TO_INT(at_most(LANE_INDEX + (float)first, sizes->pairs - 1)) * 2 * bins;
        BARRIER;
        EACH(point, fft.points) put(fft, point, complex_zero());
        BARRIER;
        EACH(bin, bins) place_bin(fft, 0, bin, complex_of(gather(pool + bin, rows), gather(pool + bins + bin, rows)));
        transform_reversed(fft);

        vec reach = LOAD(reaches + first);
        Peak any[2], allowed[2];
        UNROLL for (int down = 0; down < 2; down++) {
            any[down].height = allowed[down].height = SPREAD(-1e30f);
            any[down].lag = allowed[down].lag = ZERO;
        }
        EACH(point, 2 * fft.points) {
            int whole = point - fft.points;
            vec before = correlation_at(fft, 0, whole - 1), after = correlation_at(fft, 0, whole + 1);
            vec top = correlation_at(fft, 0, whole), bend = 4.0f * top - 2.0f * (before + after);
            vec lag = (float)whole + within((after - before) / (bend + 1e-12f), -0.49f, 0.49f);
            UNROLL for (int down = 0; down < 2; down++) {
                vec height = down ? -top : top;
                keep_higher(any + down, height, lag);
                keep_higher(allowed + down, fabs((float)whole) <= reach ? height : SPREAD(-1e30f), lag);
            }
        }
        UNROLL for (int down = 0; down < 2; down++) {
            Peak highest = highest_peak(any[down], partial);
            Peak chosen = preferred(highest, highest_peak(allowed[down], partial), reach);
            GLOBAL float *own = peaks + (size_t)(2 * task + down) * PEAK_PLANES * padded + first;
            if (THREAD != 0) continue;
            STORE(own + HIGHEST * padded, highest.height);
            STORE(own + CHOSEN_HEIGHT * padded, chosen.height);
            STORE(own + CHOSEN_LAG * padded, chosen.lag);
        }
    }
}
