/* Weighted sums of picked table rows, over one tile. */
enum { GROUP = 8, AHEAD = VECTOR_BYTES > 32 ? 1024 : 512 };

/* GROUP picks, which are read side by side, and the rows that will follow them. */
typedef struct {
    const char *rows[GROUP], *later[GROUP];
    float weights[GROUP]; /* zeros fill the last group */
} group;

INLINE group group_at(const char *table, int64_t stride, const kd_picks *picks, int64_t first,
                      int64_t bytes) {
    const int last = first + GROUP >= picks->count;
    const kd_picks *next = last && picks->then && picks->then->count ? picks->then : picks;
    group g;
    for (int r = 0; r < GROUP; r++) {
        int64_t p = least(first + r, picks->count - 1);
        g.rows[r] = table + picks->rows[p] * stride;
        int64_t later = least(last ? r : p + GROUP, next->count - 1);
        g.later[r] = table + next->rows[later] * stride + (last && next == picks) * bytes;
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
                (float)(count - 256) - 2 * load_f32(KD_INT8, (const int8_t *)(v + j) + at);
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

/* A line has the 4-bit codes of two blocks. */
enum { LINE = 64, PER_LINE = LINE / VECTOR_BYTES };

/* Where a group of eight 4-bit rows stands among those of a sum. */
enum { FIRST = 1, LAST = 2 };

typedef struct {
    const char *rows[GROUP];
    u16v weights[GROUP / 2]; /* in pairs */
    uint16_t start;          /* of every sum, before the first group */
} code_group;

/* Adds one vector of each row's codes to their sums. These are in the order that `interleave`
 * gives: sums[2 half] has the low codes', and sums[2 half + 1] the high codes'. Until the last
 * group, the former is the sum of whole bytes modulo 2^16, so no code need be masked out. */
INLINE void add_codes(u16v sums[4], const int16_t *before, const code_group *g, int64_t at,
                      int stage) {
    UNROLL for (int p = 0; p < 4; p++)
        if (stage & FIRST) sums[p] = (u16v){0} + (uint16_t)((p % 2 ? 1 : 17) * g->start);
        else sums[p] = ((const u16v *)(before + 2 * at))[p];
    UNROLL for (int r = 0; r < GROUP; r += 2) {
        u8v a = *(const u8v *)(g->rows[r] + at), b = *(const u8v *)(g->rows[r + 1] + at);
        PIN(a);
        PIN(b);
        UNROLL for (int half = 0; half < 2; half++) {
            u8v pairs = interleave(a, b, half);
            sums[2 * half] += weigh_pairs(pairs, g->weights[r / 2]);
            sums[2 * half + 1] += weigh_pairs(pairs >> 4, g->weights[r / 2]);
        }
        UNROLL for (int p = 0; p < 4; p++) PIN(sums[p]);
    }
    if (stage & LAST) sums[0] -= 16 * sums[1], sums[2] -= 16 * sums[3];
}

INLINE void store_sums(int16_t *out, const u16v sums[4], int stage) {
    u16v rows[4];
    UNROLL for (int p = 0; p < 4; p++)
        if (stage & LAST) rows[p] = interleave_words(sums[p & 2], sums[p | 1], p % 2);
        else ((u16v *)out)[p] = sums[p];
    if (stage & LAST) store_lanes(out, rows);
}

INLINE void add_line(int16_t *out, const code_group *g, int64_t line, int stage) {
    UNROLL for (int v = 0; v < PER_LINE; v++) {
        u16v sums[4];
        add_codes(sums, out, g, line + v * VECTOR_BYTES, stage);
        store_sums(out + 2 * (line + v * VECTOR_BYTES), sums, stage);
    }
}

/* Bytes `from` to `to` of a group's rows, while those `ahead` are fetched. */
INLINE void add_run(int16_t *sums, const code_group *g, const char *ahead[GROUP], int64_t from,
                    int64_t to, int stage) {
    for (int64_t line = from; line < to; line += LINE) {
        UNROLL for (int r = 0; r < GROUP; r++) __builtin_prefetch(ahead[r] + line);
        add_line(sums, g, line, stage);
    }
}

/* The sums beyond the rows' last whole line are in `rest`. */
INLINE void add_group(int16_t *sums, int16_t rest[2 * LINE], const group *picks, int64_t width,
                      uint16_t start, int stage) {
    const int64_t lines = width / (2 * LINE) * LINE, turn = lines - least(AHEAD, lines);
    const char *ahead[GROUP];
    code_group g = {.start = start};
    for (int r = 0; r < GROUP; r += 2) {
        const int even = (int)picks->weights[r], odd = (int)picks->weights[r + 1];
        g.weights[r / 2] = (u16v){0} + (uint16_t)((even & 255) + 256 * odd);
    }
    for (int r = 0; r < GROUP; r++) g.rows[r] = picks->rows[r], ahead[r] = g.rows[r] + AHEAD;
    add_run(sums, &g, ahead, 0, turn, stage);
    for (int r = 0; r < GROUP; r++) ahead[r] = picks->later[r] - turn;
    add_run(sums, &g, ahead, turn, lines, stage);
    if (width > 2 * lines) {
        char tails[GROUP][LINE] = {{0}};
        for (int r = 0; r < GROUP; r++)
            g.rows[r] = memcpy(tails[r], g.rows[r] + lines, (width + 1) / 2 - lines);
        add_line(rest, &g, 0, stage);
    }
}

LOOP void sum_int4(int16_t *restrict sums, const char *table, int64_t stride,
                   const kd_picks *picks, int64_t width) {
    const int64_t whole = width / (2 * LINE) * (2 * LINE);
    int16_t rest[2 * LINE];
    uint16_t start = 0;
    if (!picks->count) {
        memset(sums, 0, width * sizeof *sums);
        return;
    }
    for (int64_t p = 0; p < picks->count; p++) start -= (uint16_t)(8 * (int)picks->weights[p]);
    for (int64_t first = 0; first < picks->count; first += GROUP) {
        const group g = group_at(table, stride, picks, first, (width + 1) / 2);
#define STAGE(each) case each: add_group(sums, rest, &g, width, start, each); break;
        switch ((first ? 0 : FIRST) | (first + GROUP < picks->count ? 0 : LAST)) {
            STAGE(0) STAGE(FIRST) STAGE(LAST) STAGE(FIRST | LAST)
        }
#undef STAGE
    }
    if (width > whole) memcpy(sums + whole, rest, (width - whole) * sizeof *sums);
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
                total += g.weights[r] * load_f32(KD_INT8, (const int8_t *)g.rows[r] + i);
            *(f32v *)(sum + i) = total;
        }
        for (; i < width; i++)
            for (int r = 0; r < GROUP; r++) sum[i] += g.weights[r] * (int8_t)g.rows[r][i];
    }
}
