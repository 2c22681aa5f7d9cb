// Most bins have no weight, so most of a GPU's columns would be idle. Instead, the busy ones are packed into a power of
// two, and the threads form more rows of those.

// A thread's own column and row. One that is left over has no rows.
typedef struct { int column, is_busy, row, rows, width; } Packed;

#define EACH_PACKED_ROW(index, count, packed) \
    for (int index = (packed).row; index < ((packed).is_busy ? (count) : 0); index += (packed).rows)

// `is_busy` is the same in all rows of a column. `listed` has room for COLUMNS numbers.
INLINE Packed packed_columns(int column, int is_busy, LOCAL int *listed, LOCAL float *partial) {
    Packed packed = {column, is_busy, 0, 1, 1};
#if THREADS > 1
    float count;
    int rank = running_sum(is_busy, &count, COLUMN_THREADS, partial) - 1.0f, bits = 0;
    BARRIER;
    if (ROW == 0 && is_busy) listed[rank] = column;
    BARRIER;
    UNROLL for (int width = 1; width < COLUMN_THREADS; width *= 2) bits += count > width;
    packed.width = 1 << bits;
    packed.row = THREAD >> bits;
    packed.rows = THREADS >> bits;
    packed.is_busy = (THREAD & (packed.width - 1)) < count;
    if (packed.is_busy) packed.column = listed[THREAD & (packed.width - 1)];
#endif
    return packed;
}

// Each of the values becomes its sum over the packed rows, in the first.
INLINE void sum_over_packed_rows(vec *values, int count, Packed packed, LOCAL float *partial) {
    IN_FLIGHT(1) for (int reach = packed.width; reach < COLUMN_THREADS; reach *= 2)
        sum_pairs(values, count, reach, partial);
    sum_over_rows(values, count, partial);
}
