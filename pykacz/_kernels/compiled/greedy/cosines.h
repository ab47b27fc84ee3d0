/* A table of the cosines between the rows of a real A: their Gram matrix, had they unit length.
 *
 * The unit rows are copied in single precision, in panels of PK_PANEL_ROWS rows. A panel is stored
 * column after column, and the product of two panels is one tile of the table.
 *
 * The BLAS would form these products as fast, but it may add up a product's n terms in any order,
 * so all that is known of its error is n roundings. Here only PK_CHUNK terms at a time are added in
 * single precision. Their sums are added as integers, which is exact. */
#ifndef PYKACZ_COSINES_H
#define PYKACZ_COSINES_H

#include <float.h>

#include "simd/targets.h"
#include "simd/vector_ops.h"

/* A multiple of the three registers of floats that `add_products` takes, in every instruction
 * set. */
#define PK_PANEL_ROWS 48
/* Longer chunks loosen the bound of `pk_cosine_error`, so that more steps need an exact pass.
 * Shorter ones cost more conversions to integers. The `gram` benchmark shows it. */
#define PK_CHUNK 16
/* The length of a row in the copy. A cosine of 1 is then a sum of 2^30, which fits 32 bits. */
#define PK_ROW_LENGTH 32768.0
/* A cosine of 1 in the table, which drops the last byte of each sum. */
#define PK_COSINE_ONE 4194304.0

/* Entry (i, j) is 256 * high[i * stride + j] + low[i * stride + j]. */
typedef struct {
    int16_t *high;
    uint8_t *low;
    ptrdiff_t stride;
} pk_cosines;

/* No cosine of rows with n entries is farther than this from the true one. The magnitudes of a
 * product's terms add up to at most 1. In roundings of single precision, a chunk costs PK_CHUNK,
 * the two rows of the copy 2, the dropped byte 2, and turning a chunk's sum into an integer 1/64.
 * One more covers the terms of higher order, and the tiny entries that the copy leaves out. */
static inline double pk_cosine_error(ptrdiff_t n) {
    return (PK_CHUNK + 5 + (n / PK_CHUNK + 1) / 64.0) * (FLT_EPSILON / 2);
}

#define PK_KERNELS "greedy/cosines_set.h"
#include "simd/each_set.h"

#define pk_fill_tile(ops, ...) PK_PICK(fill_tile, (ops)->level)(__VA_ARGS__)
#define pk_read_cosines(ops, ...) PK_PICK(read_cosines, (ops)->level)(__VA_ARGS__)

#endif
