// Counts a kernel's accesses to memory. It follows prelude.h, in a build with -fsanitize=thread, which makes each load
// and store call a function. These stand in for the sanitiser's library.
//
// A warp's lanes make an access together if each comes to the same instruction for the same time since the last barrier.
#include <stdlib.h>

namespace simulated {

constexpr int BANKS = 32, MOST_NOTED = 1 << 14;

struct Access { void *instruction; int turn, lane, word, words; };

// Those of the running warp to shared memory; and each thread's to global or shared memory, in the running block.
static Access noted[WARP * MOST_NOTED];
static int noted_count;
static long accesses[MOST_THREADS];

UNCOUNTED static void note(void *instruction, char *address, int bytes) {
    if (address >= (char *)&state && address < (char *)(&state + 1)) return;
    accesses[state.thread.x]++;
    if (address < __start_shared_memory || address >= __stop_shared_memory || noted_count == WARP * MOST_NOTED) return;
    int word = (address - __start_shared_memory) / 4;
    noted[noted_count] = {instruction, noted_count, state.thread.x % WARP, word, bytes > 4 ? 2 : 1};
    noted_count++;
}

template <int Access::*first, int Access::*second> UNCOUNTED static int compare(const void *left, const void *right) {
    const Access &a = *(const Access *)left, &b = *(const Access *)right;
    if (a.instruction != b.instruction) return a.instruction < b.instruction ? -1 : 1;
    return a.*first != b.*first ? a.*first - b.*first : a.*second - b.*second;
}

// The passes that these take: the most different words that they want of one bank.
UNCOUNTED static int passes_for(const Access *together, int count) {
    int wanted[BANKS] = {}, most = 0;
    for (int i = 0; i < count; i++) {
        bool is_new = true;
        for (int before = 0; before < i; before++) is_new &= together[before].word != together[i].word;
        int &own = wanted[together[i].word % BANKS];
        if ((own += is_new) > most) most = own;
    }
    return most;
}

// Accesses of eight bytes are served for half a warp at a time.
UNCOUNTED static bool are_together(const Access &a, const Access &b) {
    return a.instruction == b.instruction && a.turn == b.turn && a.lane * a.words / WARP == b.lane * b.words / WARP;
}

}  // namespace simulated

static void count_warp(int, int, Counts *counts) {
    using namespace simulated;
    qsort(noted, noted_count, sizeof(Access), compare<&Access::lane, &Access::turn>);
    for (int i = 0; i < noted_count; i++) {
        bool goes_on = i && noted[i - 1].instruction == noted[i].instruction && noted[i - 1].lane == noted[i].lane;
        noted[i].turn = goes_on ? noted[i - 1].turn + 1 : 0;
    }
    qsort(noted, noted_count, sizeof(Access), compare<&Access::turn, &Access::lane>);
    for (int first = 0, end = 0; first < noted_count; first = end) {
        while (end < noted_count && are_together(noted[first], noted[end])) end++;
        int passes = passes_for(noted + first, end - first);
        counts->shared_passes += passes;
        counts->shared_conflicts += passes - 1;
    }
    noted_count = 0;
}

// Every thread is held for as long as the busiest works.
static void count_block(int threads, Counts *counts) {
    long most = 0;
    for (int thread = 0; thread < threads; thread++) {
        long own = simulated::accesses[thread];
        counts->accesses += own;
        most = own > most ? own : most;
        simulated::accesses[thread] = 0;
    }
    counts->thread_slots += most * threads;
}

#define ON_ACCESS(name, bytes)                                                \
    extern "C" UNCOUNTED __attribute__((noinline)) void name(char *address) { \
        simulated::note(__builtin_return_address(0), address, bytes);         \
    }
#define ON_BOTH(bytes) ON_ACCESS(__tsan_read##bytes, bytes) ON_ACCESS(__tsan_write##bytes, bytes)
ON_BOTH(1) ON_BOTH(2) ON_BOTH(4) ON_BOTH(8) ON_BOTH(16)
ON_ACCESS(__tsan_read_range, 4) ON_ACCESS(__tsan_write_range, 4)
extern "C" UNCOUNTED void __tsan_init() {}
