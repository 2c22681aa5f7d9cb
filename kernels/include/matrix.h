// Vectors of three, and their matrices. OpenCL's and CUDA's own float3 share no arithmetic.

typedef struct { float x, y, z; } v3;
typedef struct { v3 x, y, z; } m3;  // rows

INLINE v3 vector(float x, float y, float z) { v3 v; v.x = x; v.y = y; v.z = z; return v; }
INLINE m3 matrix(v3 x, v3 y, v3 z) { m3 m; m.x = x; m.y = y; m.z = z; return m; }
INLINE m3 diagonal(v3 v) { return matrix(vector(v.x, 0, 0), vector(0, v.y, 0), vector(0, 0, v.z)); }
INLINE m3 identity(float scale) { return diagonal(vector(scale, scale, scale)); }
INLINE v3 load_vector(GLOBAL const float *at) { return vector(at[0], at[1], at[2]); }

INLINE float inner(v3 a, v3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE v3 scaled(v3 v, float scale) { return vector(v.x * scale, v.y * scale, v.z * scale); }
// a + scale b
INLINE v3 moved(v3 a, v3 b, float scale) { return vector(a.x + scale * b.x, a.y + scale * b.y, a.z + scale * b.z); }
INLINE v3 difference(v3 a, v3 b) { return moved(a, b, -1.0f); }
INLINE v3 unit(v3 v) { return scaled(v, rsqrt(inner(v, v) + 1e-20f)); }
INLINE v3 stretched(v3 v, v3 scales) { return vector(v.x * scales.x, v.y * scales.y, v.z * scales.z); }
INLINE v3 between(v3 a, v3 b, float share) { return moved(a, difference(b, a), share); }
INLINE float squared_distance(v3 a, v3 b) { return inner(difference(a, b), difference(a, b)); }
// With no branch, since a CPU can take several turns of a loop at once only if no vector comes out of one.
INLINE v3 either(int is_first, v3 a, v3 b) {
    return vector(is_first ? a.x : b.x, is_first ? a.y : b.y, is_first ? a.z : b.z);
}

INLINE m3 outer(v3 a, v3 b) { return matrix(scaled(b, a.x), scaled(b, a.y), scaled(b, a.z)); }
// a + scale b
INLINE m3 added(m3 a, m3 b, float scale) {
    return matrix(moved(a.x, b.x, scale), moved(a.y, b.y, scale), moved(a.z, b.z, scale));
}
INLINE m3 multiple(m3 m, float scale) { return matrix(scaled(m.x, scale), scaled(m.y, scale), scaled(m.z, scale)); }
INLINE m3 transposed(m3 m) {
    return matrix(vector(m.x.x, m.y.x, m.z.x), vector(m.x.y, m.y.y, m.z.y), vector(m.x.z, m.y.z, m.z.z));
}
INLINE v3 apply(m3 m, v3 v) { return vector(inner(m.x, v), inner(m.y, v), inner(m.z, v)); }
INLINE float quadratic(m3 m, v3 v) { return inner(v, apply(m, v)); }
INLINE m3 product(m3 a, m3 b) { b = transposed(b); return matrix(apply(b, a.x), apply(b, a.y), apply(b, a.z)); }
INLINE m3 sandwich(m3 outside, m3 inside) { return product(product(outside, inside), transposed(outside)); }

// The lower Cholesky factor. Each pivot is kept above the rounding of its diagonal entry.
INLINE m3 root(m3 m) {
    float a = sqrt(LARGER(m.x.x, 1e-14f)), b = m.y.x / a, d = m.z.x / a;
    float c = sqrt(LARGER(m.y.y - b * b, 1e-6f * m.y.y + 1e-14f)), e = (m.z.y - b * d) / c;
    return matrix(vector(a, 0, 0), vector(b, c, 0),
                  vector(d, e, sqrt(LARGER(m.z.z - d * d - e * e, 1e-6f * m.z.z + 1e-14f))));
}

// Of a symmetric, positive matrix. By way of its root, so that the result is positive whatever the rounding.
INLINE m3 inverse(m3 m) {
    m3 l = root(m);
    float a = 1.0f / l.x.x, c = 1.0f / l.y.y, f = 1.0f / l.z.z, b = -l.y.x * a * c;
    m3 k = matrix(vector(a, 0, 0), vector(b, c, 0), vector(-(l.z.x * a + l.z.y * b) * f, -l.z.y * c * f, f));
    return product(transposed(k), k);
}

// Adds a weighted point to ten sums: the weight, three first moments and six second ones.
INLINE void add_moments(float *sums, v3 point, float weight) {
    v3 part = scaled(point, weight);
    sums[0] += weight;
    sums[1] += part.x; sums[2] += part.y; sums[3] += part.z;
    sums[4] += part.x * point.x; sums[5] += part.x * point.y; sums[6] += part.x * point.z;
    sums[7] += part.y * point.y; sums[8] += part.y * point.z; sums[9] += part.z * point.z;
}

INLINE void add_vector(float *sums, v3 v, float weight) {
    sums[0] += weight * v.x; sums[1] += weight * v.y; sums[2] += weight * v.z;
}

INLINE v3 vector_from(const float *sums) { return vector(sums[0], sums[1], sums[2]); }
INLINE v3 mean_of(const float *sums) { return scaled(vector_from(sums + 1), 1.0f / sums[0]); }

INLINE m3 second_moments(const float *sums) {
    return matrix(vector_from(sums + 4), vector(sums[5], sums[7], sums[8]), vector(sums[6], sums[8], sums[9]));
}

INLINE m3 covariance_of(const float *sums) {
    return added(multiple(second_moments(sums), 1.0f / sums[0]), outer(mean_of(sums), mean_of(sums)), -1.0f);
}
