// What CUDA source needs to be C++. A block's threads are fibres, which take turns from one barrier or shuffle to the
// next. Blocks and threads run backward in every other launch, so that no result can lean on their order.
#include <math.h>
#include <string.h>
#include <ucontext.h>
#include <utility>
#include <xmmintrin.h>

#define UNCOUNTED __attribute__((no_sanitize("thread")))
#define EXPORTED extern "C" __attribute__((visibility("default")))

static inline float rsqrt(float value) { return 1.0f / sqrt(value); }

// One access of eight bytes, as on a GPU, and not two of four.
struct alignas(8) float2 {
    float x, y;
    float2() = default;
    float2(const float2 &other) { *(long *)this = *(const volatile long *)&other; }
    void operator=(const float2 &other) { *(volatile long *)this = *(const long *)&other; }
};

static inline unsigned int __brev(unsigned int value) {
    value = (value & 0x55555555) << 1 | (value >> 1 & 0x55555555);
    value = (value & 0x33333333) << 2 | (value >> 2 & 0x33333333);
    return __builtin_bswap32((value & 0x0f0f0f0f) << 4 | (value >> 4 & 0x0f0f0f0f));
}

// All of a program's __shared__ arrays lie in one section, so that they can be filled with NaN before each block.
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[], __stop_shared_memory[];
__attribute__((used)) __shared__ char so_that_the_section_exists;

// As programs.py has it.
struct Counts { long barriers, accesses, thread_slots, shared_passes, shared_conflicts; };

// A build that counts has these from counting.h.
UNCOUNTED static void count_warp(int first, int end, Counts *counts);
UNCOUNTED static void count_block(int threads, Counts *counts);
#ifndef COUNTING
static void count_warp(int, int, Counts *) {}
static void count_block(int, Counts *) {}
#endif

namespace simulated {

constexpr int MOST_THREADS = 1024, WARP = 32, STACK_BYTES = 32768, FINISHED = -1, FLUSH_DENORMALS = 0x8040;

struct Fibre {
    void *resume[5];
    bool started;
    int waits_at;  // a barrier's line, or FINISHED
    int reach;     // of the shuffle that it waits at, or 0
    float offered, received;
    alignas(64) char stack[STACK_BYTES];
};

// All that a thread may read beside global and shared memory.
static struct {
    struct { int x; } thread, block, grid;
    void *scheduler[5];
    void (*body)();
    void **arguments;
    bool backward;
    Fibre fibres[MOST_THREADS];
} state;

UNCOUNTED __attribute__((noinline)) static void jump_to(void **place) { __builtin_longjmp(place, 1); }

UNCOUNTED __attribute__((noinline)) static void wait_at(int line) {
    Fibre &own = state.fibres[state.thread.x];
    own.waits_at = line;
    if (!__builtin_setjmp(own.resume)) jump_to(state.scheduler);
}

UNCOUNTED static float shuffle(float value, int reach) {
    Fibre &own = state.fibres[state.thread.x];
    own.offered = value;
    own.reach = reach;
    wait_at(0);
    own.reach = 0;
    return own.received;
}

UNCOUNTED static void run_blocks_for_ever() {
    for (;;) {
        state.body();
        wait_at(FINISHED);
    }
}

// Lets one thread run to its next barrier. Only a fibre's first start needs ucontext, which makes a system call.
UNCOUNTED __attribute__((noinline)) static void resume(int thread) {
    Fibre &fibre = state.fibres[state.thread.x = thread];
    if (__builtin_setjmp(state.scheduler)) return;
    if (fibre.started) jump_to(fibre.resume);
    fibre.started = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {fibre.stack, 0, STACK_BYTES};
    makecontext(&context, run_blocks_for_ever, 0);
    setcontext(&context);
}

// Runs a warp to its next barrier. False if its lanes come to different shuffles.
UNCOUNTED static bool run_warp(int first, int end) {
    for (;;) {
        for (int turn = first; turn < end; turn++) resume(state.backward ? first + end - 1 - turn : turn);
        int reach = state.fibres[first].reach;
        for (int thread = first; thread < end; thread++) {
            if (state.fibres[thread].reach != reach) return false;
            state.fibres[thread].received = state.fibres[thread ^ reach].offered;
        }
        if (!reach) return true;
    }
}

// False if threads wait at different barriers.
UNCOUNTED static bool run_block(int threads, Counts *counts) {
    memset(__start_shared_memory, 0xFF, __stop_shared_memory - __start_shared_memory);
    int width = threads < WARP ? threads : WARP;
    for (int barriers = 0;; barriers++) {
        for (int done = 0; done < threads; done += width) {
            int first = state.backward ? threads - width - done : done;
            if (!run_warp(first, first + width)) return false;
            count_warp(first, first + width, counts);
        }
        for (int thread = 0; thread < threads; thread++)
            if (state.fibres[thread].waits_at != state.fibres[0].waits_at) return false;
        if (barriers > counts->barriers) counts->barriers = barriers;
        if (state.fibres[0].waits_at == FINISHED) return count_block(threads, counts), true;
    }
}

UNCOUNTED static bool run(void (*body)(), int blocks, int threads, void **arguments, Counts *counts) {
    unsigned int mode = _mm_getcsr();
    _mm_setcsr(mode | FLUSH_DENORMALS);  // as CuPy has NVRTC do
    state.body = body;
    state.arguments = arguments;
    state.grid.x = blocks;
    state.backward = !state.backward;
    bool in_step = true;
    for (int turn = 0; turn < blocks && in_step; turn++) {
        state.block.x = state.backward ? blocks - 1 - turn : turn;
        in_step = run_block(threads, counts);
    }
    _mm_setcsr(mode);
    return in_step;
}

template <class... Types, size_t... Indices>
UNCOUNTED void call(void (*kernel)(Types...), std::index_sequence<Indices...>) {
    kernel(*static_cast<Types *>(state.arguments[Indices])...);
}

template <class... Types> void call(void (*kernel)(Types...)) { call(kernel, std::index_sequence_for<Types...>()); }

template <class... Types> int list_sizes(void (*)(Types...), int *sizes) {
    ((*sizes++ = sizeof(Types)), ...);
    return sizeof...(Types);
}

}  // namespace simulated

#define __global__
#define __device__ static
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __syncthreads() simulated::wait_at(__LINE__)
#define __shfl_xor_sync(lanes, value, reach) simulated::shuffle(value, reach)
#define atomicAdd __sync_fetch_and_add
#define __cosf cosf
#define __sinf sinf
#define threadIdx simulated::state.thread
#define blockIdx simulated::state.block
#define gridDim simulated::state.grid

// The two functions through which programs.py knows a kernel.
#define SIMULATE(kernel)                                                                              \
    EXPORTED int argument_sizes_of_##kernel(int *sizes) { return simulated::list_sizes(kernel, sizes); } \
    EXPORTED int run_##kernel(int blocks, int threads, void **arguments, Counts *counts) {            \
        return simulated::run([] { simulated::call(kernel); }, blocks, threads, arguments, counts);   \
    }
