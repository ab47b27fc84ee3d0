/* The primitives of vector_ops.h for pairs of REAL. Products are written out, since C's own complex
 * product is a library call. */

/* The register with the two parts of each number exchanged. */
#if defined(__clang__)
#define PK_SWAP_PAIRS(vector)                                                                     \
    ({                                                                                            \
        __typeof__(vector) swapped;                                                               \
        for (size_t j = 0; j < sizeof vector / sizeof vector[0]; j++) swapped[j] = vector[j ^ 1]; \
        swapped;                                                                                  \
    })
#else
#define PK_SWAP_PAIRS(vector)                                                           \
    ({                                                                                  \
        __typeof__(vector < vector) order;                                              \
        for (size_t j = 0; j < sizeof vector / sizeof vector[0]; j++) order[j] = j ^ 1; \
        __builtin_shuffle(vector, order);                                               \
    })
#endif

PK_FUNCTION void PK_NAME(load)(const void *v, ptrdiff_t i, void *out) {
    *(pk_complex *)out = (pk_complex){((const REAL *)v)[2 * i], ((const REAL *)v)[2 * i + 1]};
}

PK_FUNCTION void PK_NAME(store)(void *v, ptrdiff_t i, const void *value) {
    ((REAL *)v)[2 * i] = (REAL)((const pk_complex *)value)->re;
    ((REAL *)v)[2 * i + 1] = (REAL)((const pk_complex *)value)->im;
}

/* sign is that of the imaginary part of a: -1 conjugates it. */
PK_FUNCTION void PK_NAME(signed_dot)(const REAL *a, double sign, const REAL *x, ptrdiff_t n,
                                     pk_complex *out) {
    /* `like` sums a.re * x.re and a.im * x.im; `unlike` sums a.re * x.im and a.im * x.re. */
    pk_complex like = {0, 0}, unlike = {0, 0};
    ptrdiff_t i = 0;
#if defined(__GNUC__)
    PK_ZEROS(PK_WIDE, likes, 4);
    PK_ZEROS(PK_WIDE, unlikes, 4);
#define PK_STEP(j)                                             \
    {                                                          \
        PK_WIDE p = PK_WIDE_AT(a), q = PK_WIDE_AT(x);          \
        likes[j] += p * q, unlikes[j] += p * PK_SWAP_PAIRS(q); \
    }
    while (i < (2 * n & -4 * PK_WIDE_ITEMS))
        for (int k = 0; k < 4; k++, i += PK_WIDE_ITEMS) PK_STEP(k)
    PK_FOR_REST(PK_WIDE_ITEMS, 2 * n) PK_STEP(0)
#undef PK_STEP
    like = PK_ON_PARTS(pair_sum)((likes[0] + likes[1]) + (likes[2] + likes[3]));
    unlike = PK_ON_PARTS(pair_sum)((unlikes[0] + unlikes[1]) + (unlikes[2] + unlikes[3]));
#endif
    PK_FOR_REST(2, 2 * n) {
        double re = a[i], im = a[i + 1];
        like.re += re * x[i], like.im += im * x[i + 1];
        unlike.re += re * x[i + 1], unlike.im += im * x[i];
    }
    *out = (pk_complex){like.re - sign * like.im, unlike.re + sign * unlike.im};
}

PK_FUNCTION void PK_NAME(signed_axpy)(const pk_complex *alpha, const REAL *a, REAL sign, REAL *y,
                                      ptrdiff_t n) {
    const REAL re = (REAL)alpha->re, im = (REAL)alpha->im;
    const REAL signed_re = sign * re, signed_im = -sign * im;
    ptrdiff_t i = 0;
#if defined(__GNUC__)
    PK_VECTOR like, unlike;
    for (int j = 0; j < PK_ITEMS(PK_VECTOR); j += 2)
        like[j] = re, like[j + 1] = signed_re, unlike[j] = signed_im, unlike[j + 1] = im;
    PK_FOR(PK_ITEMS(PK_VECTOR), 2 * n) {
        PK_VECTOR p = PK_VECTOR_AT(a);
        PK_VECTOR_AT(y) += like * p + unlike * PK_SWAP_PAIRS(p);
    }
#endif
    PK_FOR_REST(2, 2 * n) {
        REAL p = a[i], q = a[i + 1];
        y[i] += re * p + signed_im * q;
        y[i + 1] += signed_re * q + im * p;
    }
}

PK_FUNCTION void PK_NAME(dot)(const void *a, const void *x, ptrdiff_t n, void *out) {
    PK_NAME(signed_dot)(a, 1, x, n, out);
}

PK_FUNCTION void PK_NAME(vdot)(const void *a, const void *x, ptrdiff_t n, void *out) {
    PK_NAME(signed_dot)(a, -1, x, n, out);
}

PK_FUNCTION double PK_NAME(norm2)(const void *x, ptrdiff_t n) {
    return PK_ON_PARTS(norm2)(x, 2 * n);
}

PK_FUNCTION double PK_NAME(distance2)(const void *x, const void *y, ptrdiff_t n) {
    return PK_ON_PARTS(distance2)(x, y, 2 * n);
}

PK_FUNCTION void PK_NAME(axpy)(const void *alpha, const void *a, void *y, ptrdiff_t n) {
    PK_NAME(signed_axpy)(alpha, a, 1, y, n);
}

PK_FUNCTION void PK_NAME(axpy_conj)(const void *alpha, const void *a, void *y, ptrdiff_t n) {
    PK_NAME(signed_axpy)(alpha, a, -1, y, n);
}

PK_FUNCTION void PK_NAME(xpby)(const void *s, double beta, void *p, ptrdiff_t n) {
    PK_ON_PARTS(xpby)(s, beta, p, 2 * n);
}

PK_FUNCTION void PK_NAME(clip)(void *x, const void *lower, const void *upper, ptrdiff_t n) {
    PK_ON_PARTS(clip)(x, lower, upper, 2 * n);
}

/* Complex loops do twice the arithmetic for each byte, so fusing them gains little. */
PK_FUNCTION void PK_NAME(dot4)(const void **rows, const void *x, ptrdiff_t n, void *out) {
    for (int j = 0; j < 4; j++) PK_NAME(dot)(rows[j], x, n, (pk_complex *)out + j);
}

PK_FUNCTION void PK_NAME(vdot4x4)(const void **rows, const void **others, ptrdiff_t n, void *out) {
    for (int j = 0; j < 16; j++) PK_NAME(vdot)(rows[j / 4], others[j % 4], n, (pk_complex *)out + j);
}

PK_FUNCTION void PK_NAME(combine)(const void *values_, const void *indices, ptrdiff_t index_size,
                                  ptrdiff_t count, const void *panel, void *out_) {
    const REAL *values = values_;
    REAL *out = out_, by_imaginary[PK_PANEL_BYTES / sizeof(REAL)];
    PK_ON_PARTS(combine_strided)(values, 2, indices, index_size, count, panel, out);
    PK_ON_PARTS(combine_strided)(values + 1, 2, indices, index_size, count, panel, by_imaginary);
    for (size_t j = 0; j < PK_PANEL_BYTES / sizeof(REAL); j += 2)
        out[j] -= by_imaginary[j + 1], out[j + 1] += by_imaginary[j];
}

PK_FUNCTION void PK_NAME(axpy4)(const void *alpha, const void **rows, void *y, ptrdiff_t n) {
    for (int j = 0; j < 4; j++) PK_NAME(axpy_conj)((const pk_complex *)alpha + j, rows[j], y, n);
}

PK_FUNCTION void PK_NAME(axpy4_dot4)(const void *alpha, const void **done, void *y,
                                     const void **next, const void *x, ptrdiff_t n, void *out) {
    PK_NAME(axpy4)(alpha, done, y, n);
    PK_NAME(dot4)(next, x, n, out);
}

PK_FUNCTION void PK_NAME(axpy2_gram2)(const void *alpha, const void **rows, void *x, ptrdiff_t n,
                                      void *out_) {
    const void **done = rows, **next = rows + 2;
    pk_complex *out = out_;
    for (int j = 0; j < 2; j++) PK_NAME(axpy_conj)((const pk_complex *)alpha + j, done[j], x, n);
    for (int j = 0; j < 2; j++) {
        PK_NAME(dot)(next[j], x, n, out + j);
        out[2 + j] = (pk_complex){PK_NAME(norm2)(next[j], n), 0};
    }
    PK_NAME(vdot)(next[0], next[1], n, out + 4);
}

PK_FUNCTION void PK_NAME(rank)(const void *alpha, const void *g, void *r_,
                               const double *key_weights, const double *mean_weights,
                               double *keys, ptrdiff_t n, double *out) {
    const REAL *r = r_;
    if (g) PK_NAME(axpy)(alpha, g, r_, n);
    PK_RANK_LOOP(square = (double)r[2 * i] * r[2 * i] + (double)r[2 * i + 1] * r[2 * i + 1])
}

PK_TABLE(1)
