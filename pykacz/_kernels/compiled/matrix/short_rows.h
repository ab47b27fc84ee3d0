/* Loops over a real CSR matrix whose rows are short.
 *
 * On short rows the time goes into instructions and mispredicted branches, and not into memory.
 * So a row gets one plain loop, where a long row gets an unrolled loop and another for its end.
 * These loops are in C because they must be inlined, which Cython cannot ask for. */
#ifndef PYKACZ_SHORT_ROWS_H
#define PYKACZ_SHORT_ROWS_H

#include "simd/loops.h"
#include "simd/vector_ops.h"

/* The longest mean length of rows that count as short. */
#define PK_SHORT_ROW 16
/* The longest row whose part of x fits the registers, one entry in each, beside the sums. */
#define PK_LONGEST_SINGLY 9
/* The number of entries, and of rows, between a prefetch and their use. */
#define PK_ENTRIES_AHEAD 192
#define PK_ROWS_AHEAD 64

/* The callers pass constants as `real_size` and `index_size`, which removes the tests on them. */
typedef struct {
    const void *data, *indices, *indptr;
    size_t real_size, index_size;
} pk_csr;

typedef struct {
    void *x;
    const void *b;
    /* The squared row norms. If this is NULL they are computed on the way and added up in
     * `total_weight`, and rows below `least_weight` are counted in `zero_rows` and passed over. */
    const double *weights;
    double least_weight, relaxation;
    ptrdiff_t usual; /* the length that most rows may have */
    double distances;
    ptrdiff_t zero_rows;
    double total_weight;
} pk_short_sweep;

#define PK_REAL_AT(v, k) (A.real_size == 4 ? ((const float *)(v))[k] : ((const double *)(v))[k])
#define PK_SET_REAL(v, k, value) \
    (A.real_size == 4 ? (((float *)(v))[k] = (float)(value)) : (((double *)(v))[k] = (value)))
#define PK_INDEX_AT(v, k) \
    ((ptrdiff_t)(A.index_size == 4 ? ((const int32_t *)(v))[k] : ((const int64_t *)(v))[k]))

static PK_INLINE void pk_expect_row(pk_csr A, ptrdiff_t first) {
    PK_PREFETCH((const char *)A.data, first * A.real_size);
    PK_PREFETCH((const char *)A.data, first * A.real_size + 64);
    PK_PREFETCH((const char *)A.indices, first * A.index_size);
}

/* data[i:last] @ x[indices[i:last]] */
static PK_INLINE double pk_short_dot(pk_csr A, ptrdiff_t i, ptrdiff_t last, const void *x) {
    double total = 0;
    PK_FOR_REST(1, last) total += PK_REAL_AT(A.data, i) * PK_REAL_AT(x, PK_INDEX_AT(A.indices, i));
    return total;
}

/* x[indices[i:last]] += alpha * data[i:last] */
static PK_INLINE void pk_short_add(pk_csr A, ptrdiff_t i, ptrdiff_t last, double alpha, void *x) {
    PK_FOR_REST(1, last) {
        const ptrdiff_t j = PK_INDEX_AT(A.indices, i);
        if (A.real_size == 4) ((float *)x)[j] += (float)alpha * ((const float *)A.data)[i];
        else ((double *)x)[j] += alpha * ((const double *)A.data)[i];
    }
}

/* On the rows from `start` to `stop`: if it `multiplies`, r = b - A @ x, or A @ x without b. If it
 * `adds_back`, total += A.T @ (factors * r), where `factors` may be NULL. Returns |r|^2. */
static PK_INLINE double pk_short_pass(pk_csr A, const void *x, const void *b, void *r, void *total,
                                      const double *factors, ptrdiff_t start, ptrdiff_t stop,
                                      int multiplies, int adds_back) {
    double norm2 = 0;
    for (ptrdiff_t i = start; i < stop; i++) {
        const ptrdiff_t first = PK_INDEX_AT(A.indptr, i), last = PK_INDEX_AT(A.indptr, i + 1);
        pk_expect_row(A, first + PK_ENTRIES_AHEAD);
        double value = multiplies ? pk_short_dot(A, first, last, x) : PK_REAL_AT(r, i);
        if (multiplies) {
            if (b) value = PK_REAL_AT(b, i) - value;
            PK_SET_REAL(r, i, value);
            norm2 += value * value;
        }
        if (adds_back) pk_short_add(A, first, last, factors ? value * factors[i] : value, total);
    }
    return norm2;
}

/* Kaczmarz's step on the row that A starts with. Its `length` is a constant, so x is read once and
 * stays in registers. The next row often waits for this one's x, so the way from the loads to the
 * stores is kept short. Two sums run from the ends of the row to its middle, where a banded matrix
 * has the entries that the last row moved, and `factor` meets the row before the gap is known. */
static PK_INLINE double pk_project_singly(pk_csr A, int length, double b, double factor, void *x) {
    double old[PK_SHORT_ROW], front = b, back = 0;
    PK_UNROLL for (int turn = 0; turn < length; turn++) {
        const int k = turn % 2 ? turn / 2 : length - 1 - turn / 2;
        old[k] = PK_REAL_AT(x, PK_INDEX_AT(A.indices, k));
        const double product = PK_REAL_AT(A.data, k) * old[k];
        if (turn % 2) front -= product;
        else back = turn ? back + product : product;
    }
    const double gap = front - back;
    PK_UNROLL for (int k = 0; k < length; k++)
        PK_SET_REAL(x, PK_INDEX_AT(A.indices, k), old[k] + gap * (factor * PK_REAL_AT(A.data, k)));
    return gap;
}

#if defined(__GNUC__)
/* The same with two entries in each register, for rows that would not fit otherwise. It needs fewer
 * instructions, but a row that waits for this one waits longer. */
static PK_INLINE double pk_project_in_pairs(pk_csr A, int length, double b, double factor,
                                            void *x) {
    typedef double pair __attribute__((vector_size(16)));
    pair old[PK_SHORT_ROW / 2], row[PK_SHORT_ROW / 2], sums[2] = {{0}};
    PK_UNROLL for (int k = 0; k < length; k += 2) {
        const int is_whole = k + 1 < length;
        old[k / 2] = (pair){PK_REAL_AT(x, PK_INDEX_AT(A.indices, k)),
                            is_whole ? PK_REAL_AT(x, PK_INDEX_AT(A.indices, k + 1)) : 0};
        row[k / 2] = (pair){PK_REAL_AT(A.data, k), is_whole ? PK_REAL_AT(A.data, k + 1) : 0};
        const pair products = old[k / 2] * row[k / 2];
        sums[k / 2 % 2] = k < 4 ? products : sums[k / 2 % 2] + products;
    }
    sums[0] += sums[1];
    const double gap = b - sums[0][0] - sums[0][1];
    /* This makes the compiler read the indices again, which is quicker than spilling them. */
    __asm__("" : "+r"(A.indices));
    PK_UNROLL for (int k = 0; k < length; k += 2) {
        const pair moved = old[k / 2] + gap * factor * row[k / 2];
        PK_SET_REAL(x, PK_INDEX_AT(A.indices, k), moved[0]);
        if (k + 1 < length) PK_SET_REAL(x, PK_INDEX_AT(A.indices, k + 1), moved[1]);
    }
    return gap;
}
#else
#define pk_project_in_pairs pk_project_singly
#endif

/* Takes the steps on `order` for as long as the rows have `length` entries, or any number but
 * `usual` if `length` is 0. Returns how far it got. */
static PK_INLINE const ptrdiff_t *pk_project_run(pk_csr A, pk_short_sweep *sweep,
                                                 const ptrdiff_t *order, const ptrdiff_t *end,
                                                 int length) {
    const pk_short_sweep s = *sweep; /* No store to x can change a local copy. */
    double distances = s.distances;
    for (; order < end; order++) {
        const ptrdiff_t row = *order;
        const ptrdiff_t first = PK_INDEX_AT(A.indptr, row), last = PK_INDEX_AT(A.indptr, row + 1);
        if (length ? last - first != length : last - first == s.usual) break;
        pk_expect_row(A, first + PK_ENTRIES_AHEAD);
        PK_PREFETCH((const char *)s.b, (row + PK_ROWS_AHEAD) * A.real_size);
        PK_PREFETCH((const char *)A.indptr, (row + PK_ROWS_AHEAD) * A.index_size);
        PK_PREFETCH(s.weights, row + PK_ROWS_AHEAD);
        double weight = s.weights ? s.weights[row] : 0, gap = PK_REAL_AT(s.b, row);
        if (!s.weights) {
            ptrdiff_t i = first;
            PK_FOR_REST(1, last) weight += PK_REAL_AT(A.data, i) * PK_REAL_AT(A.data, i);
            if (weight < s.least_weight) {
                sweep->zero_rows++;
                continue;
            }
            sweep->total_weight += weight;
        }
        const double inverse = 1 / weight, factor = s.relaxation * inverse;
        pk_csr rest = A;
        rest.data = (const char *)A.data + first * A.real_size;
        rest.indices = (const char *)A.indices + first * A.index_size;
        if (length > PK_LONGEST_SINGLY) gap = pk_project_in_pairs(rest, length, gap, factor, s.x);
        else if (length) gap = pk_project_singly(rest, length, gap, factor, s.x);
        else {
            gap -= pk_short_dot(A, first, last, s.x);
            pk_short_add(A, first, last, gap * factor, s.x);
        }
        distances += gap * gap * inverse;
    }
    sweep->distances = distances;
    return order;
}

/* Kaczmarz's steps on the rows order[:count].
 *
 * Only rows of the usual length take an unrolled step. Stencils and one-hot features have hardly
 * any others. Unrolling every length would cost other matrices a mispredicted jump for each row. */
static PK_INLINE void pk_project_short_rows(pk_csr A, pk_short_sweep *sweep, const ptrdiff_t *order,
                                            ptrdiff_t count) {
    const ptrdiff_t *end = order + count;
    if (sweep->usual < 2 || sweep->usual > PK_SHORT_ROW) sweep->usual = -1;
    while (order < end) {
        order = pk_project_run(A, sweep, order, end, 0);
        switch (sweep->usual) {
#define PK_CASE(length) case length: order = pk_project_run(A, sweep, order, end, length); break;
            PK_CASE(2) PK_CASE(3) PK_CASE(4) PK_CASE(5) PK_CASE(6) PK_CASE(7) PK_CASE(8) PK_CASE(9)
            PK_CASE(10) PK_CASE(11) PK_CASE(12) PK_CASE(13) PK_CASE(14) PK_CASE(15) PK_CASE(16)
#undef PK_CASE
        }
    }
}

#undef PK_INDEX_AT
#undef PK_SET_REAL
#undef PK_REAL_AT

#endif
