/* A copy of A with unit rows, rounded to 16 bits, and the distances that it keeps up to date.
 *
 * The copy is cut into panels of rows. In a panel each column is PK_WORDS words of 32 bits, so a
 * step reads only the columns in which x has changed, and never sums across a register. The low
 * halves of the words hold PK_WORDS rows and the high halves the next PK_WORDS. For complex A they
 * hold the real and the imaginary parts of the same rows. `distances` is laid out likewise. */
#ifndef PYKACZ_ROUNDED_H
#define PYKACZ_ROUNDED_H

#include <math.h>
#include <string.h>

#include "simd/targets.h"
#include "simd/vector_ops.h"

/* Two cache lines. `may_reach` has a 64-bit mask for the rows of a panel, so it cannot be more. */
#define PK_WORDS 32
/* Products are summed in groups of this many columns. Longer groups loosen the bound on rounding,
 * and shorter ones cost more additions of sums. tests/engines/greedy/test_screening.py covers the
 * bound. */
#define PK_GROUP 32
/* The guessed rows that one pass multiplies the copy by (see foresight.pyx). With fewer, more
 * passes are needed. With more, the sums do not fit the registers, and the late guesses are more
 * often wrong. The `greedy-steps` benchmark shows it, on the Gaussian 40000 by 1000. */
#define PK_GUESSES 12

typedef struct {
    const int32_t *words;
    const float *scales;  /* of each row: what turns its integers into the unit row */
    const float *weights; /* squared row norms over the largest */
    ptrdiff_t panel_stride, column_stride; /* in words */
    int is_complex, by_distance;
    int backwards; /* Passes alternate, so that each starts with what the last left in the cache. */
    /* The columns in which x has changed, times their stride, and each change as (re, im) */
    ptrdiff_t *offsets, count;
    float *changes;
    /* If not NULL, the copy times the step is changes[0] times this, and the copy is not read. */
    const float *products;
    float *distances;
    float error; /* no distance is farther than this from the true one */
    /* For each panel: a bound on its keys, weights @ keys, and weights @ |distances|^2 */
    float *tops, *means, *norms;
} pk_screen;

#define PK_KERNELS "greedy/rounded_set.h"
#include "simd/each_set.h"

#define pk_round_row(ops, ...)                                                           \
    ((ops)->epsilon > 1e-10 ? PK_PICK(round_floats, (ops)->level)(__VA_ARGS__)           \
                            : PK_PICK(round_doubles, (ops)->level)(__VA_ARGS__))
#define pk_move_panels(ops, ...) PK_PICK(move_panels, (ops)->level)(__VA_ARGS__)
#define pk_multiply_panels(ops, ...) PK_PICK(multiply_panels, (ops)->level)(__VA_ARGS__)
#define pk_may_reach(ops, ...) PK_PICK(may_reach, (ops)->level)(__VA_ARGS__)

/* Which int16_t of a word is its low half. */
static inline int pk_low_half(void) {
    const int32_t one = 1;
    return !*(const char *)&one;
}

#endif
