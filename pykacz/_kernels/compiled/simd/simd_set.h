/* One instruction set's copy of every primitive. */

#define PK_NAME(name) PK_JOIN(PK_SET(name), PK_TYPE)
#define PK_ON_PARTS(name) PK_JOIN(PK_SET(name), PK_PART)

/* flatnonzero(keys[first:][:length] >= threshold), for a length that is a multiple of 8 up to 64 */
PK_FUNCTION PK_INLINE ptrdiff_t PK_SET(run_at_least)(const double *keys, ptrdiff_t first,
                                                     int length, double threshold, ptrdiff_t *out) {
    ptrdiff_t count = 0;
#if PK_WIDTH >= 32
    /* Few keys pass, so test them all without a branch and then visit the set bits. */
    uint64_t passed = 0;
    PK_UNROLL
    for (int j = 0; j < length; j += PK_WIDTH / 8) {
#if PK_WIDTH == 64
        uint64_t flags = _mm512_cmp_pd_mask(_mm512_loadu_pd(keys + first + j),
                                            _mm512_set1_pd(threshold), _CMP_GE_OQ);
#else
        uint64_t flags = _mm256_movemask_pd(_mm256_cmp_pd(_mm256_loadu_pd(keys + first + j),
                                                          _mm256_set1_pd(threshold), _CMP_GE_OQ));
#endif
        passed |= flags << j;
    }
    PK_NO_UNROLL
    for (; passed; passed &= passed - 1) out[count++] = first + __builtin_ctzll(passed);
#else
    for (ptrdiff_t i = first; i < first + length; i++) {
        out[count] = i;
        count += keys[i] >= threshold;
    }
#endif
    return count;
}

PK_FUNCTION ptrdiff_t PK_SET(at_least)(const double *keys, ptrdiff_t n, double threshold,
                                       ptrdiff_t *out) {
    ptrdiff_t count = 0, i = 0;
    for (; i + 64 <= n; i += 64) count += PK_SET(run_at_least)(keys, i, 64, threshold, out + count);
    for (; i < n; i++) {
        out[count] = i;
        count += keys[i] >= threshold;
    }
    return count;
}

PK_FUNCTION ptrdiff_t PK_SET(children_at_least)(const double *keys, const ptrdiff_t *parents,
                                                ptrdiff_t count, double threshold, ptrdiff_t *out) {
    ptrdiff_t found = 0;
    for (ptrdiff_t k = 0; k < count; k++) {
        if (k + 8 < count) {
            PK_PREFETCH(keys, PK_FAN * parents[k + 8]);
            PK_PREFETCH(keys, PK_FAN * parents[k + 8] + PK_FAN / 2);
        }
        found += PK_SET(run_at_least)(keys, PK_FAN * parents[k], PK_FAN, threshold, out + found);
    }
    return found;
}

PK_FUNCTION double PK_SET(sum_at_least)(const double *keys, const double *weights, ptrdiff_t n,
                                        double threshold) {
    double total = 0;
    PK_SIMD(reduction(+ : total))
    for (ptrdiff_t i = 0; i < n; i++) {
        /* A mask, since a compiler would turn a conditional into an unpredictable branch. */
        int64_t bits;
        double weight;
        memcpy(&bits, weights + i, sizeof bits);
        bits &= -(int64_t)(keys[i] >= threshold);
        memcpy(&weight, &bits, sizeof bits);
        total += weight;
    }
    return total;
}

/* If clang knew that `before` is v, it would shuffle registers instead of loading: far slower.
 * With AVX-512, two copies of the loop's body would leave up to 15 indices to scalar code. */
#define PK_SURVEY(name, index)                                                        \
    PK_FUNCTION void PK_SET(name)(const void *indices, ptrdiff_t n, int64_t *out) {   \
        const index *volatile unknown = indices;                                      \
        const index *v = indices, *before = unknown;                                  \
        index least = v[0], most = v[0], descents = 0;                                \
        PK_MAYBE_SIMD(PK_WIDTH < 64 ? sizeof(index) / 4 : 1)                          \
        for (ptrdiff_t i = 1; i < n; i++) {                                           \
            least = v[i] < least ? v[i] : least;                                      \
            most = v[i] > most ? v[i] : most;                                         \
            descents += v[i] <= before[i - 1];                                        \
        }                                                                             \
        out[0] = least, out[1] = most, out[2] = descents;                             \
    }
PK_SURVEY(survey32, int32_t)
PK_SURVEY(survey64, int64_t)
#undef PK_SURVEY

#define PK_TABLE(is_complex)                                                               \
    static const pk_vector_ops PK_NAME(table) = {                                          \
        (1 + is_complex) * sizeof(REAL), is_complex, PK_LEVEL,                             \
        sizeof(REAL) == 4 ? FLT_EPSILON : DBL_EPSILON, sizeof(REAL) == 4 ? FLT_MIN : DBL_MIN, \
        PK_NAME(load), PK_NAME(store), PK_NAME(dot), PK_NAME(vdot), PK_NAME(norm2),        \
        PK_NAME(distance2), PK_NAME(axpy), PK_NAME(axpy_conj), PK_NAME(xpby), PK_NAME(clip), \
        PK_NAME(dot4), PK_NAME(vdot4x4), PK_NAME(combine), PK_NAME(axpy4),                 \
        PK_NAME(axpy4_dot4), PK_NAME(axpy2_gram2), PK_NAME(rank), PK_SET(at_least),        \
        PK_SET(children_at_least), PK_SET(sum_at_least), PK_SET(survey32), PK_SET(survey64)};

#define REAL float
#define PK_PART float32
#define PK_TYPE float32
#include "simd_registers.h"
#include "simd_real.h"
#undef PK_TYPE
#define PK_TYPE complex64
#include "simd_complex.h"
#undef PK_TYPE
#undef PK_PART
#undef REAL

#define REAL double
#define PK_PART float64
#define PK_TYPE float64
#include "simd_registers.h"
#include "simd_real.h"
#undef PK_TYPE
#define PK_TYPE complex128
#include "simd_complex.h"
#undef PK_TYPE
#undef PK_PART
#undef REAL

static const pk_vector_ops *const PK_SET(tables)[4] = {
    &PK_JOIN(PK_SET(table), float32), &PK_JOIN(PK_SET(table), float64),
    &PK_JOIN(PK_SET(table), complex64), &PK_JOIN(PK_SET(table), complex128)};

#undef PK_TABLE
#undef PK_NAME
#undef PK_ON_PARTS
