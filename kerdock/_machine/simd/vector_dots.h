/* Dot products of rows of A with one vector or many. */
INLINE f32v load_float32(const float *at) { return *(const f32v *)at; }
INLINE f64v load_float64(const double *at) { return *(const f64v *)at; }

INLINE f64v load_widened(const float *at) {
    f64v v;
    UNROLL for (int i = 0; i < LANES / 2; i++) v[i] = ENTRY_OF(float, at, i);
    return v;
}

enum { MOST_VECTORS = 24, VECTOR_CACHE_BYTES = 192 * 1024 };

/* So many vectors stay in the second cache while the rows go by. */
INLINE int64_t vectors_at_once(int64_t bytes) {
    return 3 * least(MOST_VECTORS / 3, 1 + VECTOR_CACHE_BYTES / (3 * bytes + 1));
}

#define EACH_PRODUCT UNROLL for (int r = 0; r < height; r++) UNROLL for (int v = 0; v < width; v++)

/* A block is `height` rows by `width` vectors, and its last row stands in for any that are missing.
 * A chunk of those rows stays in the first cache while it meets three vectors at a time, in
 * registers. Each product has a sum of its own, added up in one order for all shapes. */
#define DOT(name, type, real, vec, load, convert)                                                  \
    INLINE void name##_chunk(vec totals[][4], const type *rows[4], const real *const *xs,          \
                             int64_t from, int64_t to, int height, int width) {                    \
        vec part[3][4];                                                                            \
        EACH_PRODUCT part[v][r] = (vec){0};                                                        \
        for (int64_t i = from; i < to; i += VECTOR_BYTES / sizeof(real))                           \
            EACH_PRODUCT part[v][r] += load(rows[r] + i) * *(const vec *)(xs[v] + i);              \
        EACH_PRODUCT totals[v][r] += part[v][r];                                                   \
    }                                                                                              \
    INLINE void name##_block(double *out, int64_t stride, const char *const *stored,               \
                             int64_t count, const real *const *xs, int64_t n, int height,          \
                             int width) {                                                          \
        const int64_t whole = n - n % (VECTOR_BYTES / sizeof(real));                               \
        const type *rows[4];                                                                       \
        vec totals[MOST_VECTORS][4];                                                               \
        for (int r = 0; r < height; r++) rows[r] = (const type *)stored[least(r, count - 1)];      \
        for (int v = 0; v < width; v++)                                                            \
            UNROLL for (int r = 0; r < height; r++) totals[v][r] = (vec){0};                       \
        for (int64_t from = 0; from < whole; from += KD_DOT_CHUNK) {                               \
            const int64_t to = least(whole, from + KD_DOT_CHUNK);                                  \
            int v = 0;                                                                             \
            for (; v + 3 <= width; v += 3)                                                         \
                name##_chunk(totals + v, rows, xs + v, from, to, height, 3);                       \
            if (v + 2 == width) name##_chunk(totals + v, rows, xs + v, from, to, height, 2);       \
            if (v + 1 == width) name##_chunk(totals + v, rows, xs + v, from, to, height, 1);       \
        }                                                                                          \
        for (int v = 0; v < width; v++)                                                            \
            UNROLL for (int r = 0; r < height; r++) {                                              \
                /* The first entry of a vector's transform is the sum of its lanes. */             \
                double sum = within_vector_##vec(totals[v][r])[0];                                 \
                for (int64_t i = whole; i < n; i++)                                                \
                    sum = fma(convert(ENTRY_OF(type, rows[r], i)), xs[v][i], sum);                 \
                if (r < count) out[v * stride + r] = sum;                                          \
            }                                                                                      \
    }                                                                                              \
    LOOP void name(double *out, int64_t stride, const char *const *rows, int64_t count,            \
                   const real *const *xs, int64_t vectors, int64_t n) {                            \
        const int64_t most = vectors > 3 ? vectors_at_once(n * sizeof(real)) : 3;                  \
        for (int64_t v = 0; v < vectors; v += most)                                                \
            for (int64_t r = 0; r < count; r += 4) {                                               \
                double *at = out + v * stride + r;                                                 \
                const int width = (int)least(most, vectors - v);                                   \
                const int64_t left = count - r;                                                    \
                if (vectors > 1) name##_block(at, stride, rows + r, left, xs + v, n, 4, width);    \
                else if (left > 1) name##_block(at, stride, rows + r, left, xs, n, 4, 1);          \
                else name##_block(at, stride, rows + r, 1, xs, n, 1, 1);                           \
            }                                                                                      \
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
