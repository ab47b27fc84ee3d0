/* Loops that gcc and clang compile alike. `python -m benchmarks.compilers` compares the two. */
#ifndef PYKACZ_LOOPS_H
#define PYKACZ_LOOPS_H

#define PK_JOIN_(a, b) a##_##b
#define PK_JOIN(a, b) PK_JOIN_(a, b)

/* All but PK_INLINE go before a loop.
 * PK_SIMD: vectorise it. clang would also unroll it fourfold, and leave up to four wide registers
 *     of items to scalar code.
 * PK_SIMD_OF: vectorise it with so many items at once.
 * PK_MAYBE_SIMD: vectorise it if that pays, clang with so many copies of its body.
 * PK_UNROLL: it takes a fixed number of turns, and the arrays that it indexes belong in registers.
 * PK_NO_UNROLL: it takes too few turns to repay the set-up of an unrolled or vectorised loop.
 * PK_INLINE is for a function that is only fast once its arguments are constants. */
#define PK_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define PK_SIMD(...) PK_JOIN(PK_SIMD, PK_WIDTH)(__VA_ARGS__)
#define PK_SIMD_16(...) PK_PRAGMA(omp simd __VA_ARGS__)
#define PK_SIMD_32(...) PK_PRAGMA(clang loop vectorize(assume_safety) interleave_count(1))
#define PK_SIMD_64 PK_SIMD_32
#define PK_SIMD_OF(items) \
    PK_PRAGMA(clang loop vectorize(assume_safety) vectorize_width(items) interleave_count(1))
#define PK_MAYBE_SIMD(copies) PK_PRAGMA(clang loop interleave_count(copies))
#define PK_UNROLL PK_PRAGMA(clang loop unroll(full))
#define PK_NO_UNROLL PK_PRAGMA(clang loop vectorize(disable) unroll(disable))
#define PK_INLINE inline __attribute__((always_inline))
#elif defined(__GNUC__)
#define PK_SIMD(...) PK_PRAGMA(omp simd __VA_ARGS__)
#define PK_SIMD_OF(items) PK_PRAGMA(omp simd simdlen(items))
#define PK_MAYBE_SIMD(copies)
#define PK_UNROLL PK_PRAGMA(GCC unroll 16)
#define PK_NO_UNROLL
#define PK_INLINE inline __attribute__((always_inline))
#else
#define PK_SIMD(...)
#define PK_SIMD_OF(items)
#define PK_MAYBE_SIMD(copies)
#define PK_UNROLL
#define PK_NO_UNROLL
#define PK_INLINE inline
#endif

/* Takes i through all the whole steps before `end`. A step is a power of two that divides i. */
#define PK_FOR(step, end) for (; i < ((end) & -(step)); i += (step))

/* The same, for the last few items. Before version 14, only an `asm` keeps gcc from vectorising. */
#if defined(__GNUC__) && !defined(__clang__)
#define PK_FOR_REST(step, end) for (; i < ((end) & -(step)); i += (step), ({ __asm__(""); }))
#else
#define PK_FOR_REST(step, end) PK_NO_UNROLL PK_FOR(step, end)
#endif

#endif
