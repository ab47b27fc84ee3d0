/* Registers of REAL, for the primitives of its real and complex types. Loops are written on these
 * because compilers differ severalfold in how well they vectorise a sum. Without GNU C a register
 * is one number. */

#define PK_VECTOR PK_ON_PARTS(vector) /* a whole register, at any address */
#define PK_SHORT PK_ON_PARTS(short_vector) /* 16 bytes, for the end of a loop */
#define PK_WIDE PK_ON_PARTS(wide_vector) /* a register of doubles */
#if defined(__GNUC__)
typedef REAL PK_VECTOR __attribute__((vector_size(PK_WIDTH), aligned(sizeof(REAL)), may_alias));
typedef REAL PK_SHORT __attribute__((vector_size(16), aligned(sizeof(REAL)), may_alias));
typedef double PK_WIDE __attribute__((vector_size(PK_WIDTH), aligned(sizeof(double)), may_alias));
#else
typedef REAL PK_VECTOR, PK_SHORT;
typedef double PK_WIDE;
#endif
#define PK_ITEMS(type) ((ptrdiff_t)(sizeof(type) / sizeof(REAL)))
#define PK_WIDE_ITEMS ((ptrdiff_t)(sizeof(PK_WIDE) / sizeof(double)))
#define PK_AT(type, pointer) (*(type *)((pointer) + i))
#define PK_VECTOR_AT(pointer) PK_AT(PK_VECTOR, pointer)
#define PK_WIDE_AT(pointer) PK_ON_PARTS(widen)((pointer) + i)

/* With `= {0}` gcc clears such an array in memory, which costs as much as a short row. */
#define PK_ZEROS(type, name, count) \
    type name[count];               \
    PK_UNROLL for (int j = 0; j < (count); j++) name[j] = (type){0}

/* Runs STEP(type) at each i below n, on as many items at once as are left. */
#define PK_FOR_ALL(STEP)                              \
    ptrdiff_t i = 0;                                  \
    PK_FOR(PK_ITEMS(PK_VECTOR), n) STEP(PK_VECTOR)    \
    PK_FOR_REST(PK_ITEMS(PK_SHORT), n) STEP(PK_SHORT) \
    PK_FOR_REST(1, n) STEP(REAL)

PK_FUNCTION inline PK_WIDE PK_ON_PARTS(widen)(const REAL *items) {
    if (sizeof(REAL) == sizeof(double)) return *(const PK_WIDE *)items;
#if PK_WIDTH == 64
    return _mm512_cvtps_pd(_mm256_loadu_ps((const float *)items));
#elif PK_WIDTH == 32
    return _mm256_cvtps_pd(_mm_loadu_ps((const float *)items));
#elif defined(__GNUC__)
    return (PK_WIDE){items[0], items[1]};
#else
    return *items;
#endif
}

PK_FUNCTION inline REAL PK_ON_PARTS(lane_sum)(PK_VECTOR vector) {
    PK_SHORT parts[sizeof vector / sizeof(PK_SHORT)];
    REAL lanes[PK_ITEMS(PK_SHORT)];
    memcpy(parts, &vector, sizeof vector);
    for (size_t j = 1; j < sizeof vector / sizeof(PK_SHORT); j++) parts[0] += parts[j];
    memcpy(lanes, parts, sizeof lanes);
    for (int half = PK_ITEMS(PK_SHORT) / 2; half; half /= 2)
        for (int j = 0; j < half; j++) lanes[j] += lanes[j + half];
    return lanes[0];
}

/* The sums of the even lanes and of the odd ones. */
PK_FUNCTION inline pk_complex PK_ON_PARTS(pair_sum)(PK_WIDE vector) {
#if PK_WIDTH == 64
    __m256d half = _mm512_castpd512_pd256(vector) + _mm512_extractf64x4_pd(vector, 1);
    __m128d pair = _mm256_castpd256_pd128(half) + _mm256_extractf128_pd(half, 1);
    return (pk_complex){pair[0], pair[1]};
#elif PK_WIDTH == 32
    __m128d pair = _mm256_castpd256_pd128(vector) + _mm256_extractf128_pd(vector, 1);
    return (pk_complex){pair[0], pair[1]};
#elif defined(__GNUC__)
    return (pk_complex){vector[0], vector[1]};
#else
    return (pk_complex){vector, 0};
#endif
}

PK_FUNCTION inline double PK_ON_PARTS(wide_sum)(PK_WIDE vector) {
    pk_complex pair = PK_ON_PARTS(pair_sum)(vector);
    return pair.re + pair.im;
}
