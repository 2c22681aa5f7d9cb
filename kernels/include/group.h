// How a work-group shares out the columns and the rows of a table, and adds up over its threads.
// A CPU's one thread takes a vec of columns, and all rows. A GPU has a thread for each of 16 columns in ROWS rows.

#define COLUMNS (LANES > 1 ? LANES : 16)
#define COLUMN_THREADS SMALLER(THREADS, COLUMNS)
#define COLUMN_STEP (COLUMN_THREADS * LANES)
#define ROWS (THREADS / COLUMN_THREADS)
#define ROW (THREAD / COLUMN_THREADS)
#define EACH_ROW(row, count) EACH_FROM(row, ROW, count, ROWS)
// The loop's own count is the same for all threads, so its body may hold barriers.
#define EACH_COLUMN(column) \
    for (int done = 0, column = THREAD % COLUMN_THREADS; done < COLUMNS; done += COLUMN_STEP, column += COLUMN_STEP)

// A team is `size` neighbouring threads, which take one index together. All teams take the same number of turns, so
// the body may hold barriers, and in the last turn an index may lie beyond the count.
#define EACH_BY_TEAMS(index, count, size)                                    \
    for (int index = THREAD / (size), index##_done = 0; index##_done < (count); \
         index##_done += THREADS / (size), index += THREADS / (size))
#define SMALL_TEAM SMALLER(THREADS, 8)  // for a few dozen values
#define WIDE_TEAM SMALLER(THREADS, 32)
#define EACH_IN_TEAM(index, count, size) EACH_FROM(index, THREAD % (size), count, size)
#define EACH_VEC_IN_TEAM(index, count, size) EACH_FROM(index, THREAD % (size) * LANES, count, (size) * LANES)

// The threads of one of CUDA's warps pass values by shuffles. Any others pass them through `partial`, which a kernel
// declares at its top. All of a group's threads must reach each function below together.
#if defined(CUDA) && THREADS >= 32
#define WARP 32
#else
#define WARP 1
#endif
#define WARPS (THREADS / WARP)
#define PARTIALS_EACH 4
#define DECLARE_PARTIAL SHARED float partial[WARPS > 1 ? PARTIALS_EACH * THREADS : 1]

#if THREADS > 1
// The value of the thread whose number differs from this one's by the bit `reach`.
INLINE float exchanged(float value, int reach, LOCAL float *partial) {
#if WARP > 1
    if (reach < WARP) return __shfl_xor_sync(~0u, value, reach);
#endif
    BARRIER;
    partial[THREAD] = value;
    BARRIER;
    return partial[THREAD ^ reach];
}
#endif

// Each thread adds to its values those of the thread whose number differs by the bit `reach`, which is below 32.
// Without warps, it may be any.
INLINE void sum_pairs(vec *values, int count, int reach, LOCAL float *partial) {
#if WARP > 1
    UNROLL for (int i = 0; i < count; i++) values[i] += __shfl_xor_sync(~0u, values[i], reach);
#elif THREADS > 1
    UNROLL for (int first = 0; first < count; first += PARTIALS_EACH) {
        int part = SMALLER(count - first, PARTIALS_EACH);
        BARRIER;
        UNROLL for (int i = 0; i < part; i++) partial[i * THREADS + THREAD] = values[first + i];
        BARRIER;
        UNROLL for (int i = 0; i < part; i++) values[first + i] += partial[i * THREADS + (THREAD ^ reach)];
    }
#endif
}

#if WARP > 1
// Each warp has `apart` sums of each value. A team's first warp adds up those of all its warps; with `to_all`, every
// warp does. Its lanes share the warps out.
INLINE void sum_over_warps(float *values, int count, int apart, int team, int to_all, LOCAL float *partial) {
    int lane = THREAD % WARP, warp = THREAD / WARP, warps = team / WARP, readers = SMALLER(WARP / apart, warps);
    LOCAL float *sums = partial + (warp / warps * warps + lane / apart % readers) * apart + lane % apart;
    BARRIER;
    UNROLL for (int i = 0; i < count; i++)
        if (lane < apart) partial[(i * WARPS + warp) * apart + lane] = values[i];
    BARRIER;
    if (!to_all && warp % warps) return;
    UNROLL for (int i = 0; i < count; i++) {
        values[i] = sums[i * WARPS * apart];
        UNROLL for (int other = readers; other < warps; other += readers)
            values[i] += sums[(i * WARPS + other) * apart];
        UNROLL for (int reach = apart; reach < apart * readers; reach *= 2)
            values[i] += exchanged(values[i], reach, partial);
    }
}
#endif

// Each of the values becomes its sum over the threads of a team that lie `apart` from each other. The team's first
// threads get it; with `to_all`, every thread does.
INLINE void sum_across(vec *values, int count, int apart, int team, int to_all, LOCAL float *partial) {
#if WARP > 1
    UNROLL for (int reach = apart; reach < SMALLER(team, WARP); reach *= 2) sum_pairs(values, count, reach, partial);
    int at_once = PARTIALS_EACH * WARP / apart;
    UNROLL for (int first = 0; first < (team > WARP ? count : 0); first += at_once)
        sum_over_warps(values + first, SMALLER(count - first, at_once), apart, team, to_all, partial);
#else
    IN_FLIGHT(1) for (int reach = apart; reach < team; reach *= 2) sum_pairs(values, count, reach, partial);
#endif
}

// Each of the values becomes its sum over the rows, in the first row.
INLINE void sum_over_rows(vec *values, int count, LOCAL float *partial) {
    sum_across(values, count, COLUMN_THREADS, THREADS, 0, partial);
}

// Each of the values becomes its sum over a team of that size, in every thread.
INLINE void sum_over_team(float *values, int count, int size, LOCAL float *partial) {
#if THREADS > 1
    sum_across(values, count, 1, size, 1, partial);
#endif
}

INLINE void sum_over_group(float *values, int count, LOCAL float *partial) {
    sum_over_team(values, count, THREADS, partial);
}

// The sum of the values of a team's threads up to this one, and with it. `total` becomes that of the whole team.
INLINE float running_sum(float value, float *total, int size, LOCAL float *partial) {
    *total = value;
#if THREADS > 1
    UNROLL for (int reach = 1; reach < size; reach *= 2) {
        float other = exchanged(*total, reach, partial);
        value += THREAD & reach ? other : 0.0f;
        *total += other;
    }
#endif
    return value;
}

// The bits, of the lowest 24, that any thread of a team has.
INLINE int any_in_team(int bits, int size, LOCAL float *partial) {
#if THREADS > 1
    UNROLL for (int reach = 1; reach < size; reach *= 2) bits |= (int)exchanged(bits, reach, partial);
#endif
    return bits;
}

// The highest value of a team, in every thread. `label` becomes the lowest one that came with that value.
INLINE float highest_of_team(float value, float *label, int size, LOCAL float *partial) {
#if THREADS > 1
    UNROLL for (int reach = 1; reach < size; reach *= 2) {
        float other = exchanged(value, reach, partial), other_label = exchanged(*label, reach, partial);
        int is_better = other > value || (other == value && other_label < *label);
        value = is_better ? other : value;
        *label = is_better ? other_label : *label;
    }
#endif
    return value;
}

INLINE float highest_of_group(float value, float *label, LOCAL float *partial) {
    return highest_of_team(value, label, THREADS, partial);
}
