// A voice's spectra, as its reference microphone heard it: Souden's MVDR filter against all else, then a mild mask.
#include "hermitian.h"

INLINE void extract_group(int mics, int group, IN(float) voices, IN(float) ring, IN(float) total, IN(float) covariances,
                          IN(float) masks, OUT(float) extracted, int bins, int ring_length) {
    int count = (int)voices[VOICE_COUNT], entry = group % count, first_bin = group / count * GROUP_BINS;
    GLOBAL const float *voice = voices + FIRST_VOICE + entry * VOICE;
    if (!voice[WANTED]) return;
    int place = (int)voice[PLACE];

    EACH_VEC(offset, SMALLER(GROUP_BINS, bins - first_bin)) {
        int bin = first_bin + offset;
        cvec own[MOST_TRIANGLE], rest[MOST_TRIANGLE], filter[MOST_MICS];
        vec scale = SPREAD(1e-30f), trace = SPREAD(1e-9f);
        for (int mic = 0; mic < mics; mic++) scale += LOAD(MATRIX(total, 0, AT(mic, mic)));
        scale = 1.0f / scale;
        for (int i = 0; i < TRIANGLE; i++) {
            own[i] = scaled_by(LOAD_ENTRY(covariances, place, i), scale);
            rest[i] = minus(scaled_by(LOAD_ENTRY(total, 0, i), scale), own[i]);
        }
        factorise(mics, rest, SPREAD(LOADING / mics));
        invert(mics, rest);
        EACH_ENTRY(row, column)
            trace += (row == column ? 1.0f : 2.0f) * times_conjugate(rest[AT(row, column)], own[AT(row, column)]).re;
        for (int row = 0; row < mics; row++) filter[row] = complex_of(ZERO, ZERO);
        for (int k = 0; k < mics; k++) {
            cvec towards = entry_of(own, k, (int)voice[REFERENCE]);
            for (int row = 0; row < mics; row++) filter[row] = plus(filter[row], times(entry_of(rest, row, k), towards));
        }
        for (int t = 0; t < (int)voice[WANTED]; t++) {
            int snapshot = ((int)voice[FROM] + t) % ring_length;
            cvec sum = complex_of(ZERO, ZERO);
            for (int mic = 0; mic < mics; mic++)
                sum = plus(sum, times_conjugate(load_bin(ENTRY(ring, snapshot * mics + mic), bins), filter[mic]));
            vec mask = LOAD(masks + (place * ring_length + snapshot) * bins + bin);
            mask = sqrt(LARGER(mask, SPREAD(LEAST_MASK))) / LARGER(trace, SPREAD(1e-9f));
            store_bin(ENTRY(extracted, (int)voice[ROW] + t), bins, scaled_by(sum, mask));
        }
    }
}

KERNEL void extract(IN(float) voices, IN(float) ring, IN(float) total, IN(float) covariances, IN(float) masks,
                    OUT(float) extracted, int mics, int bins, int ring_length) {
    FOR_ANY_MICS(extract_group, GROUP, voices, ring, total, covariances, masks, extracted, bins, ring_length);
}
