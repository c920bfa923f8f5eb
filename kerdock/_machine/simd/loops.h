/* The innermost loops, behind one function table for each instruction set.
 *
 * plain.c, avx2.c, avx512.c and neon.c each fill a table. The last three give a few primitives to
 * vector_loops.h; all four compile simple_loops.h for their own target. No loop needs aligned
 * vectors, and none reads or writes past the lengths that it is given.
 */
#ifndef KERDOCK_LOOPS_H
#define KERDOCK_LOOPS_H

#include <math.h>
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
    KD_TILE = 8192,      /* the most entries of a table row that one sum takes */
    KD_BLOCK = 64,       /* rows of A that share a peak, and a word of a set of rows */
    KD_MAX_WEIGHT = 64,  /* the largest weight of a 4-bit row, or of a direction within its quad */
    KD_MAX_LOAD = 4095,  /* the most that the magnitudes of a 4-bit sum's weights add up to */
    KD_FILTER_ROWS = 16, /* the most 4-bit codes whose sum fits a byte */
    KD_STRIP = 256,      /* the bytes of each table row that a group of filters tests at once */
    KD_FOLDED = 300,     /* the words that `fold` leaves */
    KD_DOT_CHUNK = 512   /* dot products add in chunks this long, which bounds their rounding */
};

/* A weighted choice of table rows. */
typedef struct kd_picks {
    const int64_t *rows;
    const float *weights; /* whole numbers for a 4-bit table, and 1 or -1 for bits */
    int64_t count;
    /* A hint: the picks that are summed next on this tile, or NULL if the next tile follows. */
    const struct kd_picks *then;
} kd_picks;

/* The weights of four directions: weights[j] * scales[j / 2]. */
typedef struct {
    int8_t weights[4];
    int16_t scales[2];
} kd_quad;

/* What makes the estimate of one real part, for a tile of rows:
 *
 *   estimate = radius * (gain * (words[0] + words[1] + sum) + low + quad_gain * quads + shift)
 *              + offset + bias * bias_gain
 *   margin   = radius * margin + slack
 *
 * Here radius stands for radius[i] * radius_unit, and quads for the sum over the directions of
 * weight * (code - 128), which must fit 32 bits. Words, `sum`, `low` and `bias` may be NULL. */
typedef struct {
    const int16_t *words[2];
    const float *sum, *low, *radius, *bias;
    const uint8_t *codes; /* row i's four for quad q are at q * code_stride + 4 * i */
    const kd_quad *quads;
    int64_t code_stride, quad_count;
    float radius_unit, gain, quad_gain, bias_gain, shift, offset, margin, slack;
    double per_unit; /* of a threshold */
} kd_terms;

/* Upper bounds in two bytes each. Each block of rows has its largest bound as its peak, and 32
 * words of gaps. Word j holds the upper 16 bits of the float peak - bound, for row j in its lower
 * half and row j + 32 in its upper half. Cutting a gap short only raises the bound.
 * A block whose bounds are all under `floor` gets the peak KD_CLOSED, and no gaps. */
#define KD_CLOSED -1e37f /* also stands for the bound of a row that is not open */
typedef struct {
    float *peaks;
    uint32_t *gaps;
    const uint64_t *open; /* a bit for each row that counts */
    float floor;
} kd_bounds;

/* Tests the sum of each column's codes in 8 or 16 rows of a 4-bit table, where the code of every
 * second row counts as 15 - code. A column passes if that sum is at least limits[0][level], or with
 * `magnitude`, if 255 less the sum is at least limits[1][level]. It is then added to `passed`,
 * unless that list has more than `most` already. */
typedef struct {
    int64_t *passed;
    int32_t count, most;
    int32_t magnitude, row_count; /* with no rows, it tests nothing */
    uint8_t limits[2][16];
    int32_t rows[KD_FILTER_ROWS];
} kd_filter;

/* The columns that filters test. */
typedef struct {
    const char *table, *levels; /* the latter is laid out as a row of the former */
    int64_t stride, width;
    int64_t start; /* the number under which the first column is listed */
    /* If not 0, no filter reads a later row, and `copies` has KD_STRIP bytes for each of these. */
    int64_t copied_rows;
    char *copies;
} kd_columns;

/* What makes a row's estimate and margin, in radii, from its row of the screen:
 *
 *   estimate = step * gain * (sum of its 4-bit codes - shift) + sum of its low-rank codes
 *   margin   = step * margin + low_margin
 *
 * The sums are weighted, and the first must fit 32 bits. docs/store-format.md has the layout. */
typedef struct {
    int16_t *codes; /* 4 x row_words: for each nibble of a word, zero from code_words on */
    float *low;     /* row_words: zero but for the `rank` after code_words */
    int64_t code_words, rank, row_words; /* the last is a multiple of 32 */
    double shift;
    float gain, margin, low_margin;
} kd_screen;

typedef struct {
    float estimate, margin;
} kd_screened;

/* The weighted sum of the picked rows, for i < width <= KD_TILE. Row r starts at
 * table + r * stride bytes. */
typedef void (*kd_sum)(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                       int64_t width);

typedef struct {
    const char *name;
    /* out = H (signs * in), unnormalised. `signs` may be NULL, and `out` may be `in`. */
    void (*fwht_f32)(float *out, const float *in, const int8_t *signs, int64_t d);
    void (*fwht_f64)(double *out, const double *in, const int8_t *signs, int64_t d);
    kd_sum sum_int8;
    kd_sum add_bits; /* adds to what `sum` holds, and a bit counts as 1 - 2 * bit */
    /* As kd_sum, of any width, for picks within KD_MAX_LOAD. A 4-bit code counts as code - 8. */
    void (*sum_int4)(int16_t *words, const char *table, int64_t stride, const kd_picks *picks,
                     int64_t width);
    /* Applies each filter to all of the columns, in order. */
    void (*filter)(kd_filter *filters, int64_t count, const kd_columns *columns);
    /* sum += words */
    void (*add_words)(float *sum, const int16_t *words, int64_t n);
    /* As kd_sum, for float tables, and each term is also multiplied by `scale`. */
    void (*sum_float)(float *sum, kd_kind kind, const char *table, int64_t stride,
                      const kd_picks *picks, int64_t width, double scale);
    /* out[v * stride + r] = <rows[r], xs[v]>, with bits that depend on nothing else of the call.
     * dot_f32 takes the 8-bit integers and the floats of up to 32 bits, and dot_f64 every kind. */
    void (*dot_f32)(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                    int64_t count, const float *const *xs, int64_t vectors, int64_t n);
    void (*dot_f64)(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                    int64_t count, const double *const *xs, int64_t vectors, int64_t n);
    /* For one row, in float64. With `apart`, sums[0] = |scale * (row - x)|^2 and sums[1] = 0.
     * Without, sums[0] = |scale * row|^2 and sums[1] = <scale * row, x>, added up in one order. */
    void (*measure)(double *sums, kd_kind kind, const char *row, const double *x, int64_t n,
                    double scale, int apart);
    /* For rows first <= i < stop, where `first` starts a block. `out` may be the terms' `sum`. */
    void (*estimate)(float *out, const kd_terms *terms, int64_t first, int64_t stop);
    /* kd_upper of the one or two parts' estimates and margins, less eps[i] in the same units unless
     * `eps` is NULL, for rows first <= i < stop, where `first` starts a block. */
    void (*bound)(const kd_bounds *out, const kd_terms *parts, int part_count, int magnitude,
                  const double *eps, int64_t first, int64_t stop);
    /* Counts the open rows whose bound is not below `cut`, in the 64 blocks from `block` on, and
     * lists them in order unless `out` is NULL. */
    int64_t (*reach)(int64_t *out, const kd_bounds *bounds, int64_t block, float cut);
    void (*screen)(kd_screened *out, const char *const *rows, int64_t count,
                   const kd_screen *weights);
    /* The positions, in order, where the value (or its magnitude) is not below `cut`. */
    int64_t (*collect)(int32_t *out, const float *values, int64_t n, float cut, int magnitude);
    /* The positions, in order, where values * scale + bias is not strictly between `low` and
     * `high`. `bias` may be NULL. */
    int64_t (*collect_outside)(int32_t *out, const double *values, double scale, const double *bias,
                               int64_t n, double low, double high);
    int64_t (*count)(const float *values, int64_t n, float cut);
    /* sum += weight * row */
    void (*add_row)(double *sum, kd_kind kind, const char *row, int64_t n, double weight);
    /* vector -= the weighted sum of four rows that lie one after another */
    void (*subtract_four)(double *vector, const float *rows, int64_t n, const double *weights);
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
    /* Turns 64 n bytes into n words of bits, and keeps those that are `within`. */
    void (*pack_mask)(uint64_t *words, const uint64_t *within, const uint8_t *mask, int64_t n);
    /* Copies n words, and counts their bits. */
    int64_t (*copy_set)(uint64_t *out, const uint64_t *words, int64_t n);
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

/* The most that a value or its magnitude can be, if each part is within its margin. */
static inline float kd_upper(const float *estimates, const float *margins, int part_count,
                             int magnitude) {
    float real = (magnitude ? fabsf(estimates[0]) : estimates[0]) + margins[0];
    if (part_count == 1) return real;
    float imaginary = fabsf(estimates[1]) + margins[1];
    return sqrtf(real * real + imaginary * imaginary);
}

/* A threshold in the units of the bounds, less its rounding, and never so large as to overflow. */
#define KD_MOST_THRESHOLD 1e35f
static inline float kd_lowered(double eps, double per_unit) {
    float scaled = (float)(eps * per_unit);
    scaled = scaled < KD_MOST_THRESHOLD ? scaled : KD_MOST_THRESHOLD;
    scaled = scaled > -KD_MOST_THRESHOLD ? scaled : -KD_MOST_THRESHOLD;
    return scaled - 1e-6f * fabsf(scaled);
}

#endif
