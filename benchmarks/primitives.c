/* Calls a vector primitive over and over, since one call is too short for Python to time. */
#include "simd/simd.h"

/* rows has 8 vectors of n items, and keys and weights have n doubles. Returns 0 if this processor
 * lacks the instructions, or if the name is unknown. */
int repeat(const char *name, int level, int type, ptrdiff_t n, int calls, const void **rows,
           void *y, double *keys, const double *weights, ptrdiff_t *indices, void *out) {
    if (!pk_instruction_set(level)) return 0;
    /* Through a volatile pointer the calls stay indirect, as they are in the solvers. */
    const pk_vector_ops *volatile table = pk_instruction_set(level)[type];
    const pk_vector_ops *ops = table;
    const pk_complex alpha[4] = {{1e-6, 1e-6}, {-1e-6, 1e-6}, {1e-6, -1e-6}, {-1e-6, -1e-6}};
    const void *a = rows[0], *x = rows[7];

#define CASE(primitive, ...)                                         \
    if (!strcmp(name, #primitive)) {                                 \
        for (int k = 0; k < calls; k++) ops->primitive(__VA_ARGS__); \
        return 1;                                                    \
    }
    CASE(dot, a, x, n, out)
    CASE(vdot, a, x, n, out)
    CASE(norm2, x, n)
    CASE(distance2, a, x, n)
    CASE(axpy, alpha, a, y, n)
    CASE(axpy_conj, alpha, a, y, n)
    CASE(xpby, a, 0.5, y, n)
    CASE(clip, y, a, x, n)
    CASE(dot4, rows, x, n, out)
    CASE(vdot4x4, rows, rows + 4, n, out)
    CASE(combine, a, indices, sizeof *indices, n, x, out)
    CASE(axpy4, alpha, rows, y, n)
    CASE(axpy4_dot4, alpha, rows, y, rows + 4, x, n, out)
    CASE(axpy2_gram2, alpha, rows, y, n, out)
    CASE(rank, alpha, a, y, weights, weights, keys, n, out)
    CASE(at_least, weights, n, 0.9, out)
    CASE(children_at_least, weights, indices, n, 0.9, out)
    CASE(sum_at_least, weights, weights, n, 0.5)
    CASE(survey32, indices, n, out)
    CASE(survey64, indices, n, out)
    return 0;
}
