/* Every loop in plain C: the fallback, and the reference that the other sets are tested against. */
#define TARGET
#include "simple_loops.h"

#define FWHT(name, real)                                                        \
    LOOP void name(real *out, const real *in, const int8_t *signs, int64_t d) { \
        for (int64_t i = 0; i < d; i++) out[i] = signs ? signs[i] * in[i] : in[i]; \
        for (int64_t half = 1; half < d; half *= 2)                             \
            for (int64_t start = 0; start < d; start += 2 * half)               \
                for (int64_t i = start; i < start + half; i++) {                \
                    real a = out[i], b = out[i + half];                         \
                    out[i] = a + b;                                             \
                    out[i + half] = a - b;                                      \
                }                                                               \
    }
FWHT(fwht_f32, float)
FWHT(fwht_f64, double)

LOOP void sum_bits(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    for (int64_t p = 0; p < picks->count; p++) {
        const uint8_t *row = (const uint8_t *)table + picks->rows[p] * stride;
        float weight = picks->weights[p];
        for (int64_t i = 0; i < width; i++) sum[i] += row[i / 8] >> i % 8 & 1 ? -weight : weight;
    }
}

LOOP void sum_int4(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    for (int64_t p = 0; p < picks->count; p++) {
        const uint8_t *row = (const uint8_t *)table + picks->rows[p] * stride;
        float weight = picks->weights[p];
        for (int64_t j = 0; j < width / 2; j++) {
            sum[2 * j] += weight * ((row[j] & 15) - 8);
            sum[2 * j + 1] += weight * ((row[j] >> 4) - 8);
        }
        if (width % 2) sum[width - 1] += weight * ((row[width / 2] & 15) - 8);
    }
}

LOOP void sum_int8(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    for (int64_t p = 0; p < picks->count; p++) {
        const int8_t *row = (const int8_t *)table + picks->rows[p] * stride;
        float weight = picks->weights[p];
        for (int64_t i = 0; i < width; i++) sum[i] += weight * row[i];
    }
}

#define DOT(name, real)                                                                \
    LOOP void name(double *out, kd_kind kind, const char *const *rows, int64_t count,  \
                   const real *x, int64_t n) {                                         \
        for (int64_t r = 0; r < count; r++) {                                          \
            out[r] = 0;                                                                \
            for (int64_t start = 0; start < n; start += KD_DOT_CHUNK) {                \
                double row[KD_DOT_CHUNK], lanes[4] = {0};                              \
                int64_t length = least(KD_DOT_CHUNK, n - start), i = 0;                \
                memset(row, 0, length * sizeof *row);                                  \
                add_row(row, kind, rows[r] + start * kd_bits(kind) / 8, length, 1);    \
                for (; i + 4 <= length; i += 4)                                        \
                    for (int j = 0; j < 4; j++) lanes[j] += row[i + j] * x[start + i + j]; \
                for (; i < length; i++) lanes[0] += row[i] * x[start + i];             \
                out[r] += (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);               \
            }                                                                          \
        }                                                                              \
    }
DOT(dot_f32, float)
DOT(dot_f64, double)

LOOP int64_t collect(int32_t *out, const float *values, int64_t n, float cut, int magnitude) {
    int64_t found = 0;
    for (int64_t i = 0; i < n; i++)
        if (!((magnitude ? fabsf(values[i]) : values[i]) < cut)) out[found++] = (int32_t)i;
    return found;
}

const kd_loops kd_plain = LOOP_TABLE("plain");
