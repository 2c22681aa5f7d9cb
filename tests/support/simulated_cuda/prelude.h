// What CUDA source needs to be C++. A block's threads are fibres, which take turns from one barrier to the next.
// Blocks and threads run backward in every other launch, so that no result can lean on their order.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <ucontext.h>
#include <utility>
#include <xmmintrin.h>

#define UNCOUNTED __attribute__((no_sanitize("thread")))
#define EXPORTED extern "C" __attribute__((visibility("default")))

using std::acos, std::exp, std::fabs, std::log, std::sqrt;
static inline float rsqrt(float value) { return 1.0f / sqrt(value); }

// All of a program's __shared__ arrays lie in one section, so that they can be filled with NaN before each block.
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[], __stop_shared_memory[];
__attribute__((used)) __shared__ char so_that_the_section_exists;

namespace simulated {

constexpr int MOST_THREADS = 1024, STACK_BYTES = 32768, FINISHED = -1, FLUSH_DENORMALS = 0x8040;

struct Fibre {
    void *resume[5];
    bool started;
    int waits_at;  // a barrier's line, or FINISHED
    int loads;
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

// False if threads wait at different barriers. `counts` is raised to the block's most loads, and to its barriers.
UNCOUNTED static bool run_block(int threads, int *counts) {
    memset(__start_shared_memory, 0xFF, __stop_shared_memory - __start_shared_memory);
    for (int thread = 0; thread < threads; thread++) state.fibres[thread].loads = 0;
    for (int barriers = 0;; barriers++) {
        for (int turn = 0; turn < threads; turn++) resume(state.backward ? threads - 1 - turn : turn);
        for (int thread = 0; thread < threads; thread++) {
            if (state.fibres[thread].waits_at != state.fibres[0].waits_at) return false;
            if (state.fibres[thread].loads > counts[0]) counts[0] = state.fibres[thread].loads;
        }
        if (barriers > counts[1]) counts[1] = barriers;
        if (state.fibres[0].waits_at == FINISHED) return true;
    }
}

UNCOUNTED static bool run(void (*body)(), int blocks, int threads, void **arguments, int *counts) {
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

UNCOUNTED static void count_load(char *address) {
    bool is_private = address >= (char *)&state && address < (char *)(&state + 1);
    bool is_shared = address >= __start_shared_memory && address < __stop_shared_memory;
    state.fibres[state.thread.x].loads += !is_private && !is_shared;
}

}  // namespace simulated

// What -fsanitize=thread calls, in a build that counts loads.
#define ON_ACCESS(name)                                                                                \
    extern "C" UNCOUNTED void __tsan_read##name(void *address) { simulated::count_load((char *)address); } \
    extern "C" UNCOUNTED void __tsan_write##name(void *) {}
ON_ACCESS(1) ON_ACCESS(2) ON_ACCESS(4) ON_ACCESS(8) ON_ACCESS(16)
extern "C" UNCOUNTED void __tsan_read_range(void *address, size_t bytes) {
    for (size_t done = 0; done < bytes; done += 4) simulated::count_load((char *)address);
}
extern "C" UNCOUNTED void __tsan_write_range(void *, size_t) {}
extern "C" UNCOUNTED void __tsan_init() {}

#define __global__
#define __device__ static
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __syncthreads() simulated::wait_at(__LINE__)
#define threadIdx simulated::state.thread
#define blockIdx simulated::state.block
#define gridDim simulated::state.grid

// The two functions through which programs.py knows a kernel.
#define SIMULATE(kernel)                                                                              \
    EXPORTED int argument_sizes_of_##kernel(int *sizes) { return simulated::list_sizes(kernel, sizes); } \
    EXPORTED int run_##kernel(int blocks, int threads, void **arguments, int *counts) {               \
        return simulated::run([] { simulated::call(kernel); }, blocks, threads, arguments, counts);   \
    }
