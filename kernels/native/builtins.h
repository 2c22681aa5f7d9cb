// The part of OpenCL C's library that the kernels use, for Clang with no OpenCL driver. All of it inlines.

#define __OPENCL_VERSION__ 120
#define ANY_TYPE static inline __attribute__((always_inline, overloadable))
#define as_float8(x) __builtin_astype(x, float8)
#define atomic_add(counter, amount) __sync_fetch_and_add(counter, amount)
#define atomic_inc(counter) __sync_fetch_and_add(counter, 1)

typedef unsigned short ushort;
typedef __SIZE_TYPE__ size_t;

#define VECTORS_OF(n)                                                                                \
    typedef float float##n __attribute__((ext_vector_type(n)));                                      \
    typedef int int##n __attribute__((ext_vector_type(n)));                                          \
    typedef ushort ushort##n __attribute__((ext_vector_type(n)));                                    \
    ANY_TYPE int##n convert_int##n(float##n x) { return __builtin_convertvector(x, int##n); }        \
    ANY_TYPE int##n convert_int##n(ushort##n x) { return __builtin_convertvector(x, int##n); }       \
    ANY_TYPE float##n convert_float##n(int##n x) { return __builtin_convertvector(x, float##n); }

VECTORS_OF(2)
VECTORS_OF(4)
VECTORS_OF(8)
VECTORS_OF(16)

ANY_TYPE float4 vload4(size_t index, __global const float *values) {
    typedef float4 __attribute__((aligned(4))) unaligned4;
    return ((__global const unaligned4 *)values)[index];
}

// `real` is float or a vector of them, and `whole` the matching int. A processor's own exp, log and acos take one value
// at a time, so these are series, right to a few units in the last place:
//   exp    x = n log 2 + r. Taylor's series gives exp(r), and n becomes the exponent's bits.
//   log    x = m 2^n, with m near 1, and log m = 2 atanh((m - 1) / (m + 1)). x must be positive and normal.
//   acos   Abramowitz and Stegun, formula 4.4.46.
#define MATHEMATICS_OF(real, whole, to_real, to_whole)                                               \
    ANY_TYPE real sqrt(real x) { return __builtin_elementwise_sqrt(x); }                             \
    ANY_TYPE real rsqrt(real x) { return 1.0f / sqrt(x); }                                           \
    ANY_TYPE real fabs(real x) { return __builtin_elementwise_abs(x); }                              \
                                                                                                     \
    ANY_TYPE real exp(real x) {                                                                      \
        x = x > -87.0f ? x : (real)(-87.0f);                                                         \
        x = x < 88.0f ? x : (real)(88.0f);                                                           \
        whole biased = to_whole(x * 1.44269504f + 127.5f);                                           \
        real n = to_real(biased - 127);                                                              \
        real r = x - n * 0.693359375f + n * 2.12194440e-4f;                                          \
        real series = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720));                               \
        series = 1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * series)));                       \
        return series * __builtin_astype(biased << 23, real);                                        \
    }                                                                                                \
                                                                                                     \
    ANY_TYPE real log(real x) {                                                                      \
        whole bits = __builtin_astype(x, whole);                                                     \
        whole n = (bits - 0x3f3504f3) >> 23; /* the bits of the root of one half */                  \
        real m = __builtin_astype(bits - n * (1 << 23), real);                                       \
        real t = (m - 1.0f) / (m + 1.0f), s = t * t;                                                 \
        real series = 2.0f + s * (2.0f / 3 + s * (2.0f / 5 + s * (2.0f / 7 + s * (2.0f / 9))));      \
        return to_real(n) * 0.693147181f + t * series;                                               \
    }                                                                                                \
                                                                                                     \
    ANY_TYPE real acos(real x) {                                                                     \
        real a = fabs(x);                                                                            \
        real series = 0.0308918810f + a * (-0.0170881256f + a * (0.0066700901f - a * 0.0012624911f)); \
        series = 1.5707963050f + a * (-0.2145988016f + a * (0.0889789874f + a * (-0.0501743046f + a * series))); \
        real angle = sqrt(1.0f - a) * series;                                                        \
        return x < 0.0f ? 3.14159265f - angle : angle;                                               \
    }

MATHEMATICS_OF(float, int, (float), (int))
MATHEMATICS_OF(float8, int8, convert_float8, convert_int8)
MATHEMATICS_OF(float16, int16, convert_float16, convert_int16)

// The host passes a kernel's arguments as an array of these.
typedef union { __global void *pointer; int as_int; float as_float; } Argument;

#ifdef _WIN32
#define EXPORTED __attribute__((dllexport))
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
