// For the FFT of real values, whose even and odd ones travel as one complex signal of half the length.
// That lies in local memory, which holds LOCAL_POINTS values; or, if that is 0, in the kernel's argument `scratch`.
#if LOCAL_POINTS
#define SCRATCH LOCAL
#define DECLARE_VALUES(bits) SHARED Stored values[PLACE(LOCAL_POINTS)]
#else
#define SCRATCH GLOBAL
#define DECLARE_VALUES(bits) GLOBAL Stored *values = (GLOBAL Stored *)scratch + WORKER * PLACE(1 << (bits))
#endif
#include "fft.h"

// Declares `fft`, for `count` times 2 to the power of `bits` complex values. The scratch has room for one transform.
#define DECLARE_REAL_FFT(bits, count, twiddles) \
    DECLARE_VALUES(bits);                       \
    Transform fft = transform_of(values, bits, count, twiddles, 2 << (bits))
