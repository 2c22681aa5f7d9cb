// The index that came with the group's highest value; the lowest such index on a tie. The value is left in values[0].

INLINE int best_of_group(float value, int index, LOCAL float *values, LOCAL int *indices) {
    BARRIER;
    values[THREAD] = value, indices[THREAD] = index;
    for (int reach = THREADS / 2; reach > 0; reach /= 2) {
        BARRIER;
        int other = THREAD + reach;
        if (THREAD < reach && (values[other] > values[THREAD] ||
                               (values[other] == values[THREAD] && indices[other] < indices[THREAD])))
            values[THREAD] = values[other], indices[THREAD] = indices[other];
    }
    BARRIER;
    return indices[0];
}
