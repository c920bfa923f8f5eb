/* Weighted sums of picked table rows, over one tile. */
enum { GROUP = 8, AHEAD = 512 };

/* GROUP picks, which are read side by side, and the rows that will follow them. */
typedef struct {
    const char *rows[GROUP], *later[GROUP];
    float weights[GROUP]; /* zeros fill the last group */
} group;

INLINE group group_at(const char *table, int64_t stride, const kd_picks *picks, int64_t first,
                      int64_t bytes) {
    const int last = first + GROUP >= picks->count; /* then comes the next tile's first group */
    group g;
    for (int r = 0; r < GROUP; r++) {
        int64_t p = least(first + r, picks->count - 1);
        g.rows[r] = table + picks->rows[p] * stride;
        int64_t later = least(last ? r : p + GROUP, picks->count - 1);
        g.later[r] = table + picks->rows[later] * stride + last * bytes;
        g.weights[r] = p == first + r ? picks->weights[p] : 0;
    }
    return g;
}

/* Rows are too short for the processor's own prefetcher, which starts anew on every page. */
INLINE void prefetch(const group *g, int64_t at, int64_t bytes) {
    if (at % 64) return;
    at += least(AHEAD, bytes);
    if (at < bytes)
        UNROLL for (int r = 0; r < GROUP; r++) __builtin_prefetch(g->rows[r] + at);
    else
        UNROLL for (int r = 0; r < GROUP; r++) __builtin_prefetch(g->later[r] + (at - bytes));
}

/* Counts to 255 for every bit of a vector: digits[j] holds the j-th binary digit of each count. */
typedef uint8_t counters[8][VECTOR_BYTES];

/* Adds a and b to one digit of the counts, and returns the carry. */
INLINE i32v add_twice(i32v *digit, i32v a, i32v b) {
    i32v old = *digit;
    *digit = old ^ a ^ b;
    return (a & b) | (old & (a | b));
}

INLINE void count_bits(counters total, const char *rows[GROUP], int64_t at,
                       const int32_t flips[GROUP]) {
    i32v *digits = (i32v *)total, carries[GROUP];
    int j = 0;
    UNROLL for (int r = 0; r < GROUP; r++) carries[r] = *(const i32v *)(rows[r] + at) ^ flips[r];
    UNROLL for (int left = GROUP / 2; left; left /= 2, j++)
        UNROLL for (int r = 0; r < left; r++)
            carries[r] = add_twice(digits + j, carries[2 * r], carries[2 * r + 1]);
    UNROLL for (; j < 8; j++) carries[0] = add_twice(digits + j, carries[0], (i32v){0});
}

/* sum += count - 2 * total. Two transpositions turn the digits into bytes, and put those in order:
 * of 8 by 8 bits, then of 8 by 16 bytes. */
INLINE void add_counts(float *restrict sum, counters total, int64_t count) {
    u16v v[8], mixed[8];
    UNROLL for (int j = 0; j < 8; j++) v[j] = *(u16v *)total[j];
    v[7] = ~v[7]; /* less 128, to fit a signed byte */
    UNROLL for (int gap = 4; gap; gap /= 2)
        UNROLL for (int j = 0; j < 8; j++)
            if (!(j & gap)) {
                u16v swapped = (v[j] >> gap ^ v[j + gap]) & (uint16_t)(0xffff / ((1 << gap) + 1));
                v[j] ^= swapped << gap;
                v[j + gap] ^= swapped;
            }
    UNROLL for (int round = 0; round < 3; round++) {
        UNROLL for (int j = 0; j < 8; j++)
            mixed[j] = (u16v)interleave((u8v)v[j / 2], (u8v)v[j / 2 + 4], j % 2);
        UNROLL for (int j = 0; j < 8; j++) v[j] = mixed[j];
    }
    for (int j = 0; j < 8; j++)
        UNROLL for (int at = 0; at < VECTOR_BYTES; at += LANES)
            *(f32v *)(sum + at / 16 * 128 + 16 * j + at % 16) +=
                (float)(count - 256) - 2 * load_int8_f32((const int8_t *)(v + j) + at);
}

LOOP void add_bits(float *restrict sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    enum { BITS = 8 * VECTOR_BYTES, MOST = 255 / GROUP * GROUP };
    static const char zeros[KD_TILE / 8];
    const int64_t whole = width / BITS, rest = width % BITS;
    counters totals[KD_TILE / BITS + 1] __attribute__((aligned(64)));
    for (int64_t start = 0; start < picks->count; start += MOST) {
        const int64_t count = least(MOST, picks->count - start);
        memset(totals, 0, (whole + 1) * sizeof *totals);
        for (int64_t first = start; first < start + count; first += GROUP) {
            group g = group_at(table, stride, picks, first, (width + 7) / 8);
            int32_t flips[GROUP];
            for (int r = 0; r < GROUP; r++) {
                flips[r] = -(g.weights[r] < 0);
                if (first + r >= picks->count) g.rows[r] = zeros;
            }
            for (int64_t v = 0; v < whole; v++) {
                prefetch(&g, v * VECTOR_BYTES, (width + 7) / 8);
                count_bits(totals[v], g.rows, v * VECTOR_BYTES, flips);
            }
            if (rest) {
                char tails[GROUP][VECTOR_BYTES] = {{0}};
                for (int r = 0; r < GROUP; r++)
                    g.rows[r] = memcpy(tails[r], g.rows[r] + whole * VECTOR_BYTES, (rest + 7) / 8);
                count_bits(totals[whole], g.rows, 0, flips);
            }
        }
        for (int64_t v = 0; v < whole; v++) add_counts(sum + v * BITS, totals[v], count);
        if (rest) {
            float last[BITS] = {0};
            add_counts(last, totals[whole], count);
            for (int64_t i = 0; i < rest; i++) sum[whole * BITS + i] += last[i];
        }
    }
}

/* The sums for one vector of 4-bit codes, modulo 2^16, in the order that `interleave` gives:
 * [half][0] of whole bytes, and [half][1] of their high codes. The low codes' sum follows from
 * those two, so they need not be masked out. */
typedef uint16_t code_sums[2][2][VECTOR_BYTES / 2];

INLINE void add_codes(code_sums total, const char *rows[GROUP], int64_t at,
                      const u16v weights[GROUP / 2], int fresh) {
    u16v *stored = (u16v *)total, sums[4];
    UNROLL for (int p = 0; p < 4; p++) sums[p] = fresh ? (u16v){0} : stored[p];
    UNROLL for (int r = 0; r < GROUP; r += 2) {
        u8v a = *(const u8v *)(rows[r] + at), b = *(const u8v *)(rows[r + 1] + at);
        PIN(a);
        PIN(b);
        UNROLL for (int half = 0; half < 2; half++) {
            u8v pairs = interleave(a, b, half);
            sums[2 * half] += weigh_pairs(pairs, weights[r / 2]);
            sums[2 * half + 1] += weigh_pairs(pairs >> 4, weights[r / 2]);
        }
        UNROLL for (int p = 0; p < 4; p++) PIN(sums[p]);
    }
    UNROLL for (int p = 0; p < 4; p++) stored[p] = sums[p];
}

/* Bytes `from` to `to` of a group's rows, while those `ahead` are fetched. */
INLINE void add_run(code_sums *totals, const char *rows[GROUP], const char *ahead[GROUP],
                    int64_t from, int64_t to, const u16v weights[GROUP / 2], int fresh) {
    for (int64_t line = from; line < to; line += 64) {
        UNROLL for (int r = 0; r < GROUP; r++) __builtin_prefetch(ahead[r] + line);
        UNROLL for (int at = 0; at < 64; at += VECTOR_BYTES)
            add_codes(totals[(uint64_t)(line + at) / VECTOR_BYTES], rows, line + at, weights,
                      fresh);
    }
}

INLINE void add_group(code_sums *totals, group *g, int64_t bytes, const u16v weights[GROUP / 2],
                      int fresh) {
    const int64_t lines = bytes / 64 * 64, turn = lines - least(AHEAD, lines);
    const char *ahead[GROUP];
    for (int r = 0; r < GROUP; r++) ahead[r] = g->rows[r] + AHEAD;
    add_run(totals, g->rows, ahead, 0, turn, weights, fresh);
    for (int r = 0; r < GROUP; r++) ahead[r] = g->later[r] - turn;
    add_run(totals, g->rows, ahead, turn, lines, weights, fresh);
    if (lines < bytes) {
        char tails[GROUP][64] = {{0}};
        const char *rows[GROUP];
        for (int r = 0; r < GROUP; r++)
            rows[r] = memcpy(tails[r], g->rows[r] + lines, bytes - lines);
        add_run(totals + lines / VECTOR_BYTES, rows, rows, 0, 64, weights, fresh);
    }
}

/* Every 16 bytes of zipped words are eight codes in a row. */
INLINE void add_totals(float *restrict sum, code_sums total, int weight_sum, int fresh) {
    UNROLL for (int half = 0; half < 2; half++) {
        const u16v high = *(u16v *)total[half][1], low = *(u16v *)total[half][0] - 16 * high;
        const uint16_t excess = (uint16_t)(8 * weight_sum);
        UNROLL for (int quarter = 0; quarter < 2; quarter++) {
            const u16v zipped = interleave_words(low - excess, high - excess, quarter);
            UNROLL for (int at = 0; at < VECTOR_BYTES; at += 16)
                add_eight(sum + 2 * at + 16 * half + 8 * quarter, (char *)&zipped + at, fresh);
        }
    }
}

LOOP void sum_int4(float *restrict sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    enum { CODES = 2 * VECTOR_BYTES };
    const int64_t bytes = (width + 1) / 2, whole = width / CODES, rest = width % CODES;
    code_sums totals[KD_TILE / CODES] __attribute__((aligned(64)));
    float last[CODES] = {0};
    if (!picks->count) memset(sum, 0, width * sizeof *sum);
    for (int64_t start = 0, first = 0; start < picks->count; start = first) {
        int weight_sum = 0, load = 0;
        for (; first < picks->count; first += GROUP) {
            group g = group_at(table, stride, picks, first, bytes);
            u16v spread[GROUP / 2];
            for (int r = 0; r < GROUP; r++) load += (int)fabsf(g.weights[r]);
            if (8 * load > INT16_MAX) break; /* the totals are full */
            for (int r = 0; r < GROUP; r += 2) {
                int even = (int)g.weights[r], odd = (int)g.weights[r + 1];
                weight_sum += even + odd;
                spread[r / 2] = (u16v){0} + (uint16_t)((even & 255) + 256 * odd);
            }
            if (first == start) add_group(totals, &g, bytes, spread, 1);
            else add_group(totals, &g, bytes, spread, 0);
        }
        for (int64_t v = 0; v < whole; v++)
            add_totals(sum + v * CODES, totals[v], weight_sum, !start);
        if (rest) add_totals(last, totals[whole], weight_sum, !start);
    }
    memcpy(sum + whole * CODES, last, rest * sizeof *sum);
}

LOOP void sum_int8(float *restrict sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    memset(sum, 0, width * sizeof *sum);
    for (int64_t first = 0; first < picks->count; first += GROUP) {
        const group g = group_at(table, stride, picks, first, width);
        int64_t i = 0;
        for (; i + LANES <= width; i += LANES) {
            f32v total = *(f32v *)(sum + i);
            prefetch(&g, i, width);
            UNROLL for (int r = 0; r < GROUP; r++)
                total += g.weights[r] * load_int8_f32((const int8_t *)g.rows[r] + i);
            *(f32v *)(sum + i) = total;
        }
        for (; i < width; i++)
            for (int r = 0; r < GROUP; r++) sum[i] += g.weights[r] * (int8_t)g.rows[r][i];
    }
}
