// Runs a sequence of kernels in one launch, on a CPU, where a launch costs as much as a small kernel.
// The host turns each kernel into a function of its group's number, and fills in ARGUMENTS, STAGE_COUNT and RUN_STAGE.
//
// Of several streams, each worker takes whole ones. For one stream, the workers take each stage's groups in turn, and
// wait for each other before the next stage. A driver need not run them all at once: a worker that waits too long just
// leaves, and whoever finishes a stage's last group goes on.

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

// The first of a stage's groups that nobody has taken. A worker that is alone has no need to tell the others.
INLINE int take_groups(volatile GLOBAL int *taken, int chunk, int is_alone, int end) {
    return is_alone ? end : atomic_add(taken, chunk);
}

// Says whether all of a stage's groups were done in time.
INLINE int await_stage(volatile GLOBAL int *done, int groups) {
    for (int turns = 0; *done < groups; turns++) {
        if (turns > PATIENCE) return 0;
        RELAX;
    }
    FENCE;
    return 1;
}

// `counters` has two halves, which launches use in turn. Each launch clears the other half for the next.
KERNEL void fused(int plan, int first_stage, int end_stage, int first_frame, int end_frame, int first_stream,
                  int end_stream, int half_used, int workers, int half_size, int plan_count, int stream_count,
                  GLOBAL const int *group_counts, GLOBAL const int *strides, GLOBAL int *plan_rows,
                  GLOBAL int *counters, ARGUMENTS) {
    volatile GLOBAL int *joined = counters + half_used * half_size, *streams_taken = joined + 1;
    int own_worker = atomic_inc(joined), has_several = end_stream - first_stream > 1;
    int is_alone = has_several || workers == 1;
    if (own_worker >= workers) return;
    for (int i = 0; i < half_size && own_worker == 0; i++) counters[(1 - half_used) * half_size + i] = 0;

    for (int own_stream = first_stream; own_stream < end_stream; own_stream++) {
        if (has_several && (own_stream = first_stream + atomic_inc(streams_taken)) >= end_stream) return;
        for (int frame = first_frame; frame < end_frame; frame++) {
            for (int stage = first_stage; stage < end_stage; stage++) {
                int frame_start = frame * stream_count;
                int own_plan = plan >= 0 ? plan : stage ? plan_rows[frame_start + own_stream] : 0;
                int groups = group_counts[stage * plan_count + own_plan];
                int chunk = is_alone ? groups : LARGER(groups / (8 * workers), 1);
                volatile GLOBAL int *taken = joined + 2 + 2 * (frame * STAGE_COUNT + stage), *done = taken + 1;
                for (int start = take_groups(taken, chunk, is_alone, 0); start < groups;) {
                    int end = SMALLER(start + chunk, groups);
                    for (int group = start; group < end; group++) RUN_STAGE
                    FENCE;
                    if (!is_alone) atomic_add(done, end - start);
                    start = take_groups(taken, chunk, is_alone, end);
                }
                if (!is_alone && !await_stage(done, groups)) return;
            }
        }
    }
}
