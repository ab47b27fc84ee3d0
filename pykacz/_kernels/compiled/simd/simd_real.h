/* The primitives of vector_ops.h for the real type REAL. */

#define PK_REAL(scalars, j) ((REAL)((const pk_complex *)(scalars))[j].re)
#define PK_PUT(out, j, value) (((pk_complex *)(out))[j] = (pk_complex){value, 0})

/* The sum of TERM(at) over i, where at(v) gives v[i] in double precision. Four registers of partial
 * sums hide the latency of an addition. */
#define PK_ITEM_AT(pointer) ((double)(pointer)[i])
#define PK_WIDE_SUM(total, TERM)                                                         \
    double total = 0;                                                                    \
    ptrdiff_t i = 0;                                                                     \
    if (n >= PK_WIDE_ITEMS) {                                                            \
        PK_ZEROS(PK_WIDE, sums, 4);                                                      \
        while (i < (n & -4 * PK_WIDE_ITEMS))                                             \
            for (int j = 0; j < 4; j++, i += PK_WIDE_ITEMS) sums[j] += TERM(PK_WIDE_AT); \
        PK_FOR_REST(PK_WIDE_ITEMS, n) sums[0] += TERM(PK_WIDE_AT);                       \
        total = PK_NAME(wide_sum)((sums[0] + sums[1]) + (sums[2] + sums[3]));            \
    }                                                                                    \
    PK_FOR_REST(1, n) total += TERM(PK_ITEM_AT);

PK_FUNCTION void PK_NAME(load)(const void *v, ptrdiff_t i, void *out) {
    PK_PUT(out, 0, ((const REAL *)v)[i]);
}

PK_FUNCTION void PK_NAME(store)(void *v, ptrdiff_t i, const void *value) {
    ((REAL *)v)[i] = PK_REAL(value, 0);
}

PK_FUNCTION void PK_NAME(dot)(const void *a_, const void *x_, ptrdiff_t n, void *out) {
    const REAL *a = a_, *x = x_;
#define PK_TERM(at) at(a) * at(x)
    PK_WIDE_SUM(total, PK_TERM)
#undef PK_TERM
    PK_PUT(out, 0, total);
}

PK_FUNCTION void PK_NAME(vdot)(const void *a, const void *x, ptrdiff_t n, void *out) {
    PK_NAME(dot)(a, x, n, out);
}

PK_FUNCTION double PK_NAME(norm2)(const void *x, ptrdiff_t n) {
    pk_complex total;
    PK_NAME(dot)(x, x, n, &total);
    return total.re;
}

PK_FUNCTION double PK_NAME(distance2)(const void *x_, const void *y_, ptrdiff_t n) {
    const REAL *x = x_, *y = y_;
#define PK_TERM(at) (at(x) - at(y)) * (at(x) - at(y))
    PK_WIDE_SUM(total, PK_TERM)
#undef PK_TERM
    return total;
}

PK_FUNCTION void PK_NAME(axpy)(const void *alpha, const void *a_, void *y_, ptrdiff_t n) {
    const REAL *a = a_, c = PK_REAL(alpha, 0);
    REAL *y = y_;
#define PK_STEP(type) PK_AT(type, y) += c * PK_AT(type, a);
    PK_FOR_ALL(PK_STEP)
#undef PK_STEP
}

PK_FUNCTION void PK_NAME(axpy_conj)(const void *alpha, const void *a, void *y, ptrdiff_t n) {
    PK_NAME(axpy)(alpha, a, y, n);
}

PK_FUNCTION void PK_NAME(xpby)(const void *s_, double beta, void *p_, ptrdiff_t n) {
    const REAL *s = s_, c = (REAL)beta;
    REAL *p = p_;
#define PK_STEP(type) PK_AT(type, p) = PK_AT(type, s) + c * PK_AT(type, p);
    PK_FOR_ALL(PK_STEP)
#undef PK_STEP
}

PK_FUNCTION inline REAL PK_NAME(clipped)(REAL x, REAL lower, REAL upper) {
    x = x < lower ? lower : x;
    return x > upper ? upper : x;
}

PK_FUNCTION void PK_NAME(clip)(void *x_, const void *lower_, const void *upper_, ptrdiff_t n) {
    const REAL *lower = lower_, *upper = upper_;
    REAL *x = x_;
    /* Whole registers, then short ones. */
    const ptrdiff_t whole = n & -PK_ITEMS(PK_VECTOR);
    PK_SIMD()
    for (ptrdiff_t i = 0; i < whole; i++) x[i] = PK_NAME(clipped)(x[i], lower[i], upper[i]);
    PK_SIMD_OF(PK_ITEMS(PK_SHORT))
    for (ptrdiff_t i = whole; i < n; i++) x[i] = PK_NAME(clipped)(x[i], lower[i], upper[i]);
}

/* out[4 * j + k] = rows[j] @ others[k] for one or two rows: eight sums fit the registers of every
 * instruction set. */
PK_FUNCTION PK_INLINE void PK_NAME(times_four)(const void **rows, int count, const void **others,
                                               ptrdiff_t n, void *out) {
    const REAL *u[2] = {rows[0], rows[count - 1]};
    const REAL *a[4] = {others[0], others[1], others[2], others[3]};
    PK_ZEROS(PK_WIDE, lanes, 8);
    double sums[8];
#define PK_STEP(sums, at) \
    PK_UNROLL for (int j = 0; j < 4 * count; j++) sums[j] += at(u[j / 4]) * at(a[j % 4]);
    ptrdiff_t i = 0;
    PK_FOR(PK_WIDE_ITEMS, n) PK_STEP(lanes, PK_WIDE_AT)
    PK_UNROLL for (int j = 0; j < 4 * count; j++) sums[j] = PK_NAME(wide_sum)(lanes[j]);
    PK_FOR_REST(1, n) PK_STEP(sums, PK_ITEM_AT)
#undef PK_STEP
    PK_UNROLL for (int j = 0; j < 4 * count; j++) PK_PUT(out, j, sums[j]);
}

PK_FUNCTION void PK_NAME(dot4)(const void **rows, const void *x, ptrdiff_t n, void *out) {
    PK_NAME(times_four)(&x, 1, rows, n, out);
}

PK_FUNCTION void PK_NAME(vdot4x4)(const void **rows, const void **others, ptrdiff_t n, void *out) {
    for (int j = 0; j < 4; j += 2)
        PK_NAME(times_four)(rows + j, 2, others, n, (pk_complex *)out + 4 * j);
}

PK_FUNCTION inline void PK_NAME(combine_strided)(const REAL *values, ptrdiff_t stride,
                                                 const void *indices, ptrdiff_t index_size,
                                                 ptrdiff_t count, const void *panel, REAL *out) {
    enum { width = PK_PANEL_BYTES / sizeof(PK_VECTOR) };
    PK_ZEROS(PK_VECTOR, even, width);
    PK_ZEROS(PK_VECTOR, odd, width);
#define PK_ADD_ROW(sums, k)                                                                   \
    for (int j = 0; j < width; j++)                                                           \
        sums[j] += values[stride * (k)] * ((const PK_VECTOR *)panel)[j + width * (            \
            index_size == 4 ? ((const int32_t *)indices)[k] : ((const int64_t *)indices)[k])];
    ptrdiff_t k = 0;
    for (; k + 2 <= count; k += 2) {
        PK_ADD_ROW(even, k)
        PK_ADD_ROW(odd, k + 1)
    }
    if (k < count) PK_ADD_ROW(even, k)
#undef PK_ADD_ROW
    for (int j = 0; j < width; j++) ((PK_VECTOR *)out)[j] = even[j] + odd[j];
}

PK_FUNCTION void PK_NAME(combine)(const void *values, const void *indices, ptrdiff_t index_size,
                                  ptrdiff_t count, const void *panel, void *out) {
    if (index_size == 4) PK_NAME(combine_strided)(values, 1, indices, 4, count, panel, out);
    else PK_NAME(combine_strided)(values, 1, indices, 8, count, panel, out);
}

PK_FUNCTION void PK_NAME(axpy4)(const void *alpha, const void **rows, void *y_, ptrdiff_t n) {
    const REAL *a0 = rows[0], *a1 = rows[1], *a2 = rows[2], *a3 = rows[3];
    const REAL c0 = PK_REAL(alpha, 0), c1 = PK_REAL(alpha, 1);
    const REAL c2 = PK_REAL(alpha, 2), c3 = PK_REAL(alpha, 3);
    REAL *y = y_;
#define PK_STEP(type)                                               \
    PK_AT(type, y) += c0 * PK_AT(type, a0) + c1 * PK_AT(type, a1) + \
                      c2 * PK_AT(type, a2) + c3 * PK_AT(type, a3);
    PK_FOR_ALL(PK_STEP)
#undef PK_STEP
}

PK_FUNCTION void PK_NAME(axpy4_dot4)(const void *alpha, const void **done, void *y_,
                                     const void **next, const void *x_, ptrdiff_t n, void *out) {
    const REAL *a0 = done[0], *a1 = done[1], *a2 = done[2], *a3 = done[3];
    const REAL *u0 = next[0], *u1 = next[1], *u2 = next[2], *u3 = next[3], *x = x_;
    const REAL c0 = PK_REAL(alpha, 0), c1 = PK_REAL(alpha, 1);
    const REAL c2 = PK_REAL(alpha, 2), c3 = PK_REAL(alpha, 3);
    REAL *y = y_;
    PK_VECTOR v0 = {0}, v1 = {0}, v2 = {0}, v3 = {0};
    const ptrdiff_t ahead = 512 / sizeof(REAL);
    ptrdiff_t i = 0;
    PK_FOR(PK_ITEMS(PK_VECTOR), n) {
        PK_PREFETCH(u0, i + ahead), PK_PREFETCH(u1, i + ahead);
        PK_PREFETCH(u2, i + ahead), PK_PREFETCH(u3, i + ahead);
        PK_VECTOR entry = PK_VECTOR_AT(x);
        v0 += PK_VECTOR_AT(u0) * entry, v1 += PK_VECTOR_AT(u1) * entry;
        v2 += PK_VECTOR_AT(u2) * entry, v3 += PK_VECTOR_AT(u3) * entry;
        PK_VECTOR_AT(y) = PK_VECTOR_AT(y) + c0 * PK_VECTOR_AT(a0) + c1 * PK_VECTOR_AT(a1) +
                          c2 * PK_VECTOR_AT(a2) + c3 * PK_VECTOR_AT(a3);
    }
    REAL s0 = PK_NAME(lane_sum)(v0), s1 = PK_NAME(lane_sum)(v1);
    REAL s2 = PK_NAME(lane_sum)(v2), s3 = PK_NAME(lane_sum)(v3);
    PK_FOR_REST(1, n) {
        s0 += u0[i] * x[i], s1 += u1[i] * x[i], s2 += u2[i] * x[i], s3 += u3[i] * x[i];
        y[i] = y[i] + c0 * a0[i] + c1 * a1[i] + c2 * a2[i] + c3 * a3[i];
    }
    PK_PUT(out, 0, s0), PK_PUT(out, 1, s1), PK_PUT(out, 2, s2), PK_PUT(out, 3, s3);
}

PK_FUNCTION void PK_NAME(axpy2_gram2)(const void *alpha, const void **rows, void *x_, ptrdiff_t n,
                                      void *out) {
    const REAL *a0 = rows[0], *a1 = rows[1], *u = rows[2], *v = rows[3];
    const REAL *next_u = rows[4], *next_v = rows[5];
    const REAL c0 = PK_REAL(alpha, 0), c1 = PK_REAL(alpha, 1);
    REAL *x = x_, sums[5];
    PK_ZEROS(PK_VECTOR, lanes, 5);
#define PK_STEP(sums, type, p, q, entry)                                                     \
    {                                                                                        \
        type first = p, second = q, moved = (entry);                                         \
        sums[0] += first * moved, sums[1] += second * moved;                                 \
        sums[2] += first * first, sums[3] += second * second, sums[4] += first * second;     \
    }
    ptrdiff_t i = 0;
    PK_FOR(PK_ITEMS(PK_VECTOR), n) {
        PK_PREFETCH(next_u, i), PK_PREFETCH(next_v, i);
        PK_STEP(lanes, PK_VECTOR, PK_VECTOR_AT(u), PK_VECTOR_AT(v),
                PK_VECTOR_AT(x) = PK_VECTOR_AT(x) + c0 * PK_VECTOR_AT(a0) + c1 * PK_VECTOR_AT(a1))
    }
    PK_UNROLL for (int j = 0; j < 5; j++) sums[j] = PK_NAME(lane_sum)(lanes[j]);
    PK_FOR_REST(1, n)
        PK_STEP(sums, REAL, u[i], v[i], x[i] = x[i] + c0 * a0[i] + c1 * a1[i])
#undef PK_STEP
    PK_UNROLL for (int j = 0; j < 5; j++) PK_PUT(out, j, sums[j]);
}

/* Keys are never negative, so their bits order them, and an integer maximum vectorises without
 * the compiler having to assume that there is no NaN. */
#ifndef PK_RANK_LOOP
#define PK_RANK_LOOP(...)                                                        \
    {                                                                            \
        int64_t top = 0;                                                         \
        double mean = 0, total = 0;                                              \
        PK_SIMD(reduction(+ : mean, total) reduction(max : top))                 \
        for (ptrdiff_t i = 0; i < n; i++) {                                      \
            double square, key;                                                  \
            int64_t bits;                                                        \
            __VA_ARGS__;                                                         \
            keys[i] = key = key_weights[i] * square;                             \
            memcpy(&bits, &key, sizeof bits);                                    \
            top = bits > top ? bits : top;                                       \
            mean += mean_weights[i] * square, total += square;                   \
        }                                                                        \
        memcpy(out, &top, sizeof top);                                           \
        out[1] = mean, out[2] = total;                                           \
    }
#endif

PK_FUNCTION void PK_NAME(rank)(const void *alpha, const void *g_, void *r_,
                               const double *key_weights, const double *mean_weights,
                               double *keys, ptrdiff_t n, double *out) {
    const REAL *g = g_, c = g ? PK_REAL(alpha, 0) : 0;
    REAL *r = r_;
    if (g) PK_RANK_LOOP(REAL entry = r[i] + c * g[i]; r[i] = entry; square = (double)entry * entry)
    else PK_RANK_LOOP(square = (double)r[i] * r[i])
}

PK_TABLE(0)

#undef PK_WIDE_SUM
#undef PK_ITEM_AT
#undef PK_PUT
#undef PK_REAL
