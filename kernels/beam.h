// Delay-and-sum over the RUN vecs of bins that one work-item owns.
// `steering` holds, for each channel, its delay in turns per bin and then its gain.

// exp(2 pi i turns), from Taylor series of the half angle. It inlines and vectorises on any device.
INLINE cvec phasor(vec turns) {
    turns -= TO_FLOAT(TO_INT(turns));
    turns -= TO_FLOAT(TO_INT(2.0f * turns));
    vec x = 3.14159265f * turns, s = x * x;
    vec sine = x * (1.0f + s * (-1.6666667e-1f + s * (8.3333333e-3f + s * (-1.9841270e-4f +
               s * (2.7557319e-6f + s * -2.4605e-8f)))));
    vec cosine = 1.0f + s * (-0.5f + s * (4.1666667e-2f + s * (-1.3888889e-3f + s * (2.4801587e-5f +
                 s * (-2.7557319e-7f + s * 2.0595e-9f)))));
    return complex_of(cosine * cosine - sine * sine, 2.0f * sine * cosine);
}

INLINE int first_bin(int chunk) { return (chunk * THREADS + THREAD) * RUN * LANES; }
INLINE int run_from(int first, int bins) { return SMALLER(RUN, (bins - first) / LANES); }

// The steering factor of a channel at the first vec; each later vec is one `step` further round.
INLINE cvec first_factor(GLOBAL const float *steering, int channel, int first, cvec *step) {
    float turns = steering[2 * channel], gain = steering[2 * channel + 1];
    cvec factor = phasor(turns * (LANE_INDEX + (float)first));
    *step = RUN > 1 ? phasor(SPREAD(turns * LANES)) : factor;
    return complex_of(gain * factor.re, gain * factor.im);
}

INLINE void clear_beam(cvec *beam) {
    for (int i = 0; i < RUN; i++) beam[i] = complex_of(SPREAD(0.0f), SPREAD(0.0f));
}

INLINE void add_channel(cvec *beam, GLOBAL const float *spectra, GLOBAL const float *steering, int channel, int first,
                        int bins) {
    cvec step, factor = first_factor(steering, channel, first, &step);
    for (int i = 0; i < run_from(first, bins); i++) {
        beam[i] = plus(beam[i], times(load_bin(spectra + channel * 2 * bins + first + i * LANES, bins), factor));
        factor = times(factor, step);
    }
}
