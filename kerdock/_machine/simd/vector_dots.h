/* Dot products of rows of A with one vector or many. */
INLINE f32v load_float32(const float *at) { return *(const f32v *)at; }
INLINE f64v load_float64(const double *at) { return *(const f64v *)at; }

INLINE f64v load_widened(const float *at) {
    f64v v;
    UNROLL for (int i = 0; i < LANES / 2; i++) v[i] = ENTRY_OF(float, at, i);
    return v;
}

#define EACH_PRODUCT UNROLL for (int r = 0; r < height; r++) UNROLL for (int v = 0; v < width; v++)

/* `height` rows by `width` vectors, side by side in registers. Each product has a sum of its own,
 * added up in one order for all shapes. The last row stands in for any that are missing. */
#define DOT_BLOCK(name, type, real, vec, load, convert)                                         \
    INLINE void name(double *out, int64_t stride, const char *const *rows, int64_t count,       \
                     const real *const *xs, int64_t n, int height, int width) {                 \
        const int64_t lanes = VECTOR_BYTES / sizeof(real), whole = n - n % lanes;               \
        const type *row[4];                                                                     \
        vec total[4][3];                                                                        \
        for (int r = 0; r < height; r++) row[r] = (const type *)rows[least(r, count - 1)];      \
        EACH_PRODUCT total[r][v] = (vec){0};                                                    \
        for (int64_t start = 0; start < whole; start += KD_DOT_CHUNK) {                         \
            vec part[4][3];                                                                     \
            EACH_PRODUCT part[r][v] = (vec){0};                                                 \
            for (int64_t i = start; i < least(whole, start + KD_DOT_CHUNK); i += lanes)         \
                EACH_PRODUCT part[r][v] += load(row[r] + i) * *(const vec *)(xs[v] + i);        \
            EACH_PRODUCT total[r][v] += part[r][v];                                             \
        }                                                                                       \
        /* The first entry of a vector's transform is the sum of its lanes. */                  \
        EACH_PRODUCT if (r < count) out[v * stride + r] = within_vector_##vec(total[r][v])[0];  \
        for (int64_t i = whole; i < n; i++)                                                     \
            for (int r = 0; r < least(height, count); r++)                                      \
                for (int v = 0; v < width; v++) {                                               \
                    double *sum = out + v * stride + r;                                         \
                    *sum = fma(convert(ENTRY_OF(type, row[r], i)), xs[v][i], *sum);             \
                }                                                                               \
    }
#define DOT(name, type, real, vec, load, convert)                                               \
    DOT_BLOCK(name##_block, type, real, vec, load, convert)                                     \
    LOOP void name(double *out, int64_t stride, const char *const *rows, int64_t count,         \
                   const real *const *xs, int64_t vectors, int64_t n) {                         \
        for (int64_t r = 0; r < count; r += 4)                                                  \
            for (int64_t v = 0; v < vectors; v += 3) {                                          \
                double *at = out + v * stride + r;                                              \
                const int64_t left = count - r, width = vectors - v;                            \
                if (width >= 3) name##_block(at, stride, rows + r, left, xs + v, n, 4, 3);      \
                else if (width == 2) name##_block(at, stride, rows + r, left, xs + v, n, 4, 2); \
                else if (left > 1) name##_block(at, stride, rows + r, left, xs + v, n, 4, 1);   \
                else name##_block(at, stride, rows + r, left, xs + v, n, 1, 1);                 \
            }                                                                                   \
    }
#define within_vector_f32v within_vector_f32
#define within_vector_f64v within_vector_f64
DOT(dot_float16, uint16_t, float, f32v, load_float16, from_float16)
DOT(dot_bfloat16, uint16_t, float, f32v, load_bfloat16, from_bfloat16)
DOT(dot_int8, int8_t, float, f32v, load_int8_f32, (float))
DOT(dot_float32, float, float, f32v, load_float32, (float))
DOT(dot_widened, float, double, f64v, load_widened, (double))
DOT(dot_float64, double, double, f64v, load_float64, (double))

LOOP void dot_f32(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                  int64_t count, const float *const *xs, int64_t vectors, int64_t n) {
    if (kind == KD_FLOAT16) dot_float16(out, stride, rows, count, xs, vectors, n);
    else if (kind == KD_BFLOAT16) dot_bfloat16(out, stride, rows, count, xs, vectors, n);
    else if (kind == KD_INT8) dot_int8(out, stride, rows, count, xs, vectors, n);
    else dot_float32(out, stride, rows, count, xs, vectors, n);
}

LOOP void dot_f64(double *out, int64_t stride, kd_kind kind, const char *const *rows,
                  int64_t count, const double *const *xs, int64_t vectors, int64_t n) {
    if (kind == KD_FLOAT64 || kind == KD_FLOAT32) {
        (kind == KD_FLOAT64 ? dot_float64 : dot_widened)(out, stride, rows, count, xs, vectors, n);
        return;
    }
    for (int64_t v = 0; v < vectors; v++) memset(out + v * stride, 0, count * sizeof *out);
    for (int64_t r = 0; r < count; r++)
        for (int64_t start = 0; start < n; start += KD_DOT_CHUNK) {
            double chunk[KD_DOT_CHUNK], part;
            const char *widened = (const char *)chunk;
            int64_t length = least(KD_DOT_CHUNK, n - start);
            memset(chunk, 0, length * sizeof *chunk);
            add_row(chunk, kind, rows[r] + start * kd_bits(kind) / 8, length, 1);
            for (int64_t v = 0; v < vectors; v++) {
                const double *x = xs[v] + start;
                dot_float64(&part, 1, &widened, 1, &x, 1, length);
                out[v * stride + r] += part;
            }
        }
}
