/* The hot loops, written once over the primitives that each instruction set's file defines:
 *
 *   load_int8_f32, load_int8_f64, load_int16_f32,
 *   load_float16, load_bfloat16                                 a vector from narrower numbers
 *   within_vector_f32, within_vector_f64                        the transform of one vector
 *   interleave    of every 16 bytes of two vectors, the first or the second 8, alternating
 *   weigh_pairs   each pair of unsigned bytes times a pair of signed ones, added up
 *   not_below                                                   a bit for each lane >= cut
 *
 * Queries are bound by memory. Each loop therefore walks several rows at once, which keeps more
 * cache misses in flight.
 */
#define REAL float
#define VEC f32v
#define NAME(name) name##_f32
#include "vector_fwht.h"

#define REAL double
#define VEC f64v
#define NAME(name) name##_f64
#include "vector_fwht.h"

enum { GROUP = 8, AHEAD = 384 };

/* GROUP picks, which are read side by side, and the rows that will follow them. */
typedef struct {
    const char *rows[GROUP], *later[GROUP];
    float weights[GROUP]; /* zeros fill the last group */
} group;

INLINE group group_at(const char *table, int64_t stride, const kd_picks *picks, int64_t first) {
    group g;
    for (int r = 0; r < GROUP; r++) {
        int64_t p = least(first + r, picks->count - 1);
        g.rows[r] = table + picks->rows[p] * stride;
        g.later[r] = table + picks->rows[least(p + GROUP, picks->count - 1)] * stride;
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

INLINE void add_bits(counters total, const char *rows[GROUP], int64_t at,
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

LOOP void sum_bits(float *restrict sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    enum { BITS = 8 * VECTOR_BYTES, MOST = 255 / GROUP * GROUP };
    static const char zeros[KD_SPAN / 8];
    const int64_t whole = width / BITS, rest = width % BITS;
    counters totals[KD_SPAN / BITS + 1] __attribute__((aligned(64)));
    for (int64_t start = 0; start < picks->count; start += MOST) {
        const int64_t count = least(MOST, picks->count - start);
        memset(totals, 0, (whole + 1) * sizeof *totals);
        for (int64_t first = start; first < start + count; first += GROUP) {
            group g = group_at(table, stride, picks, first);
            int32_t flips[GROUP];
            for (int r = 0; r < GROUP; r++) {
                flips[r] = -(g.weights[r] < 0);
                if (first + r >= picks->count) g.rows[r] = zeros;
            }
            for (int64_t v = 0; v < whole; v++) {
                prefetch(&g, v * VECTOR_BYTES, (width + 7) / 8);
                add_bits(totals[v], g.rows, v * VECTOR_BYTES, flips);
            }
            if (rest) {
                char tails[GROUP][VECTOR_BYTES] = {{0}};
                for (int r = 0; r < GROUP; r++)
                    g.rows[r] = memcpy(tails[r], g.rows[r] + whole * VECTOR_BYTES, (rest + 7) / 8);
                add_bits(totals[whole], g.rows, 0, flips);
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
                      const u16v weights[GROUP / 2]) {
    u16v *stored = (u16v *)total, sums[4];
    UNROLL for (int p = 0; p < 4; p++) sums[p] = stored[p];
    UNROLL for (int r = 0; r < GROUP; r += 2) {
        u8v a = *(const u8v *)(rows[r] + at), b = *(const u8v *)(rows[r + 1] + at);
        UNROLL for (int half = 0; half < 2; half++) {
            u8v pairs = interleave(a, b, half);
            sums[2 * half] += weigh_pairs(pairs, weights[r / 2]);
            sums[2 * half + 1] += weigh_pairs(pairs >> 4, weights[r / 2]);
        }
    }
    UNROLL for (int p = 0; p < 4; p++) stored[p] = sums[p];
}

INLINE void add_totals(float *restrict sum, code_sums total, int weight_sum) {
    int16_t codes[2][VECTOR_BYTES];
    for (int half = 0; half < 2; half++)
        for (int j = 0; j < VECTOR_BYTES / 2; j++) {
            uint16_t high = total[half][1][j];
            codes[half][2 * j] = (int16_t)(total[half][0][j] - 16 * high - 8 * weight_sum);
            codes[half][2 * j + 1] = (int16_t)(high - 8 * weight_sum);
        }
    UNROLL for (int i = 0; i < 2 * VECTOR_BYTES; i += LANES)
        *(f32v *)(sum + i) += load_int16_f32(codes[i / 16 % 2] + i / 32 * 16 + i % 16);
}

LOOP void sum_int4(float *restrict sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    enum { CODES = 2 * VECTOR_BYTES };
    const int64_t bytes = (width + 1) / 2, whole = width / CODES, rest = width % CODES;
    code_sums totals[KD_SPAN / CODES + 1] __attribute__((aligned(64)));
    for (int64_t first = 0; first < picks->count;) {
        int weight_sum = 0, load = 0;
        memset(totals, 0, (whole + 1) * sizeof *totals);
        for (; first < picks->count; first += GROUP) {
            group g = group_at(table, stride, picks, first);
            u16v spread[GROUP / 2];
            for (int r = 0; r < GROUP; r++) load += (int)fabsf(g.weights[r]);
            if (8 * load > INT16_MAX) break; /* the totals are full */
            for (int r = 0; r < GROUP; r += 2) {
                int even = (int)g.weights[r], odd = (int)g.weights[r + 1];
                weight_sum += even + odd;
                spread[r / 2] = (u16v){0} + (uint16_t)((even & 255) + 256 * odd);
            }
            for (int64_t v = 0; v < whole; v++) {
                prefetch(&g, v * VECTOR_BYTES, bytes);
                add_codes(totals[v], g.rows, v * VECTOR_BYTES, spread);
            }
            if (rest) {
                char tails[GROUP][VECTOR_BYTES] = {{0}};
                for (int r = 0; r < GROUP; r++)
                    g.rows[r] = memcpy(tails[r], g.rows[r] + whole * VECTOR_BYTES, (rest + 1) / 2);
                add_codes(totals[whole], g.rows, 0, spread);
            }
        }
        float last[CODES] = {0};
        for (int64_t v = 0; v < whole + (rest > 0); v++)
            add_totals(v < whole ? sum + v * CODES : last, totals[v], weight_sum);
        for (int64_t i = 0; i < rest; i++) sum[whole * CODES + i] += last[i];
    }
}

LOOP void sum_int8(float *restrict sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    for (int64_t first = 0; first < picks->count; first += GROUP) {
        const group g = group_at(table, stride, picks, first);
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

INLINE f32v load_float32(const float *at) { return *(const f32v *)at; }
INLINE f64v load_float64(const double *at) { return *(const f64v *)at; }

INLINE f64v load_widened(const float *at) {
    f64v v;
    UNROLL for (int i = 0; i < LANES / 2; i++) v[i] = at[i];
    return v;
}

/* `width` rows side by side. The last row stands in for any that are missing. */
#define DOT_ROWS(name, type, real, vec, load, convert)                                          \
    INLINE void name(double *out, const char *const *rows, int64_t count, const real *x,        \
                     int64_t n, int width) {                                                    \
        const int64_t lanes = VECTOR_BYTES / sizeof(real), whole = n - n % lanes;               \
        const char *row[4];                                                                     \
        vec total[4] = {{0}};                                                                   \
        for (int r = 0; r < width; r++) row[r] = rows[least(r, count - 1)];                     \
        for (int64_t start = 0; start < whole; start += KD_DOT_CHUNK) {                         \
            vec part[4] = {{0}};                                                                \
            for (int64_t i = start; i < least(whole, start + KD_DOT_CHUNK); i += lanes)         \
                UNROLL for (int r = 0; r < width; r++)                                          \
                    part[r] += load((const type *)row[r] + i) * *(const vec *)(x + i);          \
            UNROLL for (int r = 0; r < width; r++) total[r] += part[r];                         \
        }                                                                                       \
        for (int r = 0; r < least(width, count); r++) {                                         \
            /* The first entry of a vector's transform is the sum of its lanes. */              \
            out[r] = within_vector_##vec(total[r])[0];                                          \
            for (int64_t i = whole; i < n; i++)                                                 \
                out[r] += (double)convert(((const type *)row[r])[i]) * x[i];                    \
        }                                                                                       \
    }
#define DOT(name, type, real, vec, load, convert)                                               \
    DOT_ROWS(name##_rows, type, real, vec, load, convert)                                       \
    LOOP void name(double *out, const char *const *rows, int64_t count, const real *x,          \
                   int64_t n) {                                                                 \
        for (int64_t r = 0; r < count; r += 4)                                                  \
            if (r == count - 1) name##_rows(out + r, rows + r, 1, x, n, 1);                     \
            else name##_rows(out + r, rows + r, count - r, x, n, 4);                            \
    }
#define within_vector_f32v within_vector_f32
#define within_vector_f64v within_vector_f64
DOT(dot_float16, uint16_t, float, f32v, load_float16, from_float16)
DOT(dot_bfloat16, uint16_t, float, f32v, load_bfloat16, from_bfloat16)
DOT(dot_int8, int8_t, float, f32v, load_int8_f32, (float))
DOT(dot_float32, float, float, f32v, load_float32, (float))
DOT(dot_widened, float, double, f64v, load_widened, (double))
DOT(dot_float64, double, double, f64v, load_float64, (double))

LOOP void dot_f32(double *out, kd_kind kind, const char *const *rows, int64_t count,
                  const float *x, int64_t n) {
    if (kind == KD_FLOAT16) dot_float16(out, rows, count, x, n);
    else if (kind == KD_BFLOAT16) dot_bfloat16(out, rows, count, x, n);
    else if (kind == KD_INT8) dot_int8(out, rows, count, x, n);
    else dot_float32(out, rows, count, x, n);
}

LOOP void dot_f64(double *out, kd_kind kind, const char *const *rows, int64_t count,
                  const double *x, int64_t n) {
    if (kind == KD_FLOAT64 || kind == KD_FLOAT32) {
        (kind == KD_FLOAT64 ? dot_float64 : dot_widened)(out, rows, count, x, n);
        return;
    }
    for (int64_t r = 0; r < count; r++) {
        out[r] = 0;
        for (int64_t start = 0; start < n; start += KD_DOT_CHUNK) {
            double chunk[KD_DOT_CHUNK], part;
            const char *widened = (const char *)chunk;
            int64_t length = least(KD_DOT_CHUNK, n - start);
            memset(chunk, 0, length * sizeof *chunk);
            add_row(chunk, kind, rows[r] + start * kd_bits(kind) / 8, length, 1);
            dot_float64(&part, &widened, 1, x + start, length);
            out[r] += part;
        }
    }
}

LOOP int64_t collect(int32_t *out, const float *values, int64_t n, float cut, int magnitude) {
    const int32_t keep = magnitude ? INT32_MAX : -1;
    int64_t found = 0, i = 0;
    for (; i + 64 <= n; i += 64) {
        uint64_t bits = 0;
        UNROLL for (int j = 0; j < 64; j += LANES)
            bits |= not_below((f32v)(*(const i32v *)(values + i + j) & keep), cut) << j;
        for (; bits; bits &= bits - 1) out[found++] = (int32_t)i + __builtin_ctzll(bits);
    }
    for (; i < n; i++)
        if (!((magnitude ? fabsf(values[i]) : values[i]) < cut)) out[found++] = (int32_t)i;
    return found;
}
