/* Upper bounds on the entries: from a tile's sums, or from the rows of the screen. */
enum { PER_BLOCK = KD_BLOCK / LANES, ROWS_AHEAD = 256 };
#define EACH_VECTOR(j) UNROLL for (int j = 0; j < PER_BLOCK; j++)

INLINE f32v magnitude_of(f32v v) { return (f32v)((i32v)v & INT32_MAX); }

INLINE f32v load_scaled(const double *at, double factor) {
    f32v v;
    UNROLL for (int i = 0; i < LANES; i++) v[i] = (float)(at[i] * factor);
    return v;
}

/* Of an array with `size` bytes for each row, the block that comes ROWS_AHEAD after this one. */
INLINE void fetch_block(const void *block, int size) {
    UNROLL for (int b = 0; b < size * KD_BLOCK; b += 64)
        __builtin_prefetch((const char *)block + size * ROWS_AHEAD + b);
}

INLINE uint32_t word_at(const void *at) {
    uint32_t word;
    memcpy(&word, at, sizeof word);
    return word;
}

/* Terms with the radius's unit multiplied in, and what the codes' excess of 128 takes from every
 * row's sum, modulo 2^32. */
typedef struct {
    kd_terms t;
    uint32_t start;
} folded;

INLINE folded fold_terms(const kd_terms *terms) {
    folded f = {*terms, 0};
    for (int64_t q = 0; q < f.t.quad_count; q++)
        for (int j = 0; j < 4; j++)
            f.start -= (uint32_t)(128 * f.t.quads[q].weights[j] * f.t.quads[q].scales[j / 2]);
    f.t.gain *= f.t.radius_unit, f.t.quad_gain *= f.t.radius_unit;
    f.t.shift *= f.t.radius_unit, f.t.margin *= f.t.radius_unit;
    return f;
}

/* The estimates of the block of rows from `at` on, in registers. */
INLINE void estimate_block(f32v v[PER_BLOCK], const folded *f, int64_t at) {
    const kd_terms *t = &f->t;
    u32v totals[PER_BLOCK];
    EACH_VECTOR(j) totals[j] = (u32v){0} + f->start;
    for (int64_t q = 0; q < t->quad_count; q++) {
        const uint8_t *codes = t->codes + q * t->code_stride + 4 * at;
        const u16v weights = (u16v)((u32v){0} + word_at(t->quads[q].weights));
        const u16v scales = (u16v)((u32v){0} + word_at(t->quads[q].scales));
        fetch_block(codes, 4);
        EACH_VECTOR(j) {
            totals[j] += weigh_words(weigh_pairs(((const u8v *)codes)[j], weights), scales);
            PIN(totals[j]);
        }
    }
    EACH_VECTOR(j) {
        v[j] = __builtin_convertvector((i32v)totals[j], f32v) * t->quad_gain + t->shift;
        v[j] += ((const f32v *)(t->sum + at))[j] * t->gain;
    }
    if (t->low) EACH_VECTOR(j) v[j] += ((const f32v *)(t->low + at))[j] * t->radius_unit;
    fetch_block(t->radius + at, 4);
    EACH_VECTOR(j) v[j] = v[j] * ((const f32v *)(t->radius + at))[j] + t->offset;
    if (t->bias) {
        fetch_block(t->bias + at, 8);
        EACH_VECTOR(j) v[j] += load_scaled(t->bias + at + j * LANES, t->per_unit);
    }
}

LOOP void estimate(float *out, const kd_terms *terms, int64_t first, int64_t stop) {
    const folded f = fold_terms(terms);
    for (; first + KD_BLOCK <= stop; first += KD_BLOCK) {
        f32v v[PER_BLOCK];
        estimate_block(v, &f, first);
        EACH_VECTOR(j) ((f32v *)(out + first))[j] = v[j];
    }
    kd_plain.estimate(out, terms, first, stop);
}

INLINE void bound_magnitudes(f32v v[PER_BLOCK], const folded *f, int64_t at) {
    const f32v *radius = (const f32v *)(f->t.radius + at);
    estimate_block(v, f, at);
    EACH_VECTOR(j) v[j] = magnitude_of(v[j]) + (radius[j] * f->t.margin + f->t.slack);
}

INLINE void store_block(const kd_bounds *out, int64_t block, f32v v[PER_BLOCK]) {
    const uint64_t open = out->open[block];
    UNROLL for (int i = 0; i < 32; i += 16) __builtin_prefetch(out->gaps + 32 * (block + 8) + i, 1);
    if (~open) {
        u32v bit;
        UNROLL for (int i = 0; i < LANES; i++) bit[i] = 1u << i;
        EACH_VECTOR(j) {
            i32v closed = (bit & (uint32_t)(open >> j * LANES)) == 0;
            v[j] = (f32v)(((i32v)v[j] & ~closed) | ((i32v)((f32v){0} + CLOSED) & closed));
        }
    }
    f32v peak = larger(v[0], v[1]);
    UNROLL for (int j = 2; j < PER_BLOCK; j += 2) peak = larger(peak, larger(v[j], v[j + 1]));
    peak = largest_lane(peak);
    out->peaks[block] = peak[0];
    UNROLL for (int j = 0; j < PER_BLOCK / 2; j++)
        ((u32v *)(out->gaps + 32 * block))[j] =
            (u32v)(peak - v[j]) >> 16 | ((u32v)(peak - v[j + PER_BLOCK / 2]) & 0xffff0000u);
}

/* As kd_lowered. */
INLINE f32v lowered(f32v eps) {
    const f32v most = (f32v){0} + KD_MOST_THRESHOLD;
    eps = -larger(-larger(eps, -most), -most);
    return eps - 1e-6f * magnitude_of(eps);
}

enum { VALUES, MAGNITUDES, TWO_PARTS };

INLINE void bound_blocks(kd_bounds out, const kd_terms *parts, int form, const double *eps,
                         int64_t first, int64_t stop, const char *const *ahead) {
    folded real = fold_terms(parts), imaginary = fold_terms(parts + (form == TWO_PARTS));
    if (form == VALUES) real.t.shift += real.t.margin, real.t.offset += real.t.slack;
    for (int64_t block = first / KD_BLOCK; block < stop / KD_BLOCK; block++) {
        const int64_t at = block * KD_BLOCK;
        f32v v[PER_BLOCK], w[PER_BLOCK];
        if (ahead) /* two blocks take one line of a 4-bit row */
            UNROLL for (int r = 0; r < KD_AHEAD / 2; r++)
                __builtin_prefetch(ahead[(block & 1) * KD_AHEAD / 2 + r] + block / 2 * 64, 0, 2);
        if (form == TWO_PARTS) bound_magnitudes(w, &imaginary, at);
        if (form == VALUES) estimate_block(v, &real, at);
        else bound_magnitudes(v, &real, at);
        if (form == TWO_PARTS) EACH_VECTOR(j) v[j] = square_root(v[j] * v[j] + w[j] * w[j]);
        if (eps) {
            fetch_block(eps + at, 8);
            EACH_VECTOR(j) v[j] -= lowered(load_scaled(eps + at + j * LANES, parts->per_unit));
        }
        store_block(&out, block, v);
    }
}

LOOP void bound(const kd_bounds *out, const kd_terms *parts, int part_count, int magnitude,
                const double *eps, int64_t first, int64_t stop, const char *const *ahead) {
    if (part_count == 2) bound_blocks(*out, parts, TWO_PARTS, eps, first, stop, ahead);
    else if (magnitude) bound_blocks(*out, parts, MAGNITUDES, eps, first, stop, ahead);
    else bound_blocks(*out, parts, VALUES, eps, first, stop, ahead);
    kd_plain.bound(out, parts, part_count, magnitude, eps, stop / KD_BLOCK * KD_BLOCK, stop, NULL);
}

/* A bit for each of 64 values that, without the bits outside `keep`, is not below `cut`. */
INLINE uint64_t not_below_64(const float *values, float cut, int32_t keep) {
    uint64_t bits = 0;
    EACH_VECTOR(j) bits |= not_below((f32v)(((const i32v *)values)[j] & keep), cut) << j * LANES;
    return bits;
}

LOOP int64_t reach(int64_t *out, const kd_bounds *bounds, int64_t first, float cut) {
    int64_t found = 0;
    uint64_t high = not_below_64(bounds->peaks + first, cut, -1);
    for (uint64_t left = high; left; left &= left - 1) /* in a batch, gaps have left the cache */
        UNROLL for (int i = 0; i < 32; i += 16)
            __builtin_prefetch(bounds->gaps + 32 * (first + __builtin_ctzll(left)) + i);
    for (; high; high &= high - 1) {
        const int64_t block = first + __builtin_ctzll(high);
        const float least_gap = cut - bounds->peaks[block]; /* negated, as the gaps are below */
        uint64_t bits = 0;
        UNROLL for (int j = 0; j < PER_BLOCK / 2; j++) {
            const u32v gaps = ((const u32v *)(bounds->gaps + 32 * block))[j];
            bits |= not_below(-(f32v)(gaps << 16), least_gap) << j * LANES;
            bits |= not_below(-(f32v)(gaps & 0xffff0000u), least_gap) << (32 + j * LANES);
        }
        bits &= bounds->open[block];
        if (!out) found += __builtin_popcountll(bits);
        else for (; bits; bits &= bits - 1) out[found++] = KD_BLOCK * block + __builtin_ctzll(bits);
    }
    return found;
}

LOOP int64_t collect(int32_t *out, const float *values, int64_t n, float cut, int magnitude) {
    int64_t found = 0, i = 0;
    for (; i + 64 <= n; i += 64)
        for (uint64_t bits = not_below_64(values + i, cut, magnitude ? INT32_MAX : -1); bits;
             bits &= bits - 1)
            out[found++] = (int32_t)i + __builtin_ctzll(bits);
    for (; i < n; i++)
        if (!((magnitude ? fabsf(values[i]) : values[i]) < cut)) out[found++] = (int32_t)i;
    return found;
}

/* Whole vectors are read, and zero weights blank out the parts of a row that are not meant. */
LOOP void screen(int32_t *codes, float *low, const char *const *rows, int64_t count,
                 const kd_screen *weights) {
    const kd_screen w = *weights;
    const int64_t bytes = 2 * w.row_words, ahead = 1 + 8192 / bytes;
    for (int64_t r = -ahead; r < count; r++) {
        for (int64_t b = 0; b < bytes && r + ahead < count; b += 64)
            __builtin_prefetch(rows[r + ahead] + b, 0, 2);
        if (r < 0) continue;
        const int16_t *row = (const int16_t *)rows[r];
        u32v total = {0};
        f32v low_total = {0};
        for (int64_t k = 0; k < w.code_words; k += 2 * LANES)
            UNROLL for (int p = 0; p < 4; p++)
                total += weigh_words(*(const u16v *)(row + k) >> 4 * p & 15,
                                     *(const u16v *)(w.codes + p * w.row_words + k));
        for (int64_t k = w.code_words / LANES * LANES; k < w.code_words + w.rank; k += LANES)
            low_total += load_int16_f32(row + k) * *(const f32v *)(w.low + k);
        uint32_t sum = 0;
        for (int i = 0; i < LANES; i++) sum += total[i];
        codes[r] = (int32_t)sum;
        low[r] = within_vector_f32(low_total)[0];
    }
}
