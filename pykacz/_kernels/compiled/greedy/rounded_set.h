/* One instruction set's copy of the loops of rounded.h. */

/* out = round(values / unit), with the unit that fills 16 bits. Returns it, and sets `error` to
 * the norm of what was rounded off. */
#define PK_ROUND(name, real, bits)                                                             \
    PK_FUNCTION inline double PK_SET(name)(const void *values, ptrdiff_t n, int32_t *out,      \
                                           double *error) {                                    \
        const real *v = values;                                                                \
        bits top = 0; /* An integer maximum vectorises, and orders magnitudes as well. */      \
        for (ptrdiff_t j = 0; j < n; j++) {                                                    \
            real size = (real)fabs(v[j]);                                                      \
            bits pattern;                                                                      \
            memcpy(&pattern, &size, sizeof size);                                              \
            top = pattern > top ? pattern : top;                                               \
        }                                                                                      \
        real largest;                                                                          \
        memcpy(&largest, &top, sizeof top);                                                    \
        const double unit = largest / 32767.0, inverse = unit > 1e-300 ? 1 / unit : 0;         \
        double lost = 0;                                                                       \
        PK_SIMD(reduction(+ : lost))                                                           \
        for (ptrdiff_t j = 0; j < n; j++) {                                                    \
            double exact = v[j] * inverse;                                                     \
            int32_t whole = (int32_t)(exact + 32768.5) - 32768;                                \
            out[j] = whole;                                                                    \
            lost += (exact - whole) * (exact - whole);                                         \
        }                                                                                      \
        *error = unit * sqrt(lost);                                                            \
        return unit;                                                                           \
    }
PK_ROUND(round_floats, float, int32_t)
PK_ROUND(round_doubles, double, int64_t)
#undef PK_ROUND

#define PK_FLOATS PK_SET(floats)
#define PK_INTS PK_SET(ints)
#define PK_BITS PK_SET(bits)
#if defined(__GNUC__)
typedef float PK_FLOATS __attribute__((vector_size(PK_WIDTH), aligned(4), may_alias));
typedef int32_t PK_INTS __attribute__((vector_size(PK_WIDTH), aligned(4), may_alias));
typedef uint32_t PK_BITS __attribute__((vector_size(PK_WIDTH), aligned(4), may_alias));
#define PK_TO_FLOATS(ints) __builtin_convertvector((PK_INTS)(ints), PK_FLOATS)
#define PK_ABS(floats) ((PK_FLOATS)((PK_BITS)(floats) & 0x7fffffff))
#else
typedef float PK_FLOATS;
typedef int32_t PK_INTS;
typedef uint32_t PK_BITS;
#define PK_TO_FLOATS(ints) ((float)(PK_INTS)(ints))
#define PK_ABS fabsf
#endif
#define PK_LANES ((int)(sizeof(PK_FLOATS) / sizeof(float)))
#define PK_VECTORS (PK_WORDS / PK_LANES)
/* The sums of this many vectors of words fit the registers. */
#define PK_AT_ONCE (PK_VECTORS < 4 ? PK_VECTORS : 4)

PK_FUNCTION PK_INLINE PK_FLOATS PK_SET(larger)(PK_FLOATS a, PK_FLOATS b) {
#if PK_WIDTH == 64
    return _mm512_max_ps(a, b);
#elif PK_WIDTH == 32
    return _mm256_max_ps(a, b);
#elif defined(__GNUC__)
    PK_INTS first = a > b;
    return (PK_FLOATS)(((PK_INTS)a & first) | ((PK_INTS)b & ~first));
#else
    return a > b ? a : b;
#endif
}

/* sums = 65536 * panel[:, columns[first:stop]] @ changes[first:stop], with each integer moved to
 * the high half of its word. */
PK_FUNCTION PK_INLINE void PK_SET(panel_product)(const pk_screen *s, const int32_t *panel,
                                                 ptrdiff_t first, ptrdiff_t stop, int is_complex,
                                                 PK_FLOATS *sums) {
    /* The same column a few panels on, unless that would be out of the cache by its turn. */
    ptrdiff_t ahead = (s->backwards ? -1 : 1) * (s->count > 32 ? 1 : 4) * s->panel_stride;
    if (s->count > 128 && s->column_stride == PK_WORDS) ahead = 8 * PK_WORDS;
    for (int part = 0; part < PK_VECTORS; part += PK_AT_ONCE) {
        PK_FLOATS low[PK_AT_ONCE], high[PK_AT_ONCE];
        PK_UNROLL
        for (int v = 0; v < PK_AT_ONCE; v++) low[v] = high[v] = (PK_FLOATS){0};
        for (ptrdiff_t k = first; k < stop; k++) {
            const int32_t *words = panel + s->offsets[k];
            const float re = s->changes[2 * k], im = s->changes[2 * k + 1];
            PK_PREFETCH(words, ahead), PK_PREFETCH(words, ahead + PK_WORDS / 2);
            PK_UNROLL
            for (int v = 0; v < PK_AT_ONCE; v++) {
                const PK_BITS both = ((const PK_BITS *)words)[part + v];
                const PK_FLOATS a = PK_TO_FLOATS(both << 16), b = PK_TO_FLOATS(both & 0xffff0000u);
                low[v] += re * a, high[v] += re * b;
                if (is_complex) low[v] -= im * b, high[v] += im * a;
            }
        }
        for (int v = 0; v < PK_AT_ONCE; v++)
            sums[part + v] = low[v], sums[PK_VECTORS + part + v] = high[v];
    }
}

/* The same sums for PK_GUESSES changes at once, on the panels from `start` to `stop` of a real
 * dense copy with n columns. Change g is directions[:, g], and its sums go to out[g * stride:]. */
PK_FUNCTION inline void PK_SET(multiply_panels)(const pk_screen *s, ptrdiff_t n,
                                                const float *directions, float *out,
                                                ptrdiff_t stride, ptrdiff_t start, ptrdiff_t stop) {
    /* The sums for one vector of words and `together` changes fit the registers. */
    enum { together = PK_WIDTH == 64 ? PK_GUESSES : PK_GUESSES / 2 };
    for (ptrdiff_t p = start; p < stop; p++) {
        PK_FLOATS sums[PK_GUESSES][2 * PK_VECTORS];
        memset(sums, 0, sizeof sums);
        for (ptrdiff_t first = 0; first < n; first += PK_GROUP)
            for (int v = 0; v < PK_VECTORS; v++)
                for (int g = 0; g < PK_GUESSES; g += together) {
                    const int32_t *words = s->words + (p * n + first) * PK_WORDS + v * PK_LANES;
                    const float *factors = directions + first * PK_GUESSES + g;
                    const ptrdiff_t count = n - first < PK_GROUP ? n - first : PK_GROUP;
                    PK_FLOATS low[together], high[together];
                    PK_UNROLL for (int j = 0; j < together; j++) low[j] = high[j] = (PK_FLOATS){0};
                    for (ptrdiff_t k = 0; k < count; k++, factors += PK_GUESSES) {
                        PK_PREFETCH(words, (k + 2 * PK_GROUP) * PK_WORDS);
                        const PK_BITS both = *(const PK_BITS *)(words + k * PK_WORDS);
                        const PK_FLOATS a = PK_TO_FLOATS(both << 16);
                        const PK_FLOATS b = PK_TO_FLOATS(both & 0xffff0000u);
                        PK_UNROLL for (int j = 0; j < together; j++)
                            low[j] += factors[j] * a, high[j] += factors[j] * b;
                    }
                    PK_UNROLL for (int j = 0; j < together; j++)
                        sums[g + j][v] += low[j], sums[g + j][PK_VECTORS + v] += high[j];
                }
        for (int g = 0; g < PK_GUESSES; g++)
            memcpy(out + g * stride + p * 2 * PK_WORDS, sums[g], sizeof sums[g]);
    }
}

/* Bounds on the keys of the rows with these distances. */
PK_FUNCTION PK_INLINE PK_FLOATS PK_SET(key_bounds)(const pk_screen *s, PK_FLOATS re, PK_FLOATS im,
                                                   PK_FLOATS weights, int is_complex,
                                                   int by_distance) {
    re = PK_ABS(re) + s->error, im = PK_ABS(im) + s->error;
    PK_FLOATS bounds = re * re;
    if (is_complex) bounds += im * im;
    if (!by_distance) bounds *= weights;
    return bounds;
}

/* The sum or the maximum of the lanes. */
PK_FUNCTION PK_INLINE float PK_SET(across)(PK_FLOATS vector, int is_sum) {
#if PK_WIDTH == 64
    return is_sum ? _mm512_reduce_add_ps(vector) : _mm512_reduce_max_ps(vector);
#elif PK_WIDTH == 32
#define PK_COMBINE(a, b) (is_sum ? _mm_add_ps(a, b) : _mm_max_ps(a, b))
    __m128 four = PK_COMBINE(_mm256_castps256_ps128(vector), _mm256_extractf128_ps(vector, 1));
    __m128 two = PK_COMBINE(four, _mm_movehl_ps(four, four));
    return PK_COMBINE(two, _mm_movehdup_ps(two))[0];
#undef PK_COMBINE
#else
    float lanes[PK_LANES];
    memcpy(lanes, &vector, sizeof vector);
    PK_UNROLL
    for (int j = 1; j < PK_LANES; j++)
        lanes[0] = is_sum ? lanes[0] + lanes[j] : lanes[0] > lanes[j] ? lanes[0] : lanes[j];
    return lanes[0];
#endif
}

PK_FUNCTION PK_INLINE void PK_SET(move_panel)(const pk_screen *s, ptrdiff_t p, int is_complex,
                                              int by_distance) {
    const int vectors = is_complex ? PK_VECTORS : 2 * PK_VECTORS;
    const int32_t *panel = s->words + p * s->panel_stride;
    const PK_FLOATS *scales = (const PK_FLOATS *)s->scales + p * vectors;
    const PK_FLOATS *weights = (const PK_FLOATS *)s->weights + p * vectors;
    PK_FLOATS *distances = (PK_FLOATS *)s->distances + p * 2 * PK_VECTORS;
    PK_FLOATS sums[2 * PK_VECTORS], more[2 * PK_VECTORS], top = {0}, mean = {0}, norm = {0};
    const ptrdiff_t count = s->products ? 0 : s->count;
    if (s->products)
        for (int v = 0; v < 2 * PK_VECTORS; v++)
            sums[v] = s->changes[0] * ((const PK_FLOATS *)s->products)[p * 2 * PK_VECTORS + v];
    else PK_SET(panel_product)(s, panel, 0, count < PK_GROUP ? count : PK_GROUP, is_complex, sums);
    for (ptrdiff_t first = PK_GROUP; first < count; first += PK_GROUP) {
        const ptrdiff_t stop = first + PK_GROUP < count ? first + PK_GROUP : count;
        PK_SET(panel_product)(s, panel, first, stop, is_complex, more);
        for (int v = 0; v < 2 * PK_VECTORS; v++) sums[v] += more[v];
    }
    PK_UNROLL
    for (int v = 0; v < vectors; v++) {
        const PK_FLOATS weight = weights[v], re = distances[v] - scales[v] * sums[v];
        PK_FLOATS square = re * re, im = {0};
        distances[v] = re;
        if (is_complex) {
            im = distances[PK_VECTORS + v] - scales[v] * sums[PK_VECTORS + v];
            distances[PK_VECTORS + v] = im, square += im * im;
        }
        square *= weight;
        norm += square, mean += square * weight;
        top = PK_SET(larger)(top, PK_SET(key_bounds)(s, re, im, weight, is_complex, by_distance));
    }
    s->tops[p] = PK_SET(across)(top, 0), s->norms[p] = PK_SET(across)(norm, 1);
    s->means[p] = by_distance ? s->norms[p] : PK_SET(across)(mean, 1);
}

PK_FUNCTION inline void PK_SET(move_panels)(const pk_screen *shared, ptrdiff_t start,
                                            ptrdiff_t stop) {
    const pk_screen s = *shared; /* No store can change a local copy, so it stays in registers. */
    for (ptrdiff_t k = start; k < stop; k++) {
        const ptrdiff_t p = s.backwards ? start + stop - 1 - k : k;
        /* Three calls, so that each is compiled for its constants. */
        if (s.is_complex) PK_SET(move_panel)(&s, p, 1, s.by_distance);
        else if (s.by_distance) PK_SET(move_panel)(&s, p, 0, 1);
        else PK_SET(move_panel)(&s, p, 0, 0);
    }
}

/* Lists the rows of panel p whose keys may reach `least`, and counts them. */
PK_FUNCTION inline ptrdiff_t PK_SET(may_reach)(const pk_screen *s, ptrdiff_t p, float least,
                                               ptrdiff_t *out) {
    const int vectors = s->is_complex ? PK_VECTORS : 2 * PK_VECTORS;
    const PK_FLOATS *distances = (const PK_FLOATS *)s->distances + p * 2 * PK_VECTORS;
    const PK_FLOATS *weights = (const PK_FLOATS *)s->weights + p * vectors;
    ptrdiff_t count = 0, first = p * vectors * PK_LANES;
    uint64_t passed = 0;
    for (int v = 0; v < vectors; v++) {
        PK_FLOATS bounds = PK_SET(key_bounds)(s, distances[v], distances[PK_VECTORS + v % PK_VECTORS],
                                              weights[v], s->is_complex, s->by_distance);
#if PK_WIDTH == 64
        uint64_t flags = _mm512_cmp_ps_mask(bounds, _mm512_set1_ps(least), _CMP_GE_OQ);
#elif PK_WIDTH == 32
        uint64_t flags = _mm256_movemask_ps(_mm256_cmp_ps(bounds, _mm256_set1_ps(least), _CMP_GE_OQ));
#else
        uint64_t flags = 0;
        float lanes[PK_LANES];
        memcpy(lanes, &bounds, sizeof bounds);
        for (int j = 0; j < PK_LANES; j++) flags |= (uint64_t)(lanes[j] >= least) << j;
#endif
        passed |= flags << v * PK_LANES;
    }
#if defined(__GNUC__)
    for (; passed; passed &= passed - 1) out[count++] = first + __builtin_ctzll(passed);
#else
    for (; passed; passed >>= 1, first++)
        if (passed & 1) out[count++] = first;
#endif
    return count;
}

#undef PK_AT_ONCE
#undef PK_VECTORS
#undef PK_LANES
#undef PK_ABS
#undef PK_TO_FLOATS
#undef PK_BITS
#undef PK_INTS
#undef PK_FLOATS
