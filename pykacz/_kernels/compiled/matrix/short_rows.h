/* Loops over a real CSR matrix whose rows are short.
 *
 * On short rows the time goes into instructions and mispredicted branches, and not into memory.
 * So a row gets one plain loop, where a long row gets an unrolled loop and another for its end.
 * These loops are in C because they must be inlined, which Cython cannot ask for. */
#ifndef PYKACZ_SHORT_ROWS_H
#define PYKACZ_SHORT_ROWS_H

#include "simd/loops.h"
#include "simd/vector_ops.h"

/* A matrix gets these loops if its mean row has at most this many entries. A larger value needs
 * more cases in PK_RUNS, and so more code and a longer build. With a smaller one, more matrices pay
 * for the set-up of the loops for long rows. The `cyclic` benchmark shows all four constants. */
#define PK_SHORT_ROW 16
/* A row of up to this many entries keeps each of its entries of x in a register of its own. A
 * longer row would not fit the registers, so it keeps two entries in each. */
#define PK_LONGEST_SINGLY 9
/* How far ahead the entries of A, and the vectors with one entry for each row, are prefetched. Data
 * that is asked for later arrives too late. Data asked for earlier may leave the cache again. */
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

/* Kaczmarz's step on the row that A starts with. Returns the gap, b - row @ x.
 *
 * `length` is a constant, so x is read once and stays in registers. The next row often waits for
 * this row's x, so the chain from the loads to the stores is kept short in two ways. The two sums
 * run from the ends of the row to its middle, where a banded matrix has the entries that the
 * previous row moved. And the row is multiplied by `factor` before the gap is known. */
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
/* With two entries in each register a row needs fewer instructions, and a longer one fits. But a
 * row that waits for its result waits longer. An odd row ends with a zero. */
typedef double pk_pair __attribute__((vector_size(16)));

static PK_INLINE pk_pair pk_pair_of(pk_csr A, int length, int k, const void *x) {
    return (pk_pair){PK_REAL_AT(x, PK_INDEX_AT(A.indices, k)),
                     k + 1 < length ? PK_REAL_AT(x, PK_INDEX_AT(A.indices, k + 1)) : 0};
}

/* With gap = b - row @ x, for the row that A starts with: onto += gap * factor * row. If `onto`
 * is x, it is read only once. Returns the gap. */
static PK_INLINE double pk_step_in_pairs(pk_csr A, int length, double b, double factor,
                                         const void *x, void *onto, int is_onto_x) {
    pk_pair old[PK_SHORT_ROW / 2], row[PK_SHORT_ROW / 2], sums[2] = {{0}};
    PK_UNROLL for (int k = 0; k < length; k += 2) {
        old[k / 2] = pk_pair_of(A, length, k, x);
        row[k / 2] = (pk_pair){PK_REAL_AT(A.data, k),
                               k + 1 < length ? PK_REAL_AT(A.data, k + 1) : 0};
        const pk_pair products = old[k / 2] * row[k / 2];
        sums[k / 2 % 2] = k < 4 ? products : sums[k / 2 % 2] + products;
    }
    sums[0] += sums[1];
    const double gap = b - sums[0][0] - sums[0][1];
    /* This makes the compiler read the indices again, which is quicker than spilling them. */
    __asm__("" : "+r"(A.indices));
    PK_UNROLL for (int k = 0; k < length; k += 2) {
        const pk_pair before = is_onto_x ? old[k / 2] : pk_pair_of(A, length, k, onto);
        const pk_pair moved = before + gap * factor * row[k / 2];
        PK_SET_REAL(onto, PK_INDEX_AT(A.indices, k), moved[0]);
        if (k + 1 < length) PK_SET_REAL(onto, PK_INDEX_AT(A.indices, k + 1), moved[1]);
    }
    return gap;
}
#else
static PK_INLINE double pk_step_in_pairs(pk_csr A, int length, double b, double factor,
                                         const void *x, void *onto, int is_onto_x) {
    const double gap = b - pk_short_dot(A, 0, length, x);
    pk_short_add(A, 0, length, gap * factor, onto);
    return gap;
}
#endif

static PK_INLINE pk_csr pk_from_entry(pk_csr A, ptrdiff_t first) {
    A.data = (const char *)A.data + first * A.real_size;
    A.indices = (const char *)A.indices + first * A.index_size;
    return A;
}

/* The usual length of a matrix's rows is their mean length, rounded. Only rows of that length are
 * unrolled. Stencils and one-hot features have hardly any other rows. Unrolling every length would
 * cost other matrices a mispredicted jump for each row.
 *
 * So a loop goes through runs of consecutive rows. RUN(length) takes rows as long as they have that
 * constant length. RUN(0) takes rows until it meets one of the usual length. PK_RUNS alternates
 * between the two while `is_left` holds. */
#define PK_ENDS_RUN(count, length, usual) ((length) ? (count) != (length) : (count) == (usual))
#define PK_CASE(RUN, length) case length: RUN(length); break;
#define PK_RUNS(RUN, usual, is_left)                                                           \
    if ((usual) < 2 || (usual) > PK_SHORT_ROW) (usual) = -1;                                   \
    while (is_left) {                                                                          \
        RUN(0);                                                                                \
        switch (usual) {                                                                       \
            PK_CASE(RUN, 2) PK_CASE(RUN, 3) PK_CASE(RUN, 4) PK_CASE(RUN, 5) PK_CASE(RUN, 6)    \
            PK_CASE(RUN, 7) PK_CASE(RUN, 8) PK_CASE(RUN, 9) PK_CASE(RUN, 10) PK_CASE(RUN, 11)  \
            PK_CASE(RUN, 12) PK_CASE(RUN, 13) PK_CASE(RUN, 14) PK_CASE(RUN, 15) PK_CASE(RUN, 16) \
        }                                                                                      \
    }

/* Does the work of `pk_short_pass` for one run of rows, from row i. Returns the next row. */
static PK_INLINE ptrdiff_t pk_pass_run(pk_csr A, const void *x, const void *b, void *r, void *total,
                                       const double *factors, ptrdiff_t i, ptrdiff_t stop,
                                       int multiplies, int adds_back, int length, ptrdiff_t usual,
                                       double *norm2) {
    for (; i < stop; i++) {
        const ptrdiff_t first = PK_INDEX_AT(A.indptr, i), last = PK_INDEX_AT(A.indptr, i + 1);
        if (multiplies && adds_back && PK_ENDS_RUN(last - first, length, usual)) break;
        pk_expect_row(A, first + PK_ENTRIES_AHEAD);
        const double given = b ? PK_REAL_AT(b, i) : 0, sign = b ? 1 : -1;
        const double factor = factors ? factors[i] : 1;
        double value;
        if (length)
            value = sign * pk_step_in_pairs(pk_from_entry(A, first), length, given, sign * factor,
                                            x, total, 0);
        else {
            value = multiplies ? pk_short_dot(A, first, last, x) : PK_REAL_AT(r, i);
            if (multiplies && b) value = given - value;
            if (adds_back) pk_short_add(A, first, last, value * factor, total);
        }
        if (multiplies) PK_SET_REAL(r, i, value), *norm2 += value * value;
    }
    return i;
}

/* On the rows from `start` to `stop`: if it `multiplies`, r = b - A @ x, or A @ x without b. If it
 * `adds_back`, total += A.T @ (factors * r), where `factors` may be NULL. Returns |r|^2.
 *
 * Rows are unrolled only if the pass does both, since a row is then read once for two uses. */
static PK_INLINE double pk_short_pass(pk_csr A, const void *x, const void *b, void *r, void *total,
                                      const double *factors, ptrdiff_t start, ptrdiff_t stop,
                                      int multiplies, int adds_back, ptrdiff_t usual) {
    double norm2 = 0;
#define PK_RUN(length)                                                                      \
    start = pk_pass_run(A, x, b, r, total, factors, start, stop, multiplies, adds_back, length, \
                        usual, &norm2)
    if (multiplies && adds_back) {
        PK_RUNS(PK_RUN, usual, start < stop)
    } else PK_RUN(0);
#undef PK_RUN
    return norm2;
}

/* Takes the steps for one run of the rows in `order`. Returns the place of the next row. */
static PK_INLINE const ptrdiff_t *pk_project_run(pk_csr A, pk_short_sweep *sweep,
                                                 const ptrdiff_t *order, const ptrdiff_t *end,
                                                 int length) {
    const pk_short_sweep s = *sweep; /* No store to x can change a local copy. */
    double distances = s.distances;
    for (; order < end; order++) {
        const ptrdiff_t row = *order;
        const ptrdiff_t first = PK_INDEX_AT(A.indptr, row), last = PK_INDEX_AT(A.indptr, row + 1);
        if (PK_ENDS_RUN(last - first, length, s.usual)) break;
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
        const pk_csr rest = pk_from_entry(A, first);
        if (length > PK_LONGEST_SINGLY)
            gap = pk_step_in_pairs(rest, length, gap, factor, s.x, s.x, 1);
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

/* Kaczmarz's steps on the rows order[:count]. */
static PK_INLINE void pk_project_short_rows(pk_csr A, pk_short_sweep *sweep, const ptrdiff_t *order,
                                            ptrdiff_t count) {
    const ptrdiff_t *end = order + count;
#define PK_RUN(length) order = pk_project_run(A, sweep, order, end, length)
    PK_RUNS(PK_RUN, sweep->usual, order < end)
#undef PK_RUN
}

#undef PK_RUNS
#undef PK_CASE
#undef PK_ENDS_RUN
#undef PK_INDEX_AT
#undef PK_SET_REAL
#undef PK_REAL_AT

#endif
