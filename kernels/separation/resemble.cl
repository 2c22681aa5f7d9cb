// How like each voice each new bin is: the complex angular central Gaussian of Ito, Araki and Nakatani. Its shape is
// what the voice has gathered, plus a prior from where its track is. Voice 0 is the background.
// The background's groups also add the new snapshots to the covariance of all sound.
#include "hermitian.h"
#include "phasor.h"

KERNEL void resemble(IN(float) voices, IN(float) ring, IN(float) diffuse, IN(float) shapes, IN(float) counts,
                     OUT(float) total, OUT(float) likeness, int mics, int bins, int hops, float turns_per_m) {
    int count = (int)voices[VOICE_COUNT], entry = GROUP % count, first_bin = GROUP / count * GROUP_BINS;
    GLOBAL const float *voice = voices + FIRST_VOICE + entry * VOICE;
    int place = (int)voice[PLACE];
    float known = voice[KNOWN];

    EACH_VEC(offset, SMALLER(GROUP_BINS, bins - first_bin)) {
        int bin = first_bin + offset;
        cvec wave[MOST_MICS], m[MOST_TRIANGLE], z[MOST_HOPS][MOST_MICS];
        for (int mic = 0; mic < mics; mic++)
            wave[mic] = scaled_by(phasor(-voice[PATHS + mic] * turns_per_m * (LANE_INDEX + (float)bin)),
                                  SPREAD(voice[AMPLITUDES + mic]));
        vec scale = 1.0f / (known * LOAD(counts + place * bins + bin) + PRIOR), lengths[MOST_HOPS],
            determinant = SPREAD(1.0f);
        EACH_ENTRY(row, column) {
            cvec prior = times_conjugate(wave[row], wave[column]);
            prior.re += (entry ? 1.0f - DIRECT : 1.0f) * LOAD(MATRIX(diffuse, 0, AT(row, column)));
            cvec gathered = LOAD_ENTRY(shapes, place, AT(row, column));
            m[AT(row, column)] = plus(scaled_by(gathered, known * scale), scaled_by(prior, PRIOR * scale));
        }
        factorise(mics, m, SPREAD(LOADING / mics));
        for (int mic = 0; mic < mics; mic++) determinant *= m[AT(mic, mic)].re;
        for (int t = 0; t < hops; t++) {
            lengths[t] = load_unit(mics, ring, (int)voices[NEWEST] + t, bins, bin, z[t]);
            vec distance = SPREAD(1e-9f);
            for (int mic = 0; mic < mics; mic++) wave[mic] = z[t][mic];
            divide(mics, m, wave);
            for (int mic = 0; mic < mics; mic++) distance += power_of(wave[mic]);
            vec logarithm = TEMPER * (2.0f * log(determinant) - (float)mics * log(distance)) + voice[LOG_PRIOR];
            store_bin(ENTRY(likeness, entry * hops + t), bins, complex_of(logarithm, distance));
        }
        if (!entry) accumulate(mics, total, 0, voices[FADE], z, lengths, hops, bins, bin);
    }
}
