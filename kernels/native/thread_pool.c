// The threads that run a native kernel's work-groups. Each engine has its own pool.
//
// `pool_start` offers a launch to the helpers and returns. `pool_finish` has the caller take groups too, until all are
// done. Helpers are made when they are first needed, and sleep between launches.

#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>

#ifdef _WIN32
#include <windows.h>
#define EXPORTED __declspec(dllexport)
#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <unistd.h>
#define EXPORTED __attribute__((visibility("default")))
#endif

enum { MOST_HELPERS = 63, STACK_BYTES = 2 << 20, SPINS = 2000 };

typedef void (*Kernel)(const void *arguments, int group, int groups);
typedef struct ThreadPool ThreadPool;
static void serve(ThreadPool *pool);

// ---- What the systems do differently.

#ifdef _WIN32
typedef HANDLE Thread;
typedef struct { SRWLOCK lock; CONDITION_VARIABLE changed; } Monitor;

static void open_monitor(Monitor *monitor) { *monitor = (Monitor){SRWLOCK_INIT, CONDITION_VARIABLE_INIT}; }
static void lock(Monitor *monitor) { AcquireSRWLockExclusive(&monitor->lock); }
static void unlock(Monitor *monitor) { ReleaseSRWLockExclusive(&monitor->lock); }
static void await(Monitor *monitor) { SleepConditionVariableSRW(&monitor->changed, &monitor->lock, INFINITE, 0); }
static void wake_one(Monitor *monitor) { WakeConditionVariable(&monitor->changed); }
static void give_way(void) { SwitchToThread(); }
static long this_process(void) { return 0; }  // there is no fork

static DWORD WINAPI helper(void *pool) {
    serve(pool);
    return 0;
}

static int spawn(Thread *thread, ThreadPool *pool) {
    *thread = CreateThread(NULL, STACK_BYTES, helper, pool, STACK_SIZE_PARAM_IS_A_RESERVATION, NULL);
    return *thread != NULL;
}

static void join(Thread thread) {
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}
#else
typedef pthread_t Thread;
typedef struct { pthread_mutex_t lock; pthread_cond_t changed; } Monitor;

static void open_monitor(Monitor *monitor) {
    *monitor = (Monitor){PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};
}
static void lock(Monitor *monitor) { pthread_mutex_lock(&monitor->lock); }
static void unlock(Monitor *monitor) { pthread_mutex_unlock(&monitor->lock); }
static void await(Monitor *monitor) { pthread_cond_wait(&monitor->changed, &monitor->lock); }
static void wake_one(Monitor *monitor) { pthread_cond_signal(&monitor->changed); }
static void give_way(void) { sched_yield(); }
static long this_process(void) { return getpid(); }
static void join(Thread thread) { pthread_join(thread, NULL); }

static void *helper(void *pool) {
    serve(pool);
    return NULL;
}

// A helper blocks all signals, so that Ctrl-C reaches Python's own threads.
static int spawn(Thread *thread, ThreadPool *pool) {
    sigset_t all, before;
    pthread_attr_t attributes;
    sigfillset(&all);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failed = pthread_create(thread, &attributes, helper, pool);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    return !failed;
}
#endif

// ---- What the processors do differently. Denormals would slow the kernels a hundredfold as a sound fades.

#ifdef __x86_64__
#include <cpuid.h>
enum { FLUSH_DENORMALS = 0x8040 };

static uint64_t float_mode(void) { return __builtin_ia32_stmxcsr(); }
static void set_float_mode(uint64_t mode) { __builtin_ia32_ldmxcsr((unsigned)mode); }
static void relax(void) { __builtin_ia32_pause(); }
static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// 0 for plain x86-64, 1 for AVX2 and 2 for AVX-512. The system too must know the wider registers.
EXPORTED int widest_instruction_set(void) {
    unsigned a, b, c, d, saved_registers;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA | bit_MOVBE | bit_F16C))
        return 0;
    __asm__("xgetbv" : "=a"(saved_registers), "=d"(d) : "c"(0));
    if (!has_all(saved_registers, 0x06) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
    if (!has_all(b, bit_AVX2 | bit_BMI | bit_BMI2)) return 0;
    int has_avx512 = has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512CD | bit_AVX512BW | bit_AVX512VL);
    return has_avx512 && has_all(saved_registers, 0xe0) ? 2 : 1;
}
#else
enum { FLUSH_DENORMALS = 1 << 24 };

static uint64_t float_mode(void) { return __builtin_arm_rsr64("fpcr"); }
static void set_float_mode(uint64_t mode) { __builtin_arm_wsr64("fpcr", mode); }
static void relax(void) { __builtin_arm_yield(); }

EXPORTED int widest_instruction_set(void) { return 0; }
#endif

// ---- The pool of threads.

struct ThreadPool {
    Monitor monitor;  // guards `wanted` and `closing`
    int wanted;       // helpers that may still join the launch
    int closing;
    atomic_int working;  // helpers that have joined it, and not yet left
    atomic_int next_group;
    Kernel kernel;
    const void *arguments;
    int groups;
    long process;
    int helper_count;
    Thread helpers[MOST_HELPERS];
};

static void take_groups(ThreadPool *pool) {
    uint64_t mode = float_mode();
    set_float_mode(mode | FLUSH_DENORMALS);
    for (int group = pool->next_group++; group < pool->groups; group = pool->next_group++)
        pool->kernel(pool->arguments, group, pool->groups);
    set_float_mode(mode);
}

static void serve(ThreadPool *pool) {
    lock(&pool->monitor);
    while (!pool->closing) {
        if (!pool->wanted) {
            await(&pool->monitor);
            continue;
        }
        pool->wanted--;
        pool->working++;
        unlock(&pool->monitor);
        take_groups(pool);
        pool->working--;
        lock(&pool->monitor);
    }
    unlock(&pool->monitor);
}

// A forked child has none of the helpers, and perhaps a lock that one of them held.
static void notice_a_fork(ThreadPool *pool) {
    if (pool->process == this_process()) return;
    pool->process = this_process();
    pool->helper_count = pool->wanted = pool->working = 0;
    open_monitor(&pool->monitor);
}

// Waits for the helpers to leave the launch. One that has not yet woken is no longer wanted.
static void dismiss(ThreadPool *pool) {
    lock(&pool->monitor);
    pool->wanted = 0;
    unlock(&pool->monitor);
    for (long turns = 0; pool->working; turns++) turns < SPINS ? relax() : give_way();
}

EXPORTED ThreadPool *pool_open(void) {
    ThreadPool *pool = calloc(1, sizeof(ThreadPool));
    if (pool) pool->process = -1;
    return pool;
}

// The last launch must have been finished. If no thread can be made, the caller does all the work.
EXPORTED void pool_start(ThreadPool *pool, Kernel kernel, const void *arguments, int groups, int helpers) {
    notice_a_fork(pool);
    pool->kernel = kernel;
    pool->arguments = arguments;
    pool->groups = groups;
    pool->next_group = 0;
    while (pool->helper_count < helpers && pool->helper_count < MOST_HELPERS &&
           spawn(pool->helpers + pool->helper_count, pool))
        pool->helper_count++;
    lock(&pool->monitor);
    pool->wanted = helpers;
    unlock(&pool->monitor);
    for (int i = 0; i < helpers; i++) wake_one(&pool->monitor);
}

EXPORTED void pool_finish(ThreadPool *pool) {
    notice_a_fork(pool);
    take_groups(pool);
    dismiss(pool);
}

EXPORTED void pool_close(ThreadPool *pool) {
    notice_a_fork(pool);
    dismiss(pool);
    lock(&pool->monitor);
    pool->closing = 1;
    unlock(&pool->monitor);
    for (int i = 0; i < pool->helper_count; i++) wake_one(&pool->monitor);
    for (int i = 0; i < pool->helper_count; i++) join(pool->helpers[i]);
    free(pool);
}
