// For the FFT of 2 POINTS real values, whose even and odd ones travel as one complex signal of POINTS values.
// These lie in local memory if they fit, and otherwise in the kernel's argument `scratch`.
#if SCRATCH_IS_LOCAL
#define SCRATCH LOCAL
#define DECLARE_VALUES SHARED vec values[FFT_VECS]
#else
#define SCRATCH GLOBAL
#define DECLARE_VALUES GLOBAL vec *values = (GLOBAL vec *)scratch + GROUP * FFT_VECS
#endif
#define CIRCLE (2 << BITS)
#include "fft.h"
