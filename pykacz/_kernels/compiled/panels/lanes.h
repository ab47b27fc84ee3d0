/* Loops in which one row of A meets a panel: several vectors, interleaved.
 *
 * Row j of a panel holds entry j of every vector, and a lane is one real number of such a row, so
 * a complex vector takes two. A row has one lane, two lanes, or 32, 64 or 128 bytes. */
#ifndef PYKACZ_LANES_H
#define PYKACZ_LANES_H

#include "simd/targets.h"
#include "simd/vector_ops.h"

/* The lanes of the widest panel in single precision. */
#define PK_MOST_LANES (PK_PANEL_BYTES / 4)

/* One row of A. Entry k is values[k * step], in column indices[k], or in column k if index_size
 * is 0.
 *
 * If `partner` is not 0, values[k * step + partner] is a second row in the same columns: the
 * imaginary parts, or another row of a dense matrix. Its lanes follow the first row's lanes in
 * `sums` and `factors`.
 *
 * The panel's rows are prefetched `ahead` entries early, so at least `ahead` more indices must
 * follow the row in memory. A scatter also prefetches the entries of A that lie `onward` entries
 * after its own. */
typedef struct {
    const void *values, *indices;
    ptrdiff_t count, index_size, step, partner, ahead, onward;
} pk_row;

/* Bounds on x: two panels if `are_panels`, and otherwise two vectors that all lanes share.
 * `lower` is NULL if there are no bounds. */
typedef struct {
    const void *lower, *upper;
    int are_panels;
} pk_bounds;

/* The move of SART, in the columns of one row: x += relaxation * total / column_sums, clipped to
 * the bounds. Then `total` and `column_sums` are cleared there. Where a column's sum is less than
 * `least_sum`, nothing is added to x. */
typedef struct {
    void *x, *total;
    double *column_sums, relaxation, least_sum;
    pk_bounds bounds;
} pk_move;

typedef struct {
    ptrdiff_t lanes;
    /* sums = row @ panel, as precise as a short sum in the type of the data */
    void (*gather)(const pk_row *row, const void *panel, double *sums);
    /* The same in double precision throughout */
    void (*gather_wide)(const pk_row *row, const void *panel, double *sums);
    /* panel += outer(row, factors), clipped where it changed. A row with a partner is not
     * clipped. */
    void (*scatter)(const pk_row *row, const double *factors, void *panel, const pk_bounds *bounds);
    void (*move)(const pk_row *row, const pk_move *move);
} pk_lane_loops;

static PK_INLINE ptrdiff_t pk_column(const void *indices, int index_size, ptrdiff_t k) {
    if (index_size == 0) return k;
    return index_size == 4 ? ((const int32_t *)indices)[k] : ((const int64_t *)indices)[k];
}

/* Calls an inlined loop with the size of an index as a constant. */
#define PK_FOR_INDEX(row, loop, ...)                        \
    ((row)->index_size == 0   ? loop(row, 0, __VA_ARGS__)   \
     : (row)->index_size == 4 ? loop(row, 4, __VA_ARGS__)   \
                              : loop(row, 8, __VA_ARGS__))

#define PK_KERNELS "panels/lanes_set.h"
#include "simd/each_set.h"

/* The loops for the narrowest panel that has room for `count` vectors. */
static inline const pk_lane_loops *pk_lane_loops_for(const pk_vector_ops *ops, ptrdiff_t count) {
    ptrdiff_t lanes = count << ops->is_complex, bytes = count * ops->itemsize;
    int is_double = ops->itemsize >> ops->is_complex == 8;
    int width = lanes <= 2 ? lanes == 2 : 2 + (bytes > 32) + (bytes > 64);
    return PK_PICK(lane_loops, ops->level)[is_double][width];
}

#endif
