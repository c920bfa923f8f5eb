/* Dot products of rows of A with one vector or many. Included once for each REAL, with its vector
 * type VEC, a NAME macro that adds the type's suffix, its own kind as OWN_KIND, and the kinds of
 * row that it takes as EACH_KIND.
 *
 * Every product is added up in one order, whatever the shape of the call. Within a chunk of
 * KD_DOT_CHUNK columns, each lane adds its own columns, and then the lanes are added in pairs. The
 * chunks' sums are added in float64. `dot_rounding` in _search/types.pxd rests on this.
 */
#define STEP ((int64_t)(VECTOR_BYTES / sizeof(REAL))) /* columns in a vector register */
#define FOR_FOUR_ROWS UNROLL for (int r = 0; r < 4; r++)
#define FOR_WIDTH UNROLL for (int v = 0; v < width; v++)

/* A panel is the rows that stay in the first cache while all the vectors go by. */
#define PANEL_BYTES 16384
#define PANEL_ROWS 64
#define COPY_FROM 24 /* vectors */
#define FETCHED_BYTES 3072 /* of later rows, for one vector; a longer row needs no such help */

/* Ones in the last `count` lanes, and zeros in the others. */
INLINE VEC NAME(last_lanes)(int64_t count) {
    static const REAL edge[32] = {[16 ... 31] = 1};
    return *(const VEC *)(edge + 16 - STEP + count);
}

/* Adds the products in one step of columns, which starts at column i, each times its weight. */
INLINE void NAME(add_step)(VEC sums[DOT_VECTORS][4], kd_kind kind, const char *const *rows,
                           const REAL *const *xs, int width, int64_t i, VEC weights) {
    VEC x[DOT_VECTORS];
    FOR_WIDTH x[v] = *(const VEC *)(xs[v] + i) * weights;
    FOR_FOUR_ROWS {
        VEC entries = NAME(load)(kind, rows[r] + i * (kd_bits(kind) / 8));
        if (width > 1) PIN(entries);
        FOR_WIDTH {
            VEC sum = sums[v][r] + entries * x[v];
            PIN(sum);
            sums[v][r] = sum;
        }
    }
}

/* The products of one chunk of four rows with up to DOT_VECTORS vectors, whose sums just fit the
 * registers. Columns that do not fill a step are read together with those before them,
 * which get a weight of zero. On the way, so many `upcoming` chunks, with entries of
 * `upcoming_size` bytes, are fetched into the cache. */
INLINE void NAME(tile)(f64x4 *out, kd_kind kind, const char *const *rows, const REAL *const *xs,
                       int width, int64_t length, const char *const *upcoming, int upcoming_count,
                       int64_t upcoming_size) {
    const int64_t whole = length & -STEP;
    VEC sums[DOT_VECTORS][4];
    FOR_WIDTH FOR_FOUR_ROWS sums[v][r] = (VEC){0};
    if (whole < length) {
        const VEC weights = NAME(last_lanes)(length - whole);
        NAME(add_step)(sums, kind, rows, xs, width, length - STEP, weights);
    }
    for (int64_t i = 0; i != whole; i += STEP) {
        UNROLL for (int r = 0; r < upcoming_count; r++)
            __builtin_prefetch(upcoming[r] + i * upcoming_size);
        NAME(add_step)(sums, kind, rows, xs, width, i, (VEC){0} + 1);
    }
    FOR_WIDTH NAME(add_lanes)(out + v, sums[v][0], sums[v][1], sums[v][2], sums[v][3]);
}

/* One vector is bound by memory. A tile takes a row from each quarter of the list: if the rows lie
 * in order, that makes four long streams, which a processor fetches faster than one. Where the
 * quarters overlap, a product is computed twice. */
INLINE void NAME(dot_one)(double *out, kd_kind kind, const char *const *rows, int64_t count,
                          const REAL *x, int64_t n) {
    const int64_t quarter = (count + 3) / 4, last = count - quarter;
    const int64_t starts[4] = {0, least(quarter, last), least(2 * quarter, last), last};
    const int64_t size = kd_bits(kind) / 8, ahead = FETCHED_BYTES / (n * size);
    for (int64_t i = 0; i < quarter; i++) {
        const char *chunks[4], *upcoming[4];
        f64x4 totals = {0}, sums;
        FOR_FOUR_ROWS chunks[r] = rows[starts[r] + i];
        FOR_FOUR_ROWS upcoming[r] = rows[least(starts[r] + i + ahead, count - 1)];
        for (int64_t from = 0; from < n; from += KD_DOT_CHUNK) {
            const REAL *part = x + from;
            const int64_t length = least(KD_DOT_CHUNK, n - from);
            if (ahead) NAME(tile)(&sums, kind, chunks, &part, 1, length, upcoming, 4, size);
            else NAME(tile)(&sums, kind, chunks, &part, 1, length, upcoming, 0, size);
            FOR_FOUR_ROWS chunks[r] += KD_DOT_CHUNK * size, upcoming[r] += KD_DOT_CHUNK * size;
            totals += sums;
        }
        FOR_FOUR_ROWS out[starts[r] + i] = totals[r];
    }
}

/* Like a tile, this reaches back before a chunk that is shorter than a step. */
INLINE void NAME(widen)(REAL *out, kd_kind kind, const char *chunk, int64_t length) {
    const int64_t size = kd_bits(kind) / 8;
    for (int64_t i = 0; i + STEP < length; i += STEP)
        *(VEC *)(out + i) = NAME(load)(kind, chunk + i * size);
    *(VEC *)(out + length - STEP) = NAME(load)(kind, chunk + (length - STEP) * size);
}

/* One chunk of a panel's rows, as REALs. The last row stands in for up to three more. */
typedef struct {
    const char *rows[PANEL_ROWS + 3];
    const char *upcoming[PANEL_ROWS + 3]; /* the same chunk of the next panel, as it is stored */
    int64_t height, from, length, upcoming_size;
} NAME(panel);

/* Sets the products of a panel with `width` vectors, or adds to them after the first chunk. Each
 * tile fetches one of its four upcoming rows, and `turn` says which. */
INLINE void NAME(dot_panel)(double *out, int64_t stride, const NAME(panel) *panel,
                            const REAL *const *xs, int width, int64_t turn) {
    const int64_t height = panel->height, from = panel->from, length = panel->length;
    const REAL *parts[DOT_VECTORS];
    FOR_WIDTH parts[v] = xs[v] + from;
    for (int64_t first = 0; first < height; first += 4) {
        const char *rows[4];
        f64x4 sums[DOT_VECTORS];
        FOR_FOUR_ROWS rows[r] = panel->rows[first + r];
        NAME(tile)(sums, OWN_KIND, rows, parts, width, length, panel->upcoming + first + (turn & 3), 1,
                   panel->upcoming_size);
        FOR_WIDTH {
            double *at = out + v * stride + first;
            if (__builtin_expect(first + 4 > height, 0)) {
                FOR_FOUR_ROWS
                    if (first + r < height) at[r] = from ? at[r] + sums[v][r] : sums[v][r];
            } else if (from) *(f64x4 *)at += sums[v];
            else *(f64x4 *)at = sums[v];
        }
    }
}

/* Many vectors are bound by arithmetic, so each panel of rows is widened once for them all. For
 * enough of them, any panel is copied: rows in place may straddle cache lines, or share a set. */
APART void NAME(dot_many)(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                          int64_t count, const REAL *const *xs, int64_t vectors, int64_t n) {
    _Alignas(64) REAL widened[STEP + PANEL_BYTES / sizeof(REAL)];
    const int64_t size = kd_bits(kind) / 8, pitch = (least(n, KD_DOT_CHUNK) + STEP - 1) & -STEP;
    const int64_t most = least(PANEL_ROWS, PANEL_BYTES / (pitch * sizeof(REAL)) / 4 * 4);
    NAME(panel) panel;
    panel.upcoming_size = size;
    /* One chunk of all the vectors fits the second cache, where whole ones may not. */
    for (panel.from = 0; panel.from < n; panel.from += KD_DOT_CHUNK)
        for (int64_t first = 0; first < count; first += most) {
            panel.height = least(most, count - first);
            panel.length = least(KD_DOT_CHUNK, n - panel.from);
            for (int64_t r = 0; r < panel.height + 3; r++) {
                panel.upcoming[r] = rows[least(first + most + r, count - 1)] + panel.from * size;
                panel.rows[r] =
                    r < panel.height ? rows[first + r] + panel.from * size : panel.rows[r - 1];
                if ((kind == OWN_KIND && vectors < COPY_FROM) || r >= panel.height) continue;
                REAL *row = widened + STEP + r * pitch;
#define WIDEN(each) case each: NAME(widen)(row, each, panel.rows[r], panel.length); break;
                switch (kind) { EACH_KIND(WIDEN) default: break; }
#undef WIDEN
                panel.rows[r] = (const char *)row;
            }
            int64_t v = 0; /* the most at a time, then threes and pairs, and never one alone */
#define TAKE(width)                                                   \
    for (; v + width <= vectors && v + width + 1 != vectors; v += width) \
        NAME(dot_panel)(out + v * stride + first, stride, &panel, xs + v, width, v / width);
            TAKE(DOT_VECTORS)
            if (DOT_VECTORS > 3) TAKE(3)
            TAKE(2)
#undef TAKE
        }
}

/* Rows that are shorter than a step are multiplied one entry at a time, in float64. */
APART void NAME(dot_short)(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                           int64_t count, const REAL *const *xs, int64_t vectors, int64_t n) {
    for (int64_t r = 0; r < count; r++) {
        double row[STEP] = {0};
        add_row(row, kind, rows[r], n, 1);
        for (int64_t v = 0; v < vectors; v++) {
            double sum = 0;
            for (int64_t i = 0; i < n; i++) sum = fma(row[i], xs[v][i], sum);
            out[v * stride + r] = sum;
        }
    }
}

LOOP void NAME(dot)(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                    int64_t count, const REAL *const *xs, int64_t vectors, int64_t n) {
#define DOT_ONE(each) case each: NAME(dot_one)(out, each, rows, count, xs[0], n); break;
    if (n < STEP) NAME(dot_short)(out, stride, kind, rows, count, xs, vectors, n);
    else if (vectors != 1) NAME(dot_many)(out, stride, kind, rows, count, xs, vectors, n);
    else switch (kind) { EACH_KIND(DOT_ONE) default: break; }
#undef DOT_ONE
}

#undef STEP
#undef OWN_KIND
#undef EACH_KIND
