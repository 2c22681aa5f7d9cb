// One source for OpenCL, CUDA and machine code, and for two shapes of device. The launcher sets:
//   THREADS  work-items in a group, a power of two: 1 on a CPU, 32 to 1024 on a GPU
//   LANES    floats in a `vec`: 8 or 16 on a CPU, as its registers are wide; 1 on a GPU
//   FUSED    1 if the kernels are plain functions, on a CPU: see fused.h, and native/builtins.h
// A parameter named `NAME_offset` is filled in by the launcher with the start of the slice passed as NAME.

#ifdef __OPENCL_VERSION__
#define KERNEL __kernel __attribute__((reqd_work_group_size(THREADS, 1, 1)))
#define INLINE static inline __attribute__((always_inline))
#define GLOBAL __global
#define THREAD_ID ((int)get_local_id(0))
#define SYNCHRONISE barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
#define RESTRICT restrict
#define ATOMIC_ADD atomic_add
#if FUSED
#define STAGE static __attribute__((noinline))
#define LOCAL __private
#define SHARED
#else
#define LOCAL __local
#define SHARED __local
#define GROUP_ID ((int)get_group_id(0))
#define GROUP_COUNT ((int)get_num_groups(0))
#endif
#else
#define CUDA
#ifdef MOST_REGISTERS
// A compute unit has 65,536 registers, so this asks for as many groups on one as leave each thread that many.
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, LARGER(65536 / MOST_REGISTERS / LARGER(THREADS, 32), 1))
#else
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS)
#endif
#define INLINE __device__ __forceinline__
#define GLOBAL
#define LOCAL
#define SHARED __shared__
#define GROUP_ID ((int)blockIdx.x)
#define GROUP_COUNT ((int)gridDim.x)
#define THREAD_ID ((int)threadIdx.x)
#define SYNCHRONISE __syncthreads()
#define RESTRICT __restrict__
#define ATOMIC_ADD atomicAdd
typedef unsigned short ushort;
#endif

// A kernel's own work-group, how many there are, and which part of a scratch array is its own.
#if FUSED || SEQUENCED
#define GROUP own_group
#define GROUPS all_groups
#else
#define GROUP GROUP_ID
#define GROUPS GROUP_COUNT
#endif
#if FUSED
#define WORKER worker
#else
#define WORKER GROUP
#endif

// A kernel's arrays: those that it only reads, and those that it writes. No two overlap.
#define IN(type) GLOBAL const type *RESTRICT
// Threads pass values to each other through the latter, across barriers, which `restrict` would forbid.
#if THREADS == 1
#define OUT(type) GLOBAL type *RESTRICT
#else
#define OUT(type) GLOBAL type *
#endif

#if THREADS == 1
#define THREAD 0
#define BARRIER
#else
#define THREAD THREAD_ID
#define BARRIER SYNCHRONISE
#endif

#define UNROLL _Pragma("unroll")
// Before a loop of scalars whose turns are independent: a CPU then takes LANES of them at once, and may reorder its
// sums.
#if LANES == 16 && defined(__clang__)
#define IN_LANES _Pragma("clang loop vectorize(assume_safety) vectorize_width(16)")
#elif LANES == 8 && defined(__clang__)
#define IN_LANES _Pragma("clang loop vectorize(assume_safety) vectorize_width(8)")
#else
#define IN_LANES
#endif
// A GPU has the sizes compiled in. A loop that is UNROLL_SIZED keeps its arrays in registers there, and one that is
// IN_FLIGHT loads for several turns before it waits.
#if LANES == 1
#define PRAGMA(words) _Pragma(#words)
#define UNROLL_SIZED UNROLL
#define IN_FLIGHT(turns) PRAGMA(unroll turns)
#else
#define UNROLL_SIZED
#define IN_FLIGHT(turns)
#endif
// From `first`, which is below `step`. On CUDA all threads count the same turns, so that the compiler can unroll them.
// PoCL 3.1 miscompiles that form.
#ifdef CUDA
#define EACH_FROM(index, first, count, step)                                                                     \
    for (int index = (first), index##_done = 0; index##_done < (count); index##_done += (step), index += (step)) \
        if ((count) % (step) == 0 || index < (count))
#else
#define EACH_FROM(index, first, count, step) for (int index = (first); index < (count); index += (step))
#endif
// The group shares out 0 <= index < count, one at a time or one vec at a time.
#define EACH(index, count) EACH_FROM(index, THREAD, count, THREADS)
#define EACH_VEC(index, count) EACH_FROM(index, THREAD * LANES, count, THREADS * LANES)
// Written as comparisons so that they compile to one instruction and turn a NaN in `a` into `b`.
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))

#if LANES > 1
typedef long Index;  // whichever makes addresses most cheaply
#define JOINED(a, b) a##b
#define WIDENED(name, lanes) JOINED(name, lanes)
typedef WIDENED(float, LANES) vec;
typedef WIDENED(int, LANES) ivec;
#ifdef __clang__
// PoCL's vloadn can come out as one load for each two lanes.
typedef vec __attribute__((aligned(4))) unaligned;
INLINE __attribute__((overloadable)) vec LOAD(GLOBAL const float *at) { return *(GLOBAL const unaligned *)at; }
INLINE __attribute__((overloadable)) vec LOAD(LOCAL const float *at) { return *(LOCAL const unaligned *)at; }
INLINE __attribute__((overloadable)) void STORE(GLOBAL float *at, vec value) { *(GLOBAL unaligned *)at = value; }
INLINE __attribute__((overloadable)) void STORE(LOCAL float *at, vec value) { *(LOCAL unaligned *)at = value; }
#else
#define LOAD(pointer) WIDENED(vload, LANES)(0, pointer)
#define STORE(pointer, value) WIDENED(vstore, LANES)(value, 0, pointer)
#endif
#define TO_INT WIDENED(convert_int, LANES)
#define TO_FLOAT WIDENED(convert_float, LANES)
#define SPREAD(value) ((vec)(value))
#define FIRST_LANE(value) (value).s0
#define EVENS(a, b) ((vec)((a).even, (b).even))
#define ODDS(a, b) ((vec)((a).odd, (b).odd))
#if LANES == 16
#define LANE_INDEX ((vec)(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15))
#define REVERSED(value) (value).sfedcba9876543210
#define FOLDED_TO_EIGHT(join, value) join((value).lo, (value).hi)
#else
#define LANE_INDEX ((vec)(0, 1, 2, 3, 4, 5, 6, 7))
#define REVERSED(value) (value).s76543210
#define FOLDED_TO_EIGHT(join, value) (value)
#endif
#define EITHER(a, b) ((a) | (b))
#define ANY(flags) any_lane(flags)
#define GATHER_FOUR(table, at) table[at.x], table[at.y], table[at.z], table[at.w]
#define GATHER_EIGHT(table, at) GATHER_FOUR(table, at.lo), GATHER_FOUR(table, at.hi)
#define SUM(a, b) ((a) + (b))

INLINE float sum_lanes(vec value) {
    float8 eight = FOLDED_TO_EIGHT(SUM, value);
    float4 four = eight.lo + eight.hi;
    return (four.x + four.z) + (four.y + four.w);
}

INLINE int any_lane(ivec flags) {
    int8 eight = FOLDED_TO_EIGHT(EITHER, flags);
    int4 four = eight.lo | eight.hi;
    return (four.x | four.y | four.z | four.w) != 0;
}

INLINE float highest_lane(vec value) {
    float8 eight = FOLDED_TO_EIGHT(LARGER, value);
    float4 four = LARGER(eight.lo, eight.hi);
    float2 two = LARGER(four.lo, four.hi);
    return LARGER(two.x, two.y);
}

INLINE vec gather(GLOBAL const float *table, ivec at) {
#if LANES == 16
    return (vec)(GATHER_EIGHT(table, at.lo), GATHER_EIGHT(table, at.hi));
#else
    return (vec)(GATHER_EIGHT(table, at));
#endif
}

// Keeps the compiler from merging one shuffle into the next, which gives several times as many instructions.
#if LANES == 16 && defined(__AVX512F__)
#define SETTLE(value) __asm__("" : "+v"(value))
#else
#define SETTLE(value)
#endif

// A processor shuffles most cheaply within each four floats, or whole fours.
#define ZIP_LOW(a, b) (a).x, (b).x, (a).y, (b).y
#define ZIP_HIGH(a, b) (a).z, (b).z, (a).w, (b).w
#if LANES == 16
#define IN_FOURS(zip, a, b) \
    ((vec)(zip(a.lo.lo, b.lo.lo), zip(a.lo.hi, b.lo.hi), zip(a.hi.lo, b.hi.lo), zip(a.hi.hi, b.hi.hi)))
#define EVERY_OTHER_FOUR(side, a, b) ((vec)(a.lo.side, a.hi.side, b.lo.side, b.hi.side))
#else
#define IN_FOURS(zip, a, b) ((vec)(zip(a.lo, b.lo), zip(a.hi, b.hi)))
#define EVERY_OTHER_FOUR(side, a, b) ((vec)(a.side, b.side))
#endif

INLINE void settle_into(vec *rows, vec *next) {
    UNROLL for (int i = 0; i < LANES; i++) {
        SETTLE(next[i]);
        rows[i] = next[i];
    }
}

// Each square of four by four is turned, and then the squares change places.
INLINE void transpose(vec *rows) {
    vec next[LANES];
    UNROLL for (int stage = 0; stage < 2; stage++) {
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            vec a = rows[i / 2 * 4 + i % 2], b = rows[i / 2 * 4 + i % 2 + 2];
            next[2 * i] = IN_FOURS(ZIP_LOW, a, b);
            next[2 * i + 1] = IN_FOURS(ZIP_HIGH, a, b);
        }
        settle_into(rows, next);
    }
    UNROLL for (int stage = 4; stage < LANES; stage *= 2) {
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            vec a = rows[i / 4 * 8 + i % 4], b = rows[i / 4 * 8 + i % 4 + 4];
            next[i] = EVERY_OTHER_FOUR(lo, a, b);
            next[i + LANES / 2] = EVERY_OTHER_FOUR(hi, a, b);
        }
        settle_into(rows, next);
    }
}
#else
typedef int Index;
typedef float vec;
typedef int ivec;
#define LOAD(pointer) (*(pointer))
#define STORE(pointer, value) (*(pointer) = (value))
#define TO_INT (int)
#define TO_FLOAT (float)
#define SPREAD(value) ((float)(value))
#define FIRST_LANE(value) (value)
#define LANE_INDEX 0.0f
#define REVERSED(value) (value)
#define ANY(flags) (flags)
#define sum_lanes(value) (value)
#define highest_lane(value) (value)
#define EVENS(a, b) (a)
#define ODDS(a, b) (b)
#define transpose(rows)
#define gather(table, at) (table)[at]
#endif

// Of `run` vecs end to end, the sum of each `run` neighbouring floats. Overwrites the vecs.
INLINE vec sum_runs(vec *parts, int run) {
    UNROLL for (int stage = 1; stage < 16; stage *= 2)
        UNROLL for (int i = 0; i < 8; i++)
            if (2 * stage * i < run && stage < run)
                parts[i] = EVENS(parts[2 * i], parts[2 * i + 1]) + ODDS(parts[2 * i], parts[2 * i + 1]);
    return parts[0];
}

#if LANES > 1 && defined(__clang__) && (defined(__x86_64__) || defined(__aarch64__))
#define PREFETCH(pointer) __builtin_prefetch((const void *)(size_t)(pointer))
#else
#define PREFETCH(pointer)
#endif

// Signed samples of 16 bits, scaled so that full scale is 1.
INLINE vec load_shorts(GLOBAL const ushort *at) {
#if LANES > 1 && defined(__clang__)
    typedef WIDENED(ushort, LANES) __attribute__((aligned(2))) unaligned_shorts;
    ivec bits = TO_INT(*(GLOBAL const unaligned_shorts *)at);
    ivec whole = (bits ^ 32768) - 32768;
#elif LANES > 1
    ivec whole = (TO_INT(WIDENED(vload, LANES)(0, at)) ^ 32768) - 32768;
#else
    ivec whole = *(GLOBAL const short *)at;
#endif
    return TO_FLOAT(whole) * (1.0f / 32768);
}

typedef struct { vec re, im; } cvec;

INLINE cvec complex_of(vec re, vec im) { cvec z; z.re = re; z.im = im; return z; }
INLINE cvec plus(cvec a, cvec b) { return complex_of(a.re + b.re, a.im + b.im); }
INLINE cvec minus(cvec a, cvec b) { return complex_of(a.re - b.re, a.im - b.im); }
INLINE cvec times(cvec a, cvec b) { return complex_of(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re); }
INLINE cvec times_conjugate(cvec a, cvec b) { return complex_of(a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im); }
INLINE vec power_of(cvec z) { return z.re * z.re + z.im * z.im; }

// Of values that are positive and finite. An x86 processor's estimate and one of Newton's steps are right to the last
// two bits, and take a quarter of the time of its root and its division.
INLINE vec inverse_root(vec value) {
#if LANES == 16 && defined(__AVX512F__)
    vec guess = __builtin_ia32_rsqrt14ps512_mask(value, value, 0xffff);
#elif LANES == 8 && defined(__AVX2__)
    vec guess = __builtin_ia32_rsqrtps256(value);
#else
    vec guess = rsqrt(value);
    return guess;
#endif
    return guess + 0.5f * guess * (1.0f - value * guess * guess);
}

// The floor is a normal float32, because denormals are flushed to zero.
INLINE cvec whitened(cvec z) {
    vec scale = inverse_root(power_of(z) + 1e-30f);
    return complex_of(z.re * scale, z.im * scale);
}

// A spectrum is stored as `bins` real parts followed by `bins` imaginary parts.
INLINE cvec load_bin(GLOBAL const float *at, int bins) { return complex_of(LOAD(at), LOAD(at + bins)); }
INLINE void store_bin(GLOBAL float *at, int bins, cvec z) { STORE(at, z.re); STORE(at + bins, z.im); }
