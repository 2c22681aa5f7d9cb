// Two weights for each bin of each snapshot of a run: by its onset, and by its steady coherence. A group takes a stretch
// of bins. `floors` carries each bin's state: the rows below, then two sums a probe.
#include "core.h"
#define STRETCH (THREADS * LANES * RUN)
#define SKIRT 16
enum { PAST, SMOOTHED, LEAST, LEAST_BEFORE, MASS, COMMON, HELD_S, SUMS };
#define GET(row) LOAD(floors + (row) * bins + bin)
#define PUT(row, value) STORE(floors + (row) * bins + bin, value)

KERNEL void weigh(GLOBAL const int *decisions, GLOBAL const float *powers, GLOBAL const float *whitened_spectra,
                  GLOBAL const int *probes, GLOBAL const float *prior, GLOBAL const float *skirt, GLOBAL float *floors,
                  GLOBAL float *weights, int channels, int bins, int floor_period, float hop_s, float past_kept,
                  float smoothing, float coherence_kept) {
    SHARED float level[STRETCH + 2 * SKIRT];
    int blocks = (channels + LANES - 1) / LANES, start = GROUP * STRETCH - SKIRT;
    for (int snapshot = 0; snapshot < decisions[NEW_SNAPSHOTS]; snapshot++) {
        int count = decisions[FRAME] * SNAPSHOTS + snapshot;
        BARRIER;
        EACH_VEC(at, STRETCH + 2 * SKIRT) {
            vec total = ZERO;
            if (start + at >= 0 && start + at < bins)
                for (int block = 0; block < blocks; block++)
                    total += LOAD(powers + (snapshot * blocks + block) * bins + start + at);
            STORE(level + at, total);
        }
        BARRIER;
        EACH_VEC(at, SMALLER(STRETCH, bins - start - SKIRT)) {
            int bin = start + SKIRT + at;
            // The window's skirts carry the phase of a strong neighbour, which would read as a wrong delay.
            vec power = LOAD(level + SKIRT + at) + 1e-30f, leakage = ZERO;
            for (int away = 3; away <= SKIRT; away++)
                leakage += skirt[away] * (LOAD(level + SKIRT + at - away) + LOAD(level + SKIRT + at + away));

            // Minimum statistics. The first snapshot is half empty, and the least of a few more would lie far too low.
            vec past = GET(PAST), smoothed = GET(SMOOTHED), least = GET(LEAST), before = GET(LEAST_BEFORE);
            smoothed += (power - smoothed) * LARGER(smoothing, 1.0f / LARGER(count, 1));
            if (count % floor_period == 0) before = count ? least : SPREAD(1e37f), least = smoothed;
            least = count * smoothing < 1.0f ? smoothed : SMALLER(least, smoothed);
            vec noise = count < 2 ? ZERO : SMALLER(least, before);
            PUT(PAST, past + (power - past) * (1.0f - past_kept));
            PUT(SMOOTHED, smoothed), PUT(LEAST, least), PUT(LEAST_BEFORE, before);

            // Sound is steady near the floor; and a tone is so before the floor has risen to it.
            vec held_s = fabs(power - smoothed) < TONE_WAVER * smoothed ? GET(HELD_S) + hop_s : ZERO;
            vec steady = held_s > TONE_S ? SPREAD(1.0f) : within(STEADY_MARGIN * noise / power - 0.5f, 0.0f, 1.0f);
            steady *= at_least(1.0f - leakage / power, 0.0f);
            // Diffuse sound, self-noise and noise common to all channels leave no imaginary part in a cross-spectrum.
            vec mass = coherence_kept * GET(MASS) + steady, common = coherence_kept * GET(COMMON), excess = ZERO;
            GLOBAL const float *row = whitened_spectra + snapshot * channels * 2 * bins + bin;
            for (int probe = 0; probe < PROBES; probe++) {
                cvec part = weighted(times_conjugate(load_bin(row + probes[2 * probe] * 2 * bins, bins),
                                                     load_bin(row + probes[2 * probe + 1] * 2 * bins, bins)), steady);
                vec sum = coherence_kept * GET(SUMS + 2 * probe) + part.im;
                vec squares = coherence_kept * coherence_kept * GET(SUMS + 2 * probe + 1) + part.im * part.im;
                PUT(SUMS + 2 * probe, sum), PUT(SUMS + 2 * probe + 1, squares);
                excess += sum * sum - CHANCE_MARGIN * squares, common += part.re * (1.0f / PROBES);
            }
            PUT(MASS, mass), PUT(COMMON, common), PUT(HELD_S, held_s);
            excess = sqrt(at_least(excess, 0.0f) * (1.0f / PROBES));

            // Noise that the channels share does not average out over them, so it needs a wider margin.
            vec swing = (COHERENT_SWING * LARGER(common, excess) + FIRST_SWING * FIRST_SWING) / (mass + FIRST_SWING);
            swing = within(swing, NOISE_SWING * rsqrt((float)channels), MOST_SWING);
            vec expected = PAST_MARGIN * at_least(past - noise, 0.0f) + (NOISE_MARGIN + swing) * noise + leakage;
            vec onset = within((power - expected) / at_least(power - noise, 1e-30f), 0.0f, 1.0f);
            STORE(weights + 2 * snapshot * bins + bin, onset * sqrt(sqrt(onset)) * LOAD(prior + bin));
            vec around = LARGER(LOAD(level + SKIRT + at - 4), LOAD(level + SKIRT + at + 4)), worth = LOAD(prior + bin);
            worth = held_s > TONE_S && power > TONE_PROMINENCE * around && worth > 0.0f ? SPREAD(TONE_WORTH) : worth;
            STORE(weights + (2 * snapshot + 1) * bins + bin, steady * excess / (mass + 1.0f) * worth);
        }
    }
}
