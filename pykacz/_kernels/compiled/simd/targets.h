/* The instruction sets that this compiler builds kernels for, and the means to pick among them. */
#ifndef PYKACZ_TARGETS_H
#define PYKACZ_TARGETS_H

#include "loops.h"

/* On Windows gcc spills AVX registers with aligned moves to a stack that it has not aligned, which
 * crashes (GCC bug 54412). */
#if (defined(_WIN32) || defined(__CYGWIN__)) && !defined(__clang__)
#define PK_HAS_AVX 0
#elif defined(__GNUC__) && defined(__x86_64__)
#define PK_HAS_AVX 1
#include <immintrin.h>
#else
#define PK_HAS_AVX 0
#endif

/* In a header that each_set.h includes: this set's copy of a name, and how its functions start. */
#define PK_SET(name) PK_JOIN(name, PK_ISA)
#define PK_FUNCTION static PK_TARGET

/* The copy of PK_SET(name) for the `level` of a pk_vector_ops table. */
#if PK_HAS_AVX
#define PK_PICK(name, level) \
    ((level) == 2 ? name##_avx512 : (level) == 1 ? name##_avx2 : name##_portable)
#else
#define PK_PICK(name, level) name##_portable
#endif

static inline int pk_processor_runs(int level) {
#if PK_HAS_AVX
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
               __builtin_cpu_supports("bmi");
    if (level == 1) return avx2;
    if (level == 2) return avx2 && __builtin_cpu_supports("avx512f");
#endif
    return level == 0;
}

#endif
