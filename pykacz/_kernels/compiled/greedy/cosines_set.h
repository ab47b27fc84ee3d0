/* One instruction set's copy of the loops of cosines.h. */

#define PK_FLOATS PK_SET(floats)
#define PK_INTS PK_SET(ints)
#if defined(__GNUC__)
typedef float PK_FLOATS __attribute__((vector_size(PK_WIDTH), aligned(4), may_alias));
typedef int32_t PK_INTS __attribute__((vector_size(PK_WIDTH), aligned(4), may_alias));
#define PK_TO_INTS(floats) __builtin_convertvector(floats, PK_INTS)
#else
typedef float PK_FLOATS;
typedef int32_t PK_INTS;
#define PK_TO_INTS(floats) ((int32_t)(floats))
#endif
#define PK_LANES ((int)(sizeof(PK_FLOATS) / sizeof(float)))
/* The sums of so many rows with three vectors of other rows fit the registers. */
#define PK_HEIGHT (PK_WIDTH == 64 ? 8 : 4)

/* sums[i, j] += rows[:length, i] @ others[:length, j], on PK_HEIGHT rows and three vectors of
 * others. Meanwhile it asks for the memory at `later`, a step of `pace` for each term. */
PK_FUNCTION PK_INLINE void PK_SET(add_products)(const float *rows, const float *others,
                                                ptrdiff_t length, int32_t *sums,
                                                const float *later, int pace) {
    PK_FLOATS chunk[PK_HEIGHT][3];
    PK_UNROLL for (int i = 0; i < PK_HEIGHT; i++)
        PK_UNROLL for (int v = 0; v < 3; v++) chunk[i][v] = (PK_FLOATS){0};
    for (ptrdiff_t k = 0; k < length; k++, rows += PK_PANEL_ROWS, others += PK_PANEL_ROWS) {
        const PK_FLOATS *three = (const PK_FLOATS *)others;
        const PK_FLOATS a = three[0], b = three[1], c = three[2];
        PK_PREFETCH(later, k * pace);
        PK_UNROLL for (int i = 0; i < PK_HEIGHT; i++)
            chunk[i][0] += rows[i] * a, chunk[i][1] += rows[i] * b, chunk[i][2] += rows[i] * c;
    }
    PK_UNROLL for (int i = 0; i < PK_HEIGHT; i++)
        PK_UNROLL for (int v = 0; v < 3; v++)
            ((PK_INTS *)(sums + i * PK_PANEL_ROWS))[v] += PK_TO_INTS(chunk[i][v]);
}

/* table[first_row + i, first_column + j] = sums[i * down + j * across] / 256, on one tile. */
PK_FUNCTION PK_INLINE void PK_SET(write_tile)(const pk_cosines *table, ptrdiff_t first_row,
                                              ptrdiff_t first_column, const int32_t *sums, int down,
                                              int across) {
    for (int i = 0; i < PK_PANEL_ROWS; i++) {
        const ptrdiff_t start = (first_row + i) * table->stride + first_column;
        int16_t *high = table->high + start;
        uint8_t *low = table->low + start;
        PK_SIMD_OF(16)
        for (int j = 0; j < PK_PANEL_ROWS; j++) {
            const int32_t rounded = (sums[i * down + j * across] + 128) >> 8;
            high[j] = (int16_t)(rounded >> 8), low[j] = (uint8_t)rounded;
        }
    }
}

/* Fills in the cosines between the rows of panels p and q, on both sides of the diagonal. The
 * callers keep p and go through q, so panel p is in the cache, and panel q is prefetched. */
PK_FUNCTION inline void PK_SET(fill_tile)(const pk_cosines *table, const float *panels, ptrdiff_t n,
                                          ptrdiff_t p, ptrdiff_t q) {
    enum {
        calls = PK_PANEL_ROWS / PK_HEIGHT * PK_PANEL_ROWS / (3 * PK_LANES),
        pace = PK_PANEL_ROWS / calls
    };
    int32_t room[PK_PANEL_ROWS * PK_PANEL_ROWS + 16] = {0};
    int32_t *sums = room + -(uintptr_t)room % 64 / sizeof *room; /* at the start of a cache line */
    for (ptrdiff_t first = 0; first < n; first += PK_CHUNK) {
        const float *rows = panels + (p * n + first) * PK_PANEL_ROWS;
        const float *others = panels + (q * n + first) * PK_PANEL_ROWS;
        const ptrdiff_t length = n - first < PK_CHUNK ? n - first : PK_CHUNK;
        const float *later = others + length * PK_PANEL_ROWS;
        for (int j = 0; j < PK_PANEL_ROWS; j += 3 * PK_LANES)
            for (int i = 0; i < PK_PANEL_ROWS; i += PK_HEIGHT, later += length * pace)
                PK_SET(add_products)(rows + i, others + j, length, sums + i * PK_PANEL_ROWS + j,
                                     later, pace);
    }
    PK_SET(write_tile)(table, p * PK_PANEL_ROWS, q * PK_PANEL_ROWS, sums, PK_PANEL_ROWS, 1);
    PK_SET(write_tile)(table, q * PK_PANEL_ROWS, p * PK_PANEL_ROWS, sums, 1, PK_PANEL_ROWS);
}

/* out = factors * table[i, :m], in the table's integers. */
PK_FUNCTION inline void PK_SET(read_cosines)(const pk_cosines *table, ptrdiff_t i,
                                             const double *factors, ptrdiff_t m, double *out) {
    const int16_t *high = table->high + i * table->stride;
    const uint8_t *low = table->low + i * table->stride;
    /* The row is seldom in the cache, and too short for the processor to see the loads coming. */
    for (ptrdiff_t j = 0; j < m; j += 64)
        PK_PREFETCH(high, j), PK_PREFETCH(high, j + 32), PK_PREFETCH(low, j);
    PK_SIMD()
    for (ptrdiff_t j = 0; j < m; j++) out[j] = factors[j] * (256 * high[j] + low[j]);
}

#undef PK_HEIGHT
#undef PK_LANES
#undef PK_TO_INTS
#undef PK_INTS
#undef PK_FLOATS
