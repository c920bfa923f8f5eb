/* The innermost loops, behind one function table for each instruction set.
 *
 * plain.c, avx2.c, avx512.c and neon.c each fill a table. The last three give a few primitives to
 * vector_loops.h; all four compile simple_loops.h for their own target. No loop needs aligned
 * vectors, and none reads or writes past the lengths that it is given.
 */
#ifndef KERDOCK_LOOPS_H
#define KERDOCK_LOOPS_H

#include <stdint.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "kerdock needs a little-endian machine"
#endif

/* How an array stores its numbers. KD_INT4 is for tables only. */
typedef enum {
    KD_FLOAT16, KD_BFLOAT16, KD_FLOAT32, KD_FLOAT64, KD_INT8, KD_UINT8, KD_INT16, KD_UINT16,
    KD_INT32, KD_UINT32, KD_INT64, KD_UINT64, KD_INT4
} kd_kind;

enum {
    KD_SPAN = 32768,     /* the most entries of a table row that one sum takes */
    KD_MAX_WEIGHT = 64,  /* the largest weight of a 4-bit row */
    KD_FOLDED = 300,     /* the words that `fold` leaves */
    KD_DOT_CHUNK = 512   /* dot products add in chunks this long, which bounds their rounding */
};

/* A weighted choice of table rows. */
typedef struct {
    const int64_t *rows;
    const float *weights; /* whole numbers for a 4-bit table, and 1 or -1 for bits */
    int64_t count;
} kd_picks;

/* estimate = radius * (gain * sum + low + shift) + offset + bias * per_unit
 * score    = (estimate or its magnitude) + radius * margin + slack - eps * per_unit
 * where radius stands for radius[i] * radius_unit. `low`, `bias` and `eps` may be NULL. */
typedef struct {
    const float *sum, *low, *radius;
    const double *bias, *eps;
    float radius_unit, gain, shift, offset, margin, slack;
    double per_unit;
    int magnitude;
} kd_scan;

/* sum[i] += weight * row[i] over the picks, for i < width <= KD_SPAN; 4-bit codes count as
 * code - 8, and bits as 1 - 2 * bit. Row r starts at table + r * stride bytes. */
typedef void (*kd_sum)(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                       int64_t width);

typedef struct {
    const char *name;
    /* out = H (signs * in), unnormalised. `signs` may be NULL, and `out` may be `in`. */
    void (*fwht_f32)(float *out, const float *in, const int8_t *signs, int64_t d);
    void (*fwht_f64)(double *out, const double *in, const int8_t *signs, int64_t d);
    kd_sum sum_bits, sum_int4, sum_int8;
    /* As kd_sum, for float tables, and each term is also multiplied by `scale`. */
    void (*sum_float)(float *sum, kd_kind kind, const char *table, int64_t stride,
                      const kd_picks *picks, int64_t width, double scale);
    /* out[r] = <rows[r], x>. A row's result does not depend on the other rows of the call.
     * dot_f32 takes int8 and the floats of up to 32 bits, and dot_f64 every kind. */
    void (*dot_f32)(double *out, kd_kind kind, const char *const *rows, int64_t count,
                    const float *x, int64_t n);
    void (*dot_f64)(double *out, kd_kind kind, const char *const *rows, int64_t count,
                    const double *x, int64_t n);
    void (*scan)(float *score, const kd_scan *terms, int64_t width);
    /* The positions, in order, where the value (or its magnitude) is not below `cut`. */
    int64_t (*collect)(int32_t *out, const float *values, int64_t n, float cut, int magnitude);
    int64_t (*count)(const float *values, int64_t n, float cut);
    /* sum += weight * row */
    void (*add_row)(double *sum, kd_kind kind, const char *row, int64_t n, double weight);
    /* The largest magnitude; not finite if any value is not. */
    float (*peak_f32)(const float *values, int64_t n);
    double (*peak_f64)(const double *values, int64_t n);
    /* out = factor * in */
    void (*scale_f32)(float *out, const float *in, int64_t n, float factor);
    void (*narrow)(float *out, const double *in, int64_t n, double factor);
    /* out = base - factor * signs * in; `out` may be `base`. */
    void (*subtract_signed)(float *out, const float *base, const float *in, const int8_t *signs,
                            int64_t n, float factor);
    /* words |= code << shift, where code is floor(values * factor + dither) as a signed byte, or
     * floor(values * factor + dither + 7.5) when bits is 4. */
    void (*quantise)(uint32_t *words, const float *values, const float *dither, int64_t n,
                     float factor, int bits, int shift);
    /* words |= (values < 0) << shift */
    void (*pack_signs)(uint32_t *words, const float *values, int64_t n, int shift);
    /* Shortens a message of n >= KD_FOLDED words, which follows bytes with the CRC-32 `crc`, to
     * KD_FOLDED words that leave a register of zero in the same state. */
    void (*fold)(uint64_t *out, const char *message, int64_t n, uint32_t crc);
} kd_loops;

/* Fills `out` with the tables that this processor can run, best first; returns how many. */
int kd_available_loops(const kd_loops *out[4]);

static inline int64_t kd_bits(kd_kind kind) {
    static const int bits[] = {16, 16, 32, 64, 8, 8, 16, 16, 32, 32, 64, 64, 4};
    return bits[kind];
}

#endif
