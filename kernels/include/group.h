// How a work-group shares out the columns and the rows of a table, and adds up over its threads.
// A CPU's one thread takes a vec of columns, and all rows. A GPU has a thread for each of 16 columns in ROWS rows.

#define COLUMNS (LANES > 1 ? LANES : 16)
#define COLUMN_THREADS SMALLER(THREADS, COLUMNS)
#define COLUMN_STEP (COLUMN_THREADS * LANES)
#define ROWS (THREADS / COLUMN_THREADS)
#define ROW (THREAD / COLUMN_THREADS)
#define EACH_ROW(row, count) for (int row = ROW; row < (count); row += ROWS)
// The loop's own count is the same for all threads, so its body may hold barriers.
#define EACH_COLUMN(column) \
    for (int done = 0, column = THREAD % COLUMN_THREADS; done < COLUMNS; done += COLUMN_STEP, column += COLUMN_STEP)

// Every sum below takes at most MOST_SUMS values at once, and needs this declared at the top of its kernel.
#define MOST_SUMS 16
#define DECLARE_PARTIAL SHARED float partial[MOST_SUMS * (THREADS + 1)]

// Each of the values becomes its sum over the rows, in every thread of the column.
INLINE void sum_over_rows(vec *values, int count, LOCAL float *partial) {
#if THREADS > 16
    BARRIER;
    for (int i = 0; i < count; i++) partial[i * THREADS + THREAD] = values[i];
    BARRIER;
    for (int i = 0; i < count; i++) {
        values[i] = 0.0f;
        for (int at = THREAD % COLUMNS; at < THREADS; at += COLUMNS) values[i] += partial[i * THREADS + at];
    }
#endif
}

// Each of the values becomes its sum over the group, in every thread.
INLINE void sum_over_group(float *values, int count, LOCAL float *partial) {
#if THREADS > 1
    BARRIER;
    for (int i = 0; i < count; i++) partial[i * (THREADS + 1) + THREAD] = values[i];
    BARRIER;
    EACH(i, count) {
        float sum = 0.0f;
        for (int at = 0; at < THREADS; at++) sum += partial[i * (THREADS + 1) + at];
        partial[i * (THREADS + 1) + THREADS] = sum;
    }
    BARRIER;
    for (int i = 0; i < count; i++) values[i] = partial[i * (THREADS + 1) + THREADS];
#endif
}

// The highest value of the group, in every thread. `label` becomes the lowest one that came with that value.
INLINE float highest_of_group(float value, float *label, LOCAL float *partial) {
#if THREADS > 1
    BARRIER;
    partial[THREAD] = value;
    partial[THREADS + THREAD] = *label;
    BARRIER;
    for (int at = 0; at < THREADS; at++) {
        float other = partial[at], other_label = partial[THREADS + at];
        if (other > value || (other == value && other_label < *label)) {
            value = other;
            *label = other_label;
        }
    }
#endif
    return value;
}
