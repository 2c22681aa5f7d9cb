// Share each new bin among the voices by its likeness, and add each voice's share to its shape and its covariance.
#include "hermitian.h"

KERNEL void apportion(IN(float) voices, IN(float) ring, IN(float) likeness, OUT(float) shapes, OUT(float) counts,
                      OUT(float) covariances, OUT(float) masks, int mics, int bins, int hops, int ring_length) {
    int count = (int)voices[VOICE_COUNT], entry = GROUP % count, first_bin = GROUP / count * GROUP_BINS;
    GLOBAL const float *voice = voices + FIRST_VOICE + entry * VOICE;
    int place = (int)voice[PLACE], newest = (int)voices[NEWEST];
    float kept = voices[FADE] * voice[KNOWN];

    EACH_VEC(offset, SMALLER(GROUP_BINS, bins - first_bin)) {
        int bin = first_bin + offset;
        for (int t = 0; t < ring_length && !voice[KNOWN]; t++)
            STORE(masks + (place * ring_length + t) * bins + bin, SPREAD(0.5f));
        cvec z[MOST_HOPS][MOST_MICS];
        vec for_shape[MOST_HOPS], for_covariance[MOST_HOPS], gathered = kept * LOAD(counts + place * bins + bin);
        for (int t = 0; t < hops; t++) {
            cvec own = load_bin(ENTRY(likeness, entry * hops + t), bins);
            vec odds = ZERO, length = load_unit(mics, ring, newest + t, bins, bin, z[t]);
            for (int other = 0; other < count; other++) {
                vec lead = LOAD(ENTRY(likeness, other * hops + t)) - own.re;
                odds += exp(SMALLER(lead, SPREAD(40.0f)));
            }
            vec share = length > 0.0f ? 1.0f / odds : ZERO;
            for_shape[t] = share * (float)mics / own.im, for_covariance[t] = share * length, gathered += share;
            STORE(masks + (place * ring_length + newest + t) * bins + bin, share);
        }
        STORE(counts + place * bins + bin, gathered);
        accumulate(mics, shapes, place, kept, z, for_shape, hops, bins, bin);
        // The background gets no filter of its own.
        if (entry) accumulate(mics, covariances, place, kept, z, for_covariance, hops, bins, bin);
    }
}
