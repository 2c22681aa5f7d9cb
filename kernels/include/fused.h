// Runs a sequence of kernels in one launch, on a CPU, where a launch costs as much as a small kernel.
// The host turns each kernel into a function of its group's number, and fills in ARGUMENTS, STAGE_COUNT and RUN_STAGE.
//
// A few workers take each stage's groups in turn, and wait for each other before the next stage. A driver need not run
// them all at once: a worker that waits too long just leaves, and whoever finishes a stage's last group goes on.

#define PATIENCE 30000  // turns of the waiting loop: about a millisecond
#if defined(__clang__) && defined(__x86_64__)
#define RELAX __builtin_ia32_pause()
#elif defined(__clang__) && defined(__aarch64__)
#define RELAX __asm__ volatile("isb")  // which waits about as long
#else
#define RELAX
#endif
#ifdef __clang__
#define FENCE __atomic_thread_fence(__ATOMIC_SEQ_CST)
#else
#define FENCE mem_fence(CLK_GLOBAL_MEM_FENCE)
#endif

// `counters` has two halves, which launches use in turn. Each launch clears the other half for the next.
KERNEL void fused(int plan, int first_stage, int end_stage, int half_used, int workers, GLOBAL const int *group_counts,
                  GLOBAL int *counters, ARGUMENTS) {
    int half_size = 2 * STAGE_COUNT + 1;
    volatile GLOBAL int *joined = counters + half_used * half_size, *taken = joined + 1, *done = taken + STAGE_COUNT;
    int own_worker = atomic_inc(joined);
    if (own_worker >= workers) return;
    for (int i = 0; i < half_size && own_worker == 0; i++) counters[(1 - half_used) * half_size + i] = 0;

    for (int stage = first_stage; stage < end_stage; stage++) {
        int groups = group_counts[plan * STAGE_COUNT + stage], chunk = LARGER(groups / (8 * workers), 1);
        for (int start = atomic_add(taken + stage, chunk); start < groups; start = atomic_add(taken + stage, chunk)) {
            int end = SMALLER(start + chunk, groups);
            for (int group = start; group < end; group++) RUN_STAGE
            FENCE;
            atomic_add(done + stage, end - start);
        }
        for (int turns = 0; done[stage] < groups; turns++) {
            if (turns > PATIENCE) return;
            RELAX;
        }
        FENCE;
    }
}
