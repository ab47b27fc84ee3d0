/* The table of vector primitives that simd.h fills.
 *
 * Its functions take untyped pointers, so the loops above them are written once for all four
 * scalar types. Scalars go in and come out as pairs of doubles (pk_complex). */
#ifndef PYKACZ_VECTOR_OPS_H
#define PYKACZ_VECTOR_OPS_H

#include <stddef.h>
#include <stdint.h>

typedef struct { double re, im; } pk_complex;

/* A panel is several vectors, interleaved (see panels/lanes.h). This is the size of its widest row:
 * two cache lines. Wider rows would serve more vectors in one pass over A, but their sums would not
 * fit the registers. The `slices` benchmark shows it. */
#define PK_PANEL_BYTES 128
/* The children of a node in the tree of maxima of greedy/ranking.pyx. More children make the tree
 * shallower, and each node slower to update. The `step-cost` benchmark shows it. FAN_BITS in
 * ranking.pyx must be its base-2 logarithm. */
#define PK_FAN 16

/* Asks for memory that is about to be read. The address may lie outside any array. */
#if defined(__GNUC__)
#define PK_PREFETCH(pointer, items) \
    __builtin_prefetch((const void *)((uintptr_t)(pointer) + (items) * sizeof *(pointer)))
#else
#define PK_PREFETCH(pointer, items) ((void)0)
#endif

/* "Wide" sums are taken in double precision whatever the type of the data. */
typedef struct {
    ptrdiff_t itemsize;
    int is_complex;
    int level; /* The instruction set, for PK_PICK. */
    double epsilon;
    double least_weight; /* A row with a smaller squared norm counts as zero. */
    void (*load)(const void *v, ptrdiff_t i, void *out);
    void (*store)(void *v, ptrdiff_t i, const void *value);
    /* a @ x and vdot(a, x), wide */
    void (*dot)(const void *a, const void *x, ptrdiff_t n, void *out);
    void (*vdot)(const void *a, const void *x, ptrdiff_t n, void *out);
    /* |x|^2 and |x - y|^2, wide */
    double (*norm2)(const void *x, ptrdiff_t n);
    double (*distance2)(const void *x, const void *y, ptrdiff_t n);
    /* y += alpha * a, and y += alpha * conj(a) */
    void (*axpy)(const void *alpha, const void *a, void *y, ptrdiff_t n);
    void (*axpy_conj)(const void *alpha, const void *a, void *y, ptrdiff_t n);
    /* p = s + beta * p */
    void (*xpby)(const void *s, double beta, void *p, ptrdiff_t n);
    /* x = clip(x, lower, upper); real types only */
    void (*clip)(void *x, const void *lower, const void *upper, ptrdiff_t n);
    /* out[j] = rows[j] @ x for four rows, wide */
    void (*dot4)(const void **rows, const void *x, ptrdiff_t n, void *out);
    /* out[4 * j + k] = vdot(rows[j], others[k]) for four rows of each, wide */
    void (*vdot4x4)(const void **rows, const void **others, ptrdiff_t n, void *out);
    /* out = values @ panel[indices], where a row of the panel has PK_PANEL_BYTES */
    void (*combine)(const void *values, const void *indices, ptrdiff_t index_size, ptrdiff_t count,
                    const void *panel, void *out);
    /* y += sum(alpha[j] * conj(rows[j])) for four rows */
    void (*axpy4)(const void *alpha, const void **rows, void *y, ptrdiff_t n);
    /* axpy4 on rows that are in cache, while dot4 (not wide) brings in the next four */
    void (*axpy4_dot4)(const void *alpha, const void **done, void *y, const void **next,
                       const void *x, ptrdiff_t n, void *out);
    /* `rows` has six rows. Adds alpha[j] * conj(rows[j]) to x for the first two, and prefetches the
     * last two. Then, with u and v for the middle two: out = u @ x, v @ x, |u|^2, |v|^2, vdot(u,
     * v) */
    void (*axpy2_gram2)(const void *alpha, const void **rows, void *x, ptrdiff_t n, void *out);
    /* r += alpha * g unless g is NULL; keys = key_weights * |r|^2;
     * out = max(keys), mean_weights @ |r|^2, sum(|r|^2) as three doubles */
    void (*rank)(const void *alpha, const void *g, void *r, const double *key_weights,
                 const double *mean_weights, double *keys, ptrdiff_t n, double *out);
    /* flatnonzero(keys >= threshold); returns the count */
    ptrdiff_t (*at_least)(const double *keys, ptrdiff_t n, double threshold, ptrdiff_t *out);
    /* `at_least` over keys[PK_FAN * parent:][:PK_FAN] of each parent. `out` may overlap `parents`,
     * as long as no parent is overwritten before it is read. */
    ptrdiff_t (*children_at_least)(const double *keys, const ptrdiff_t *parents, ptrdiff_t count,
                                   double threshold, ptrdiff_t *out);
    /* weights[keys >= threshold].sum() */
    double (*sum_at_least)(const double *keys, const double *weights, ptrdiff_t n, double threshold);
    /* out = min, max, count(v[1:] <= v[:-1]) for int32 or int64 indices; n >= 1 */
    void (*survey32)(const void *v, ptrdiff_t n, int64_t *out);
    void (*survey64)(const void *v, ptrdiff_t n, int64_t *out);
} pk_vector_ops;

#endif
