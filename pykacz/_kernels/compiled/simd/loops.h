/* Loops that gcc and clang compile alike. `python -m benchmarks.compilers` compares the two. */
#ifndef PYKACZ_LOOPS_H
#define PYKACZ_LOOPS_H

#define PK_JOIN_(a, b) a##_##b
#define PK_JOIN(a, b) PK_JOIN_(a, b)

/* Each of these macros, except PK_INLINE, goes before a loop.
 * PK_SIMD: vectorise the loop. Left to itself, clang would also unroll it fourfold, and leave up to
 *     four wide registers of items to scalar code.
 * PK_SIMD_OF: vectorise the loop, with `items` items at once.
 * PK_MAYBE_SIMD: let the compiler decide. If clang vectorises, it repeats the body `copies` times.
 * PK_UNROLL: unroll a loop of fixed length, so that the arrays it indexes can live in registers.
 * PK_NO_UNROLL: the loop is too short to repay the set-up of unrolling or vectorising.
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

/* Advances i by `step` while a whole step fits before `end`. `step` is a power of two that divides
 * the starting i. */
#define PK_FOR(step, end) for (; i < ((end) & -(step)); i += (step))

/* PK_FOR for the last few items, without vectorising. Before version 14, gcc has no pragma for
 * that, but it does not vectorise a loop that holds an `asm`. */
#if defined(__GNUC__) && !defined(__clang__)
#define PK_FOR_REST(step, end) for (; i < ((end) & -(step)); i += (step), ({ __asm__(""); }))
#else
#define PK_FOR_REST(step, end) PK_NO_UNROLL PK_FOR(step, end)
#endif

#endif
