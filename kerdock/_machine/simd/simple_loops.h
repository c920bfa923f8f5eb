/* Loops that the compiler vectorises well by itself. The including file defines TARGET. */
#include <string.h>

#include "loops.h"

#define LOOP static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

INLINE int is_outside(double value, double low, double high) {
    return !(low < value && value < high);
}

INLINE float from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

INLINE float from_bfloat16(uint16_t bits) { return from_bits((uint32_t)bits << 16); }

/* Moving the fields into a float leaves the exponent 112 too small, for subnormals too. */
INLINE float from_float16(uint16_t bits) {
    uint32_t special = (bits & 0x7c00) == 0x7c00 ? 0x7f800000u : 0;
    return from_bits((uint32_t)(bits & 0x8000) << 16 | (uint32_t)(bits & 0x7fff) << 13 | special) *
           0x1p112f;
}

/* Entry i of a row of A. A row in the user's own memory may lie at any address. */
#define ENTRY_OF(type, row, i) \
    (((const struct { type value; } __attribute__((packed, may_alias)) *)(row))[i].value)

#define ADD_ROW(kind, type, convert)                                                      \
    case kind:                                                                            \
        for (int64_t i = 0; i < n; i++) sum[i] += weight * convert(ENTRY_OF(type, row, i)); \
        break;

LOOP void add_row(double *restrict sum, kd_kind kind, const char *restrict row, int64_t n,
                  double weight) {
    switch (kind) {
        ADD_ROW(KD_FLOAT16, uint16_t, from_float16)
        ADD_ROW(KD_BFLOAT16, uint16_t, from_bfloat16)
        ADD_ROW(KD_FLOAT32, float, (double))
        ADD_ROW(KD_FLOAT64, double, (double))
        ADD_ROW(KD_INT8, int8_t, (double))
        ADD_ROW(KD_UINT8, uint8_t, (double))
        ADD_ROW(KD_INT16, int16_t, (double))
        ADD_ROW(KD_UINT16, uint16_t, (double))
        ADD_ROW(KD_INT32, int32_t, (double))
        ADD_ROW(KD_UINT32, uint32_t, (double))
        ADD_ROW(KD_INT64, int64_t, (double))
        ADD_ROW(KD_UINT64, uint64_t, (double))
        case KD_INT4: break;
    }
}

LOOP void sum_float(float *restrict sum, kd_kind kind, const char *table, int64_t stride,
                    const kd_picks *picks, int64_t width, double scale) {
    memset(sum, 0, width * sizeof *sum);
    for (int64_t p = 0; p < picks->count; p++) {
        const void *row = table + picks->rows[p] * stride;
        double weight = picks->weights[p] * scale;
        if (kind == KD_FLOAT32)
            for (int64_t i = 0; i < width; i++) sum[i] += (float)weight * ((const float *)row)[i];
        else
            for (int64_t i = 0; i < width; i++)
                sum[i] += (float)(weight * ((const double *)row)[i]);
    }
}

INLINE kd_screened screened(const kd_screen *w, const char *row, int32_t codes, float low) {
    float step;
    memcpy(&step, row + 2 * w->row_words - sizeof step, sizeof step);
    return (kd_screened){step * w->gain * (float)(codes - w->shift) + low,
                         step * w->margin + w->low_margin};
}

LOOP void subtract_four(double *restrict vector, const float *rows, int64_t n,
                        const double *restrict weights) {
    for (int64_t i = 0; i < n; i++)
        for (int r = 0; r < 4; r++) vector[i] -= weights[r] * rows[r * n + i];
}

LOOP void add_words(float *restrict sum, const int16_t *words, int64_t n) {
    for (int64_t i = 0; i < n; i++) sum[i] += words[i];
}

LOOP int64_t count(const float *values, int64_t n, float cut) {
    int64_t total = 0;
    for (int64_t start = 0; start < n; start += 1 << 30) {
        int32_t part = 0; /* as wide as a float, so that the loop fills whole vectors */
        for (int64_t i = start; i < least(n, start + (1 << 30)); i++) part += !(values[i] < cut);
        total += part;
    }
    return total;
}

/* Magnitudes order as their bits do, with infinity and NaN on top. */
#define PEAK(name, real, integer, all_but_sign)        \
    LOOP real name(const real *values, int64_t n) {    \
        integer top = 0, bits;                         \
        real peak;                                     \
        for (int64_t i = 0; i < n; i++) {              \
            memcpy(&bits, values + i, sizeof bits);    \
            bits &= all_but_sign;                      \
            top = bits > top ? bits : top;             \
        }                                              \
        memcpy(&peak, &top, sizeof peak);              \
        return peak;                                   \
    }
PEAK(peak_f32, float, int32_t, INT32_MAX)
PEAK(peak_f64, double, int64_t, INT64_MAX)

LOOP void scale_f32(float *out, const float *in, int64_t n, float factor) {
    for (int64_t i = 0; i < n; i++) out[i] = factor * in[i];
}

LOOP void narrow(float *out, const double *in, int64_t n, double factor) {
    for (int64_t i = 0; i < n; i++) out[i] = (float)(factor * in[i]);
}

LOOP void subtract_signed(float *out, const float *base, const float *restrict in,
                          const int8_t *restrict signs, int64_t n, float factor) {
    for (int64_t i = 0; i < n; i++) out[i] = base[i] - factor * signs[i] * in[i];
}

/* The lift makes the argument positive, so that truncation is the floor. */
LOOP void quantise(uint32_t *restrict words, const float *values, const float *dither, int64_t n,
                   float factor, int bits, int shift) {
    const float lift = bits == 4 ? 7.5f : 128.0f;
    const uint32_t flip = bits == 4 ? 0 : 0x80;
    for (int64_t i = 0; i < n; i++)
        words[i] |= ((uint32_t)(int32_t)(values[i] * factor + dither[i] + lift) ^ flip) << shift;
}

LOOP void pack_signs(uint32_t *restrict words, const float *values, int64_t n, int shift) {
    for (int64_t i = 0; i < n; i++) words[i] |= (uint32_t)(values[i] < 0) << shift;
}

/* Each nonzero byte gets its top bit set, and a product gathers those eight bits. */
LOOP void pack_mask(uint64_t *words, const uint64_t *within, const uint8_t *mask, int64_t n) {
    const uint64_t lower = 0x7f7f7f7f7f7f7f7f;
    for (int64_t i = 0; i < n; i++) {
        uint64_t word = 0, bytes;
        for (int j = 0; j < 64; j += 8) {
            memcpy(&bytes, mask + 64 * i + j, 8);
            word |= ((((bytes & lower) + lower) | bytes) & ~lower) * 0x0002040810204081 >> 56 << j;
        }
        words[i] = word & within[i];
    }
}

LOOP int64_t copy_set(uint64_t *out, const uint64_t *words, int64_t n) {
    int64_t count = 0;
    for (int64_t i = 0; i < n; i++) count += __builtin_popcountll(out[i] = words[i]);
    return count;
}

/* The CRC's polynomial divides x^300 + x^155 + x^117 + x^89 + 1, and so its 64th power too. So a
 * word may be cleared by adding it to those 145, 183, 211 and 300 words further on. */
LOOP void fold(uint64_t *out, const char *message, int64_t n, uint32_t crc) {
    enum { RUN = 2048 };
    uint64_t cleared[KD_FOLDED + RUN], *next = cleared + KD_FOLDED, word;
    memset(cleared, 0, KD_FOLDED * 8);
    cleared[0] = ~crc;
    for (int64_t left = n - KD_FOLDED, run; (run = least(RUN, left)); left -= run) {
        for (int64_t i = 0; i < run; i++, message += 8) {
            memcpy(&word, message, 8);
            next[i] = word ^ next[i - 145] ^ next[i - 183] ^ next[i - 211] ^ next[i - 300];
        }
        memmove(cleared, cleared + run, KD_FOLDED * 8);
    }
    memset(next, 0, KD_FOLDED * 8);
    for (int i = 0; i < KD_FOLDED; i++, message += 8) {
        memcpy(&word, message, 8);
        word ^= next[i - 145] ^ next[i - 183] ^ next[i - 211] ^ next[i - 300];
        memcpy(out + i, &word, 8);
    }
}

/* The including file defines the loops that are not above, under these names. */
#define LOOP_TABLE(label)                                                                       \
    {.name = label, .fwht_f32 = fwht_f32, .fwht_f64 = fwht_f64, .sum_int4 = sum_int4,           \
     .sum_int8 = sum_int8, .add_bits = add_bits, .sum_float = sum_float, .dot_f32 = dot_f32,    \
     .dot_f64 = dot_f64, .estimate = estimate, .bound = bound, .reach = reach, .screen = screen, \
     .collect = collect, .count = count, .add_row = add_row, .peak_f32 = peak_f32,              \
     .peak_f64 = peak_f64, .scale_f32 = scale_f32, .narrow = narrow,                            \
     .subtract_signed = subtract_signed, .quantise = quantise, .pack_signs = pack_signs,        \
     .pack_mask = pack_mask, .add_words = add_words, .subtract_four = subtract_four,            \
     .collect_outside = collect_outside, .copy_set = copy_set, .measure = measure,              \
     .fold = fold, .filter = filter}
