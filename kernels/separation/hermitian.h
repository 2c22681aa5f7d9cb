// Hermitian matrices of SIDE by SIDE, one a bin. SIDE is a constant, so that all loops over their entries unroll.
// In registers, a matrix is its lower triangle, and its diagonal's imaginary parts mean nothing. In memory, it is a
// square of vecs, COLUMNS floats apart: the triangle's real parts, with the imaginary ones mirrored above them.

#define SQUARE (SIDE * SIDE)
#define TRIANGLE (SIDE * (SIDE + 1) / 2)
#define AT(row, column) ((row) * ((row) + 1) / 2 + (column))
#define EACH_OF(index, first, end) UNROLL for (int index = (first); index < (end); index++)
#define EACH_ENTRY(row, column) EACH_OF(row, 0, SIDE) EACH_OF(column, 0, row + 1)

INLINE cvec load_entry(GLOBAL const float *matrix, int row, int column) {
    vec re = LOAD(matrix + (row * SIDE + column) * COLUMNS);
    return complex_of(re, row == column ? ZERO : LOAD(matrix + (column * SIDE + row) * COLUMNS));
}

INLINE void store_entry(GLOBAL float *matrix, int row, int column, cvec value) {
    STORE(matrix + (row * SIDE + column) * COLUMNS, value.re);
    if (row != column) STORE(matrix + (column * SIDE + row) * COLUMNS, value.im);
}

// On either side of the diagonal.
INLINE cvec entry_of(const cvec *m, int row, int column) {
    return row >= column ? m[AT(row, column)] : conjugated(m[AT(column, row)]);
}

INLINE cvec negated(cvec z) { return complex_of(-z.re, -z.im); }

// In place, into the lower Cholesky factor, with the reciprocals on its diagonal. `loading` is added to the diagonal.
// A column at a time, so that much work waits on each pivot's root together.
INLINE void factorise(cvec *m, float loading) {
    EACH_OF(column, 0, SIDE) {
        EACH_OF(row, column, SIDE) {
            cvec rest = m[AT(row, column)];
            EACH_OF(k, 0, column) rest = turned_and_added(negated(m[AT(row, k)]), conjugated(m[AT(column, k)]), rest);
            if (row == column) m[AT(row, column)] = complex_of(inverse_root(at_least(rest.re, 0.0f) + loading), ZERO);
            else m[AT(row, column)] = weighted(rest, m[AT(column, column)].re);
        }
    }
}

// x' M^-1 x, from M's factor.
INLINE vec squared_distance_under(const cvec *factor, const cvec *x) {
    cvec solved[SIDE];
    vec sum = ZERO;
    EACH_OF(row, 0, SIDE) {
        cvec rest = x[row];
        EACH_OF(k, 0, row) rest = turned_and_added(negated(factor[AT(row, k)]), solved[k], rest);
        solved[row] = weighted(rest, factor[AT(row, row)].re);
        sum += power_of(solved[row]);
    }
    return sum;
}

// In place, a factor becomes the inverse of the matrix that it is the factor of.
INLINE void invert(cvec *m) {
    EACH_OF(row, 1, SIDE) {
        EACH_OF(column, 0, row) {
            cvec sum = weighted(m[AT(row, column)], m[AT(column, column)].re);
            EACH_OF(k, column + 1, row) sum = turned_and_added(m[AT(row, k)], m[AT(k, column)], sum);
            m[AT(row, column)] = weighted(sum, -m[AT(row, row)].re);
        }
    }
    EACH_ENTRY(row, column) {
        cvec sum = weighted(m[AT(row, column)], m[AT(row, row)].re);
        EACH_OF(k, row + 1, SIDE) sum = turned_and_added(m[AT(k, column)], conjugated(m[AT(k, row)]), sum);
        m[AT(row, column)] = complex_of(sum.re, row == column ? ZERO : sum.im);
    }
}

// The stored matrix fades by `kept`, and the weighted outer products of `count` vectors are added.
INLINE void accumulate(GLOBAL float *matrix, float kept, const cvec *vectors, const vec *weights, int count) {
    EACH_OF(row, 0, SIDE) {
        cvec sums[SIDE];
        EACH_OF(column, 0, row + 1) sums[column] = weighted(load_entry(matrix, row, column), SPREAD(kept));
        for (int i = 0; i < count; i++) {
            const cvec *x = vectors + i * SIDE;
            cvec scaled = weighted(x[row], weights[i]);
            EACH_OF(column, 0, row + 1) sums[column] = turned_and_added(scaled, conjugated(x[column]), sums[column]);
        }
        EACH_OF(column, 0, row + 1) store_entry(matrix, row, column, sums[column]);
    }
}
