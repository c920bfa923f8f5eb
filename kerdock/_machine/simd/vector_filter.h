/* The filter for high thresholds, which sums 4-bit codes in bytes and tests them in registers. */

/* Adds a vector of each of GROUP rows to the sums of whole bytes, and to those of the high codes.
 * Three averages of multiples of 16 are exact, and leave twice their codes' sum. */
INLINE void add_bytes(u8v *whole, u8v *high, const char *const rows[GROUP], int64_t at) {
    u8v highs[GROUP];
    UNROLL for (int r = 0; r < GROUP; r++) {
        u8v codes = *(const u8v *)(rows[r] + at);
        PIN(codes);
        *whole = r % 2 ? *whole - codes : *whole + codes;
        highs[r] = (r % 2 ? ~codes : codes) & 0xf0;
    }
    UNROLL for (int left = GROUP / 2; left; left /= 2)
        UNROLL for (int r = 0; r < left; r++) highs[r] = average(highs[2 * r], highs[2 * r + 1]);
    *high += (u8v)((u16v)highs[0] >> 1);
}

/* Lists the columns of a vector, given a bit for each even one and for each odd one. */
APART void list_passed(kd_filter *f, uint64_t even, uint64_t odd, int64_t start) {
    int32_t count = f->count;
    while ((even | odd) && count <= f->most) { /* any other branch would be mispredicted */
        const uint64_t bit = (even | odd) & -(even | odd), is_odd = !(even & bit);
        f->passed[count++] = start + 2 * __builtin_ctzll(bit) + (int64_t)is_odd;
        odd &= ~(bit * is_odd), even &= ~bit;
    }
    f->count = count;
}

/* Sets a bit for each even and for each odd column of a vector that passes. */
INLINE void test_vector(uint64_t passed[2], const kd_filter *f, const char *const *rows,
                        const char *levels, int64_t at, int row_count, int magnitude) {
    u8v sums[2] = {(u8v){0} - (uint8_t)(row_count / 2)}; /* ~x is -x - 1 */
    UNROLL for (int r = 0; r < row_count; r += GROUP) add_bytes(sums, sums + 1, rows + r, at);
    sums[0] -= (u8v)((u16v)(sums[1] & 15) << 4);
    u16v both = *(const u16v *)(levels + at);
    PIN(both);
    UNROLL for (int odd = 0; odd < 2; odd++) {
        const u8v level = (u8v)(both >> 4 * odd) & 15;
        passed[odd] = bytes_reaching(sums[odd], look_up(f->limits[0], level));
        if (magnitude) passed[odd] |= bytes_reaching(~sums[odd], look_up(f->limits[1], level));
    }
}

INLINE void test_run(kd_filter *f, const kd_columns *c, int64_t bytes, int fetch, int row_count,
                     int magnitude) {
    const char *rows[KD_FILTER_ROWS], *const levels = c->levels;
    UNROLL for (int r = 0; r < row_count; r++) rows[r] = c->table + f->rows[r] * c->stride;
    for (int64_t at = 0; at < bytes; at += VECTOR_BYTES) {
        uint64_t passed[2];
        if (fetch && at % LINE == 0) {
            __builtin_prefetch(levels + at + AHEAD);
            UNROLL for (int r = 0; r < row_count; r++) __builtin_prefetch(rows[r] + at + AHEAD);
        }
        test_vector(passed, f, rows, levels, at, row_count, magnitude);
        if (__builtin_expect((passed[0] | passed[1]) != 0, 0))
            list_passed(f, passed[0], passed[1], c->start + 2 * at);
    }
}

INLINE void test_columns(kd_filter *f, const kd_columns *c, int64_t bytes, int fetch) {
    if (!f->row_count || f->count > f->most) return;
    if (f->row_count == GROUP && f->magnitude) test_run(f, c, bytes, fetch, GROUP, 1);
    else if (f->row_count == GROUP) test_run(f, c, bytes, fetch, GROUP, 0);
    else test_run(f, c, bytes, fetch, 2 * GROUP, f->magnitude);
}

INLINE void skip_bytes(kd_columns *c, int64_t bytes) {
    c->table += bytes, c->levels += bytes, c->start += 2 * bytes, c->width -= 2 * bytes;
}

/* The lines that a strip ends in. If it starts within a line, the strip before has fetched that. */
#define FETCH_STRIP(strip, locality) \
    UNROLL for (int at = LINE - 1; at < KD_STRIP; at += LINE) \
        __builtin_prefetch((strip) + at, 0, locality)

/* All filters test a copy of the first strip, which is aligned and stays in the second-level cache.
 * Meanwhile each fetches its share of the next strip into that cache. */
APART void test_strip(kd_filter *filters, int64_t count, const kd_columns *columns) {
    const int64_t rows = columns->copied_rows, stride = columns->stride;
    const char *row = columns->table, *next = row + KD_STRIP;
    const kd_columns copy = {columns->copies, columns->levels, KD_STRIP, .start = columns->start};
    u8v *to = (u8v *)columns->copies;
    for (int64_t r = 0; r < rows; r++, row += stride)
        UNROLL for (int v = 0; v < KD_STRIP / VECTOR_BYTES; v++) *to++ = ((const u8v *)row)[v];
    FETCH_STRIP(copy.levels + KD_STRIP, 3);
    for (int64_t f = 0, owed = 0; f < count; f++) {
        for (owed += rows; owed > 0; owed -= count, next += stride) FETCH_STRIP(next, 2);
        test_columns(filters + f, &copy, KD_STRIP, 0);
    }
}

LOOP void filter(kd_filter *filters, int64_t count, const kd_columns *columns) {
    kd_columns c = *columns;
    for (; c.copied_rows && c.width >= 2 * KD_STRIP; skip_bytes(&c, KD_STRIP))
        test_strip(filters, count, &c);
    const int64_t bytes = c.width / (2 * VECTOR_BYTES) * VECTOR_BYTES;
    for (int64_t f = 0; f < count && bytes; f++) test_columns(filters + f, &c, bytes, 1);
    skip_bytes(&c, bytes);
    if (c.width) kd_plain.filter(filters, count, &c);
}
