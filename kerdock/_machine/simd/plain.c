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

LOOP void add_bits(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    for (int64_t p = 0; p < picks->count; p++) {
        const uint8_t *row = (const uint8_t *)table + picks->rows[p] * stride;
        float weight = picks->weights[p];
        for (int64_t i = 0; i < width; i++) sum[i] += row[i / 8] >> i % 8 & 1 ? -weight : weight;
    }
}

LOOP void sum_int4(int16_t *sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    memset(sum, 0, width * sizeof *sum);
    for (int64_t p = 0; p < picks->count; p++) {
        const uint8_t *row = (const uint8_t *)table + picks->rows[p] * stride;
        int weight = (int)picks->weights[p];
        for (int64_t j = 0; j < width / 2; j++) {
            sum[2 * j] += weight * ((row[j] & 15) - 8);
            sum[2 * j + 1] += weight * ((row[j] >> 4) - 8);
        }
        if (width % 2) sum[width - 1] += weight * ((row[width / 2] & 15) - 8);
    }
}

/* At most KD_BLOCK columns, from the even column `first` on. */
INLINE void test_block(kd_filter *f, const kd_columns *c, int64_t first, int64_t width) {
    uint8_t sums[2][KD_BLOCK / 2] = {{0}};
    for (int r = 0; r < f->row_count; r++) {
        const char *row = c->table + f->rows[r] * c->stride + first / 2;
        const uint8_t flip = r % 2 ? 255 : 0;
        for (int64_t j = 0; j < (width + 1) / 2; j++) {
            const uint8_t codes = (uint8_t)row[j] ^ flip;
            sums[0][j] += codes & 15, sums[1][j] += codes >> 4;
        }
    }
    for (uint64_t i = 0; i < (uint64_t)width && f->count <= f->most; i++) {
        const int level = c->levels[(first + i) / 2] >> i % 2 * 4 & 15, sum = sums[i % 2][i / 2];
        if (sum >= f->limits[0][level] || (f->magnitude && 255 - sum >= f->limits[1][level]))
            f->passed[f->count++] = c->start + first + (int64_t)i;
    }
}

LOOP void filter(kd_filter *filters, int64_t count, const kd_columns *c) {
    for (kd_filter *f = filters; f < filters + count; f++)
        for (int64_t i = 0; i < c->width && f->row_count && f->count <= f->most; i += KD_BLOCK)
            test_block(f, c, i, least(KD_BLOCK, c->width - i));
}

LOOP void sum_int8(float *sum, const char *table, int64_t stride, const kd_picks *picks,
                   int64_t width) {
    memset(sum, 0, width * sizeof *sum);
    for (int64_t p = 0; p < picks->count; p++) {
        const int8_t *row = (const int8_t *)table + picks->rows[p] * stride;
        float weight = picks->weights[p];
        for (int64_t i = 0; i < width; i++) sum[i] += weight * row[i];
    }
}

#define DOT(name, real)                                                                \
    INLINE double name##_one(kd_kind kind, const char *stored, const real *x, int64_t n) { \
        double total = 0;                                                              \
        for (int64_t start = 0; start < n; start += KD_DOT_CHUNK) {                    \
            double row[KD_DOT_CHUNK], lanes[4] = {0};                                  \
            int64_t length = least(KD_DOT_CHUNK, n - start), i = 0;                    \
            memset(row, 0, length * sizeof *row);                                      \
            add_row(row, kind, stored + start * kd_bits(kind) / 8, length, 1);         \
            for (; i + 4 <= length; i += 4)                                            \
                for (int j = 0; j < 4; j++) lanes[j] += row[i + j] * x[start + i + j]; \
            for (; i < length; i++) lanes[0] += row[i] * x[start + i];                 \
            total += (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);                    \
        }                                                                              \
        return total;                                                                  \
    }                                                                                  \
    LOOP void name(double *out, int64_t stride, kd_kind kind, const char *const *rows, \
                   int64_t count, const real *const *xs, int64_t vectors, int64_t n) { \
        for (int64_t r = 0; r < count; r++)                                            \
            for (int64_t v = 0; v < vectors; v++)                                      \
                out[v * stride + r] = name##_one(kind, rows[r], xs[v], n);             \
    }
DOT(dot_f32, float)
DOT(dot_f64, double)

LOOP void measure(double *sums, kd_kind kind, const char *stored, const double *x, int64_t n,
                  double scale, int apart) {
    sums[0] = sums[1] = 0;
    for (int64_t start = 0; start < n; start += KD_DOT_CHUNK) {
        double row[KD_DOT_CHUNK];
        const int64_t length = least(KD_DOT_CHUNK, n - start);
        memset(row, 0, length * sizeof *row);
        add_row(row, kind, stored + start * kd_bits(kind) / 8, length, 1);
        for (int64_t i = 0; i < length; i++) {
            const double entry = (apart ? row[i] - x[start + i] : row[i]) * scale;
            sums[0] += entry * entry;
            if (!apart) sums[1] += entry * x[start + i];
        }
    }
}

INLINE float estimate_row(const kd_terms *t, int64_t i) {
    int64_t quads = 0;
    for (int64_t q = 0; q < t->quad_count; q++)
        for (int j = 0; j < 4; j++)
            quads += t->quads[q].weights[j] * t->quads[q].scales[j / 2] *
                     (t->codes[q * t->code_stride + 4 * i + j] - 128);
    float sum = t->sum ? t->sum[i] : 0;
    for (int w = 0; w < 2; w++) sum += t->words[w] ? t->words[w][i] : 0;
    sum = t->gain * sum + (t->low ? t->low[i] : 0) + t->quad_gain * quads + t->shift;
    return t->radius[i] * t->radius_unit * sum + t->offset +
           (t->bias ? t->bias[i] * t->bias_gain : 0);
}

LOOP void estimate(float *out, const kd_terms *terms, int64_t first, int64_t stop) {
    for (int64_t i = first; i < stop; i++) out[i] = estimate_row(terms, i);
}

INLINE uint32_t upper_half(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits >> 16;
}

LOOP void bound(const kd_bounds *out, const kd_terms *parts, int part_count, int magnitude,
                const double *eps, int64_t first, int64_t stop) {
    for (int64_t block = first / KD_BLOCK; block * KD_BLOCK < stop; block++) {
        float bounds[KD_BLOCK], estimates[2] = {0}, margins[2] = {0}, peak = KD_CLOSED;
        for (int64_t j = 0, i = block * KD_BLOCK; j < KD_BLOCK; j++, i++) {
            bounds[j] = KD_CLOSED;
            if (i >= stop || !(out->open[block] >> j & 1)) continue;
            for (int p = 0; p < part_count; p++) {
                const kd_terms *t = parts + p;
                estimates[p] = estimate_row(t, i);
                margins[p] = t->radius[i] * t->radius_unit * t->margin + t->slack;
            }
            bounds[j] = kd_upper(estimates, margins, part_count, magnitude);
            if (eps) bounds[j] -= kd_lowered(eps[i], parts->per_unit);
            peak = bounds[j] > peak ? bounds[j] : peak;
        }
        out->peaks[block] = peak < out->floor ? KD_CLOSED : peak;
        for (int j = 0; j < 32 && !(peak < out->floor); j++)
            out->gaps[32 * block + j] =
                upper_half(peak - bounds[j]) | upper_half(peak - bounds[j + 32]) << 16;
    }
}

LOOP int64_t reach(int64_t *out, const kd_bounds *bounds, int64_t first, float cut) {
    int64_t found = 0;
    for (int64_t block = first; block < first + 64; block++)
        for (int j = 0; j < KD_BLOCK && !(bounds->peaks[block] < cut); j++) {
            float gap = from_bfloat16(bounds->gaps[32 * block + j % 32] >> j / 32 * 16 & 0xffff);
            if (gap > bounds->peaks[block] - cut || !(bounds->open[block] >> j & 1)) continue;
            if (out) out[found] = KD_BLOCK * block + j;
            found++;
        }
    return found;
}

LOOP void screen(kd_screened *out, const char *const *rows, int64_t count, const kd_screen *w) {
    for (int64_t r = 0; r < count; r++) {
        const int16_t *row = (const int16_t *)rows[r];
        int32_t total = 0;
        for (int p = 0; p < 4; p++)
            for (int64_t k = 0; k < w->code_words; k++)
                total += ((uint16_t)row[k] >> 4 * p & 15) * w->codes[p * w->row_words + k];
        float low = 0;
        for (int64_t k = w->code_words; k < w->code_words + w->rank; k++) low += row[k] * w->low[k];
        out[r] = screened(w, rows[r], total, low);
    }
}

LOOP int64_t collect(int32_t *out, const float *values, int64_t n, float cut, int magnitude) {
    int64_t found = 0;
    for (int64_t i = 0; i < n; i++)
        if (!((magnitude ? fabsf(values[i]) : values[i]) < cut)) out[found++] = (int32_t)i;
    return found;
}

LOOP int64_t collect_outside(int32_t *out, const double *values, double scale, const double *bias,
                             int64_t n, double low, double high) {
    int64_t found = 0;
    for (int64_t i = 0; i < n; i++)
        if (is_outside(values[i] * scale + (bias ? bias[i] : 0), low, high))
            out[found++] = (int32_t)i;
    return found;
}

const kd_loops kd_plain = LOOP_TABLE("plain");
