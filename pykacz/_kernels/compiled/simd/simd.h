/* Compiles the vector primitives once for each instruction set, and picks among them. */
#ifndef PYKACZ_SIMD_H
#define PYKACZ_SIMD_H

#include <float.h>
#include <string.h>

#include "vector_ops.h"

#define PK_JOIN_(a, b) a##_##b
#define PK_JOIN(a, b) PK_JOIN_(a, b)

#if defined(__GNUC__)
#define PK_PRAGMA(text) _Pragma(#text)
#define PK_SIMD(...) PK_PRAGMA(omp simd __VA_ARGS__)
#else
#define PK_SIMD(...)
#endif

#define PK_ISA portable
#define PK_TARGET
#define PK_WIDTH 16
#include "simd_set.h"

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>

#define PK_ISA avx2
#define PK_TARGET __attribute__((target("avx2,fma")))
#define PK_WIDTH 32
#include "simd_set.h"

#define PK_ISA avx512
#define PK_TARGET __attribute__((target("avx512f,avx2,fma")))
#define PK_WIDTH 64
#include "simd_set.h"
#endif

/* Tables for float32, float64, complex64 and complex128, or NULL if this CPU cannot run them. */
static const pk_vector_ops *const *pk_instruction_set(int level) {
#if defined(__GNUC__) && defined(__x86_64__)
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (level == 1 && avx2) return tables_avx2;
    if (level == 2 && avx2 && __builtin_cpu_supports("avx512f")) return tables_avx512;
#endif
    return level == 0 ? tables_portable : NULL;
}

#endif
