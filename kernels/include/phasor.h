// exp(2 pi i turns). NVIDIA's own sine is right to 4e-7 within half a turn. OpenCL promises nothing of its quick one,
// so other devices take Taylor series of the half angle, which inline and vectorise.
INLINE cvec phasor(vec turns) {
#ifdef CUDA
    float angle = 6.2831853f * (turns - rintf(turns));
    return complex_of(__cosf(angle), __sinf(angle));
#else
    turns -= TO_FLOAT(TO_INT(turns));
    turns -= TO_FLOAT(TO_INT(2.0f * turns));
    vec x = 3.14159265f * turns, s = x * x;
    vec sine = x * (1.0f + s * (-1.6666667e-1f + s * (8.3333333e-3f + s * (-1.9841270e-4f +
               s * (2.7557319e-6f + s * -2.4605e-8f)))));
    vec cosine = 1.0f + s * (-0.5f + s * (4.1666667e-2f + s * (-1.3888889e-3f + s * (2.4801587e-5f +
                 s * (-2.7557319e-7f + s * 2.0595e-9f)))));
    return complex_of(cosine * cosine - sine * sine, 2.0f * sine * cosine);
#endif
}
