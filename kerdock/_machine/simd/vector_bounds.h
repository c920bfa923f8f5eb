/* Upper bounds on the entries: from a tile's sums, or from the rows of the screen. */
enum { PER_BLOCK = KD_BLOCK / LANES, ROWS_AHEAD = 256 };
#define EACH_VECTOR(j) UNROLL for (int j = 0; j < PER_BLOCK; j++)

INLINE f32v magnitude_of(f32v v) { return (f32v)((i32v)v & INT32_MAX); }

INLINE f32v load_scaled(const double *at, double factor) {
    f32v v;
    UNROLL for (int i = 0; i < LANES; i++) v[i] = (float)(at[i] * factor);
    return v;
}

INLINE uint32_t word_at(const void *at) {
    uint32_t word;
    memcpy(&word, at, sizeof word);
    return word;
}

/* What the codes' excess of 128 takes from every row's sum, modulo 2^32. */
INLINE uint32_t quad_start(const kd_terms *t) {
    uint32_t start = 0;
    for (int64_t q = 0; q < t->quad_count; q++)
        for (int j = 0; j < 4; j++)
            start -= (uint32_t)(128 * t->quads[q].weights[j] * t->quads[q].scales[j / 2]);
    return start;
}

/* The estimates of the block of rows from `at` on, in registers. */
INLINE void estimate_block(f32v v[PER_BLOCK], const kd_terms *t, uint32_t start, int64_t at) {
    u32v totals[PER_BLOCK];
    EACH_VECTOR(j) totals[j] = (u32v){0} + start;
    for (int64_t q = 0; q < t->quad_count; q++) {
        const uint8_t *codes = t->codes + q * t->code_stride + 4 * at;
        const u16v weights = (u16v)((u32v){0} + word_at(t->quads[q].weights));
        const u16v scales = (u16v)((u32v){0} + word_at(t->quads[q].scales));
        UNROLL for (int b = 0; b < 4 * KD_BLOCK; b += 64)
            __builtin_prefetch(codes + 4 * ROWS_AHEAD + b);
        EACH_VECTOR(j)
            totals[j] += weigh_words(weigh_pairs(((const u8v *)codes)[j], weights), scales);
    }
    EACH_VECTOR(j) {
        v[j] = __builtin_convertvector((i32v)totals[j], f32v) * t->quad_gain + t->shift;
        v[j] += ((const f32v *)(t->sum + at))[j] * t->gain;
    }
    if (t->low) EACH_VECTOR(j) v[j] += ((const f32v *)(t->low + at))[j];
    UNROLL for (int i = 0; i < KD_BLOCK; i += 16) __builtin_prefetch(t->radius + at + ROWS_AHEAD + i);
    EACH_VECTOR(j) v[j] = v[j] * (((const f32v *)(t->radius + at))[j] * t->radius_unit) + t->offset;
    if (t->bias) {
        UNROLL for (int i = 0; i < KD_BLOCK; i += 8) __builtin_prefetch(t->bias + at + ROWS_AHEAD + i);
        EACH_VECTOR(j) v[j] += load_scaled(t->bias + at + j * LANES, t->per_unit);
    }
}

LOOP void estimate(float *out, const kd_terms *terms, int64_t first, int64_t stop) {
    const uint32_t start = quad_start(terms);
    for (; first + KD_BLOCK <= stop; first += KD_BLOCK) {
        f32v v[PER_BLOCK];
        estimate_block(v, terms, start, first);
        EACH_VECTOR(j) ((f32v *)(out + first))[j] = v[j];
    }
    kd_plain.estimate(out, terms, first, stop);
}

INLINE void bound_block(f32v v[PER_BLOCK], const kd_terms *t, uint32_t start, int magnitude,
                        int64_t at) {
    estimate_block(v, t, start, at);
    if (magnitude) EACH_VECTOR(j) v[j] = magnitude_of(v[j]);
    EACH_VECTOR(j) v[j] += ((const f32v *)(t->radius + at))[j] * (t->radius_unit * t->margin) + t->slack;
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

LOOP void bound(const kd_bounds *bounds, const kd_terms *parts, int part_count, int magnitude,
                const double *eps, int64_t first, int64_t stop) {
    const kd_bounds out = *bounds;
    const kd_terms real = parts[0], imaginary = parts[part_count - 1];
    const uint32_t starts[2] = {quad_start(&real), quad_start(&imaginary)};
    for (; first + KD_BLOCK <= stop; first += KD_BLOCK) {
        f32v v[PER_BLOCK], w[PER_BLOCK];
        if (part_count == 2) bound_block(w, &imaginary, starts[1], 1, first);
        bound_block(v, &real, starts[0], magnitude, first);
        if (part_count == 2) EACH_VECTOR(j) v[j] = square_root(v[j] * v[j] + w[j] * w[j]);
        if (eps) {
            float lowered[KD_BLOCK];
            for (int i = 0; i < KD_BLOCK; i++) lowered[i] = kd_lowered(eps[first + i], real.per_unit);
            EACH_VECTOR(j) v[j] -= ((const f32v *)lowered)[j];
        }
        store_block(&out, first / KD_BLOCK, v);
    }
    kd_plain.bound(bounds, parts, part_count, magnitude, eps, first, stop);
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
    for (uint64_t left = high; left; left &= left - 1) /* in a batch, the gaps have left the cache */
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
