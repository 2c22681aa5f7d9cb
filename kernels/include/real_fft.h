// For the FFT of real values, whose even and odd ones travel as one complex signal of half the length.
// That lies in local memory, which holds LOCAL_POINTS values; or, if that is 0, in the kernel's argument `scratch`.
#if LOCAL_POINTS
#define SCRATCH LOCAL
#define DECLARE_VALUES(bits) SHARED vec values[FFT_VECS(LOCAL_POINTS)]
#else
#define SCRATCH GLOBAL
#define DECLARE_VALUES(bits) GLOBAL vec *values = (GLOBAL vec *)scratch + WORKER * FFT_VECS(1 << (bits))
#endif
#include "fft.h"

// Declares `fft`, for 2 to the power of `bits` complex values.
#define DECLARE_REAL_FFT(bits, twiddles) \
    DECLARE_VALUES(bits);                \
    Transform fft = transform_of(values, bits, twiddles, 2 << (bits))
