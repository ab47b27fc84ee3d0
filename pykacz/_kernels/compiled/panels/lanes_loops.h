/* The loops of lanes.h for the type REAL and panels whose rows have PK_BYTES. */

#define PK_VECTOR PK_NAME(vector)
#if defined(__GNUC__) && PK_BYTES >= 32
typedef REAL PK_VECTOR __attribute__((vector_size(PK_WIDTH < PK_BYTES ? PK_WIDTH : PK_BYTES),
                                      aligned(sizeof(REAL)), may_alias));
#else
typedef REAL PK_VECTOR;
#endif
#define PK_LANES ((int)(PK_BYTES / sizeof(REAL)))
#define PK_REGISTERS ((int)(PK_BYTES / sizeof(PK_VECTOR)))
#define PK_EACH_REGISTER PK_UNROLL for (int v = 0; v < PK_REGISTERS; v++)
#define PK_PANEL_ROW(panel, j) ((PK_VECTOR *)(panel) + (j) * PK_REGISTERS)

/* Single precision is summed in runs of this many entries, and the runs are added in double
 * precision. Longer runs lose more digits, and shorter ones cost more conversions.
 * tests/kernels/test_panels.py covers the precision. */
#define PK_RUN (sizeof(REAL) == 4 ? 256 : PTRDIFF_MAX)

PK_FUNCTION PK_INLINE void PK_NAME(ask_for)(const void *indices, int index_size, ptrdiff_t k,
                                            const void *panel) {
    if (index_size == 0 || PK_BYTES < 32) return;
    const char *wanted = (const char *)PK_PANEL_ROW(panel, pk_column(indices, index_size, k));
    for (int line = 0; line < PK_BYTES; line += 64) PK_PREFETCH(wanted, line);
}

PK_FUNCTION PK_INLINE void PK_NAME(gather_run)(const pk_row *row, int index_size, int is_pair,
                                               ptrdiff_t k, ptrdiff_t stop, const void *panel,
                                               double *sums) {
    const int is_first = k == 0;
    const ptrdiff_t step = is_pair ? row->step : 1, partner = row->partner, ahead = row->ahead;
    const REAL *values = row->values;
    const void *indices = row->indices;
    /* For a single row, `second` sums every other entry, to hide the latency of an addition. */
    PK_VECTOR first[PK_REGISTERS], second[PK_REGISTERS], zero = {0};
    PK_EACH_REGISTER first[v] = second[v] = zero;
    if (!is_pair && PK_REGISTERS < 4)
        for (; k + 1 < stop; k += 2) {
            PK_NAME(ask_for)(indices, index_size, k + ahead, panel);
            PK_NAME(ask_for)(indices, index_size, k + 1 + ahead, panel);
            const PK_VECTOR *x = PK_PANEL_ROW(panel, pk_column(indices, index_size, k));
            const PK_VECTOR *y = PK_PANEL_ROW(panel, pk_column(indices, index_size, k + 1));
            PK_EACH_REGISTER first[v] += values[k] * x[v], second[v] += values[k + 1] * y[v];
        }
    for (; k < stop; k++) {
        PK_NAME(ask_for)(indices, index_size, k + ahead, panel);
        const PK_VECTOR *x = PK_PANEL_ROW(panel, pk_column(indices, index_size, k));
        PK_EACH_REGISTER {
            first[v] += values[k * step] * x[v];
            if (is_pair) second[v] += values[k * step + partner] * x[v];
        }
    }
    REAL lanes[2 * PK_LANES];
    PK_EACH_REGISTER {
        if (!is_pair) first[v] += second[v];
        PK_PANEL_ROW(lanes, 0)[v] = first[v];
        if (is_pair) PK_PANEL_ROW(lanes, 1)[v] = second[v];
    }
    if (is_first)
        for (int lane = 0; lane < (1 + is_pair) * PK_LANES; lane++) sums[lane] = lanes[lane];
    else
        for (int lane = 0; lane < (1 + is_pair) * PK_LANES; lane++) sums[lane] += lanes[lane];
}

PK_FUNCTION PK_INLINE void PK_NAME(gather_runs)(const pk_row *row, int index_size, int is_pair,
                                                const void *panel, double *sums) {
    ptrdiff_t k = 0;
    do {
        ptrdiff_t stop = row->count - k > PK_RUN ? k + PK_RUN : row->count;
        PK_NAME(gather_run)(row, index_size, is_pair, k, stop, panel, sums);
        k = stop;
    } while (k < row->count);
}

PK_FUNCTION void PK_NAME(gather)(const pk_row *row, const void *panel, double *sums) {
    if (row->partner)
        PK_FOR_INDEX(row, PK_NAME(gather_runs), 1, panel, sums);
    else
        PK_FOR_INDEX(row, PK_NAME(gather_runs), 0, panel, sums);
}

#define PK_WIDE PK_NAME(wide)
#if defined(__GNUC__) && PK_BYTES >= 32
typedef double PK_WIDE __attribute__((vector_size(PK_WIDTH), aligned(8), may_alias));
#else
typedef double PK_WIDE;
#endif
#define PK_WIDE_LANES ((int)(sizeof(PK_WIDE) / sizeof(double)))

PK_FUNCTION PK_INLINE PK_WIDE PK_NAME(widened)(const float *x) {
#if !defined(__GNUC__) || PK_BYTES < 32
    return *x;
#elif PK_WIDTH == 64
    return _mm512_cvtps_pd(_mm256_loadu_ps(x));
#elif PK_WIDTH == 32
    return _mm256_cvtps_pd(_mm_loadu_ps(x));
#else
    return (PK_WIDE){x[0], x[1]};
#endif
}

PK_FUNCTION PK_INLINE void PK_NAME(gather_widened)(const pk_row *row, int index_size,
                                                   const REAL *values, const void *panel,
                                                   double *sums) {
    enum { REGISTERS = PK_BYTES / sizeof(float) / PK_WIDE_LANES };
    PK_WIDE partial[REGISTERS], zero = {0};
    PK_UNROLL
    for (int v = 0; v < REGISTERS; v++) partial[v] = zero;
    for (ptrdiff_t k = 0; k < row->count; k++) {
        PK_NAME(ask_for)(row->indices, index_size, k + row->ahead, panel);
        const float *x = (float *)PK_PANEL_ROW(panel, pk_column(row->indices, index_size, k));
        const double value = values[k * row->step];
        PK_UNROLL
        for (int v = 0; v < REGISTERS; v++)
            partial[v] += value * PK_NAME(widened)(x + v * PK_WIDE_LANES);
    }
    PK_UNROLL
    for (int v = 0; v < REGISTERS; v++) ((PK_WIDE *)sums)[v] = partial[v];
}

PK_FUNCTION void PK_NAME(gather_wide)(const pk_row *row, const void *panel, double *sums) {
    const REAL *values = row->values;
    if (sizeof(REAL) == 8) {
        PK_NAME(gather)(row, panel, sums);
        return;
    }
    for (int part = 0; part < (row->partner ? 2 : 1); part++)
        PK_FOR_INDEX(row, PK_NAME(gather_widened), values + part * row->partner, panel,
                     sums + part * PK_LANES);
}

/* clip(x, lower, upper), which leaves a NaN in x as it is */
PK_FUNCTION PK_INLINE PK_VECTOR PK_NAME(clipped)(PK_VECTOR x, PK_VECTOR lower, PK_VECTOR upper) {
#if !defined(__GNUC__) || PK_BYTES < 32
    x = x < lower ? lower : x;
    return x > upper ? upper : x;
#elif PK_WIDTH == 64 && PK_BYTES >= 64
    if (sizeof(REAL) == 4)
        return (PK_VECTOR)_mm512_min_ps((__m512)upper, _mm512_max_ps((__m512)lower, (__m512)x));
    return (PK_VECTOR)_mm512_min_pd((__m512d)upper, _mm512_max_pd((__m512d)lower, (__m512d)x));
#elif PK_WIDTH >= 32
    if (sizeof(REAL) == 4)
        return (PK_VECTOR)_mm256_min_ps((__m256)upper, _mm256_max_ps((__m256)lower, (__m256)x));
    return (PK_VECTOR)_mm256_min_pd((__m256d)upper, _mm256_max_pd((__m256d)lower, (__m256d)x));
#else
    typedef __typeof__(x < lower) mask;
    mask below = x < lower, above = x > upper;
    return (PK_VECTOR)((below & (mask)lower) | (above & (mask)upper) | (~(below | above) & (mask)x));
#endif
}

enum { PK_NAME(plain), PK_NAME(paired), PK_NAME(shared_bounds), PK_NAME(own_bounds) };

/* No column repeats in a row, so the loads of several entries may go ahead of their stores. */
#define PK_AT_ONCE (PK_REGISTERS <= 2 ? 4 : PK_REGISTERS <= 4 ? 2 : 1)

PK_FUNCTION PK_INLINE void PK_NAME(scatter_some)(const pk_row row, int index_size, int kind,
                                                 ptrdiff_t first, int count,
                                                 const PK_VECTOR *factors, void *panel,
                                                 const REAL *lower, const REAL *upper) {
    const REAL *values = row.values;
    const PK_VECTOR zero = {0};
    PK_VECTOR *x[PK_AT_ONCE], moved[PK_AT_ONCE][PK_REGISTERS];
    PK_UNROLL
    for (int e = 0; e < count; e++) {
        const ptrdiff_t k = first + e, j = pk_column(row.indices, index_size, k);
        x[e] = PK_PANEL_ROW(panel, j);
        PK_EACH_REGISTER {
            PK_VECTOR sum = x[e][v] + values[k * row.step] * factors[v];
            if (kind == PK_NAME(paired))
                sum += values[k * row.step + row.partner] * factors[PK_REGISTERS + v];
            if (kind == PK_NAME(shared_bounds))
                sum = PK_NAME(clipped)(sum, lower[j] - zero, upper[j] - zero);
            if (kind == PK_NAME(own_bounds))
                sum = PK_NAME(clipped)(sum, PK_PANEL_ROW(lower, j)[v], PK_PANEL_ROW(upper, j)[v]);
            moved[e][v] = sum;
        }
    }
    PK_UNROLL
    for (int e = 0; e < count; e++) PK_EACH_REGISTER x[e][v] = moved[e][v];
}

PK_FUNCTION PK_INLINE void PK_NAME(scatter_as)(const pk_row *given, int index_size, int kind,
                                               const double *factors, void *panel,
                                               const pk_bounds *bounds) {
    const int rows = kind == PK_NAME(paired) ? 2 : 1;
    const REAL *lower = bounds->lower, *upper = bounds->upper;
    pk_row row = *given;
    if (rows == 1) row.step = 1;
    REAL lanes[2 * PK_LANES];
    PK_VECTOR narrowed[2 * PK_REGISTERS];
    for (int lane = 0; lane < rows * PK_LANES; lane++) lanes[lane] = (REAL)factors[lane];
    PK_UNROLL
    for (int v = 0; v < rows * PK_REGISTERS; v++) narrowed[v] = PK_PANEL_ROW(lanes, 0)[v];
    ptrdiff_t k = 0;
    for (; k + PK_AT_ONCE <= row.count; k += PK_AT_ONCE) {
        PK_PREFETCH((const REAL *)row.values, (k + row.onward) * row.step);
        if (index_size) PK_PREFETCH((const char *)row.indices, (k + row.onward) * index_size);
        if (row.ahead) {
            PK_UNROLL
            for (int e = 0; e < PK_AT_ONCE; e++)
                PK_NAME(ask_for)(row.indices, index_size, k + e + row.ahead, panel);
        }
        PK_NAME(scatter_some)(row, index_size, kind, k, PK_AT_ONCE, narrowed, panel, lower, upper);
    }
    PK_NO_UNROLL
    for (; k < row.count; k++)
        PK_NAME(scatter_some)(row, index_size, kind, k, 1, narrowed, panel, lower, upper);
}

PK_FUNCTION void PK_NAME(scatter)(const pk_row *row, const double *factors, void *panel,
                                  const pk_bounds *bounds) {
    if (row->partner)
        PK_FOR_INDEX(row, PK_NAME(scatter_as), PK_NAME(paired), factors, panel, bounds);
    else if (bounds->lower == NULL)
        PK_FOR_INDEX(row, PK_NAME(scatter_as), PK_NAME(plain), factors, panel, bounds);
    else if (bounds->are_panels)
        PK_FOR_INDEX(row, PK_NAME(scatter_as), PK_NAME(own_bounds), factors, panel, bounds);
    else
        PK_FOR_INDEX(row, PK_NAME(scatter_as), PK_NAME(shared_bounds), factors, panel, bounds);
}

PK_FUNCTION void PK_NAME(move)(const pk_row *row, const pk_move *shared) {
    const pk_move move = *shared;
    const REAL *lower = move.bounds.lower, *upper = move.bounds.upper;
    const PK_VECTOR zero = {0};
    for (ptrdiff_t k = 0; k < row->count; k++) {
        const ptrdiff_t j = pk_column(row->indices, (int)row->index_size, k);
        const double sum = move.column_sums[j];
        if (sum == 0) continue;
        const REAL factor = (REAL)(sum < move.least_sum ? 0 : move.relaxation / sum);
        PK_VECTOR *x = PK_PANEL_ROW(move.x, j), *total = PK_PANEL_ROW(move.total, j);
        move.column_sums[j] = 0;
        PK_EACH_REGISTER {
            PK_VECTOR moved = x[v] + factor * total[v];
            if (lower != NULL && move.bounds.are_panels)
                moved = PK_NAME(clipped)(moved, PK_PANEL_ROW(lower, j)[v], PK_PANEL_ROW(upper, j)[v]);
            else if (lower != NULL)
                moved = PK_NAME(clipped)(moved, lower[j] - zero, upper[j] - zero);
            x[v] = moved, total[v] = zero;
        }
    }
}

static const pk_lane_loops PK_NAME(loops) = {PK_LANES, PK_NAME(gather), PK_NAME(gather_wide),
                                             PK_NAME(scatter), PK_NAME(move)};

#undef PK_AT_ONCE
#undef PK_WIDE_LANES
#undef PK_WIDE
#undef PK_RUN
#undef PK_PANEL_ROW
#undef PK_EACH_REGISTER
#undef PK_REGISTERS
#undef PK_LANES
#undef PK_VECTOR
#undef PK_BYTES
