/* Upper bounds on the entries: from a tile's sums, or from the rows of the screen. */
enum { PER_BLOCK = KD_BLOCK / LANES, STRIP = 8, BLOCKS_AHEAD = 8 };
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

/* Terms with the radius's unit multiplied in and their numbers in every lane, and what the codes'
 * excess of 128 takes from every row's sum, modulo 2^32. */
typedef struct {
    f32v gain, quad_gain, shift, offset, margin, slack;
    u32v start;
    kd_terms t;
} __attribute__((aligned(VECTOR_BYTES))) folded;

INLINE folded fold_terms(const kd_terms *t) {
    const f32v zero = {0}, unit = zero + t->radius_unit;
    uint32_t start = 0;
    for (int64_t q = 0; q < t->quad_count; q++)
        for (int j = 0; j < 4; j++)
            start -= (uint32_t)(128 * t->quads[q].weights[j] * t->quads[q].scales[j / 2]);
    return (folded){t->gain * unit,   t->quad_gain * unit, t->shift * unit,   zero + t->offset,
                    t->margin * unit, zero + t->slack,     (u32v){0} + start, *t};
}

/* Adds to each vector of a block in turn. */
#define ADD_TO(v, term) EACH_VECTOR(j) { v[j] += term; PIN(v[j]); }

/* Fetches the block that lies BLOCKS_AHEAD further on, in an array with four bytes for each row. */
INLINE void fetch_later_block(const void *block) {
    UNROLL for (int at = 0; at < 4 * KD_BLOCK; at += 64)
        __builtin_prefetch((const char *)block + 4 * KD_BLOCK * BLOCKS_AHEAD + at);
}

/* The estimates of the block of rows from `at` on, in registers. */
INLINE void estimate_block(f32v v[PER_BLOCK], const folded *f, int64_t at) {
    const kd_terms *t = &f->t;
    u32v totals[PER_BLOCK];
    EACH_VECTOR(j) totals[j] = f->start;
    for (int64_t q = 0; q < t->quad_count; q++) {
        const uint8_t *codes = t->codes + q * t->code_stride + 4 * at;
        const u16v weights = (u16v)((u32v){0} + word_at(t->quads[q].weights));
        const u16v scales = (u16v)((u32v){0} + word_at(t->quads[q].scales));
        fetch_later_block(codes);
        ADD_TO(totals, weigh_words(weigh_pairs(((const u8v *)codes)[j], weights), scales));
    }
    EACH_VECTOR(j) v[j] = __builtin_convertvector((i32v)totals[j], f32v) * f->quad_gain + f->shift;
    UNROLL for (int w = 0; w < 2; w++)
        if (t->words[w]) ADD_TO(v, load_f32(KD_INT16, t->words[w] + at + j * LANES) * f->gain);
    if (t->sum) ADD_TO(v, ((const f32v *)(t->sum + at))[j] * f->gain);
    if (t->low) ADD_TO(v, ((const f32v *)(t->low + at))[j] * t->radius_unit);
    EACH_VECTOR(j) v[j] = v[j] * ((const f32v *)(t->radius + at))[j] + f->offset;
    fetch_later_block(t->radius + at);
    if (t->bias) fetch_later_block(t->bias + at);
    if (t->bias) ADD_TO(v, ((const f32v *)(t->bias + at))[j] * t->bias_gain);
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
    EACH_VECTOR(j) v[j] = magnitude_of(v[j]) + (radius[j] * f->margin + f->slack);
}

/* Takes out the bounds of a block's closed rows, and returns the largest in each lane. */
INLINE f32v peak_by_lane(f32v v[PER_BLOCK], uint64_t open) {
    if (~open) {
        u32v bit;
        UNROLL for (int i = 0; i < LANES; i++) bit[i] = 1u << i;
        EACH_VECTOR(j) {
            i32v closed = (bit & (uint32_t)(open >> j * LANES)) == 0;
            v[j] = (f32v)(((i32v)v[j] & ~closed) | ((i32v)((f32v){0} + KD_CLOSED) & closed));
        }
    }
    f32v peak = larger(v[0], v[1]);
    UNROLL for (int j = 2; j < PER_BLOCK; j += 2) peak = larger(peak, larger(v[j], v[j + 1]));
    return peak;
}

INLINE void store_block(const kd_bounds *out, int64_t block, const f32v v[PER_BLOCK + 1]) {
    const f32v peak = largest_lane(v[PER_BLOCK]);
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

INLINE void bound_block(f32v v[PER_BLOCK], const folded *real, const folded *imaginary, int form,
                        const double *eps, int64_t at) {
    f32v w[PER_BLOCK];
    if (form == TWO_PARTS) bound_magnitudes(w, imaginary, at);
    if (form == VALUES) estimate_block(v, real, at);
    else bound_magnitudes(v, real, at);
    if (form == TWO_PARTS) EACH_VECTOR(j) v[j] = square_root(v[j] * v[j] + w[j] * w[j]);
    if (eps) ADD_TO(v, -lowered(load_scaled(eps + at + j * LANES, real->t.per_unit)));
}

/* A block's gaps wait long for its peak, so they are stored for a strip of blocks at once. */
INLINE void bound_blocks(kd_bounds out, const kd_terms *parts, int form, const double *eps,
                         int64_t block, int64_t end) {
    folded real = fold_terms(parts), imaginary = fold_terms(parts + (form == TWO_PARTS));
    f32v kept[STRIP][PER_BLOCK + 1] __attribute__((aligned(64)));
    int64_t blocks[STRIP];
    if (form == VALUES) real.shift += real.margin, real.offset += real.slack;
    while (block < end) {
        int count = 0;
        for (; count < STRIP && block < end; block++) {
            f32v v[PER_BLOCK];
            bound_block(v, &real, &imaginary, form, eps, block * KD_BLOCK);
            const f32v peak = peak_by_lane(v, out.open[block]);
            out.peaks[block] = KD_CLOSED;
            if (!not_below(peak, out.floor)) continue;
            UNROLL for (int i = 0; i < 32; i += 16)
                __builtin_prefetch(out.gaps + 32 * block + i, 1);
            EACH_VECTOR(j) kept[count][j] = v[j];
            kept[count][PER_BLOCK] = peak, blocks[count++] = block;
        }
        for (int b = 0; b < count; b++) store_block(&out, blocks[b], kept[b]);
    }
}

LOOP void bound(const kd_bounds *out, const kd_terms *parts, int part_count, int magnitude,
                const double *eps, int64_t first, int64_t stop) {
    const int64_t block = first / KD_BLOCK, end = stop / KD_BLOCK;
    if (part_count == 2) bound_blocks(*out, parts, TWO_PARTS, eps, block, end);
    else if (magnitude) bound_blocks(*out, parts, MAGNITUDES, eps, block, end);
    else bound_blocks(*out, parts, VALUES, eps, block, end);
    kd_plain.bound(out, parts, part_count, magnitude, eps, end * KD_BLOCK, stop);
}

/* A bit for each of 64 values that, without the bits outside `keep`, is not below `cut`. */
INLINE uint64_t not_below_64(const float *values, float cut, int32_t keep) {
    uint64_t bits = 0;
    EACH_VECTOR(j) bits |= not_below((f32v)(((const i32v *)values)[j] & keep), cut) << j * LANES;
    return bits;
}

/* The places of the `count` bits in some words, none of which is zero. Where they are few, the
 * step to the next word is no branch, which would mostly be mispredicted. */
INLINE void list_bits(int64_t *out, int64_t count, uint64_t *words, const int64_t *starts,
                      int64_t word_count) {
    if (count > 6 * word_count) {
        for (int64_t w = 0; w < word_count; w++)
            for (uint64_t bits = words[w]; bits; bits &= bits - 1)
                *out++ = starts[w] + __builtin_ctzll(bits);
        return;
    }
    words[word_count] = 0;
    for (uint64_t bits = words[0], w = 0; count--;) {
        *out++ = starts[w] + __builtin_ctzll(bits);
        bits &= bits - 1;
        const uint64_t done = -(uint64_t)!bits;
        bits |= words[w + 1] & done;
        w -= done;
    }
}

/* No branch waits for a gap, which has mostly left the cache. */
LOOP int64_t reach(int64_t *out, const kd_bounds *bounds, int64_t first, float cut) {
    uint64_t reaching[65], high = not_below_64(bounds->peaks + first, cut, -1);
    int64_t starts[64], blocks = 0, found = 0;
    for (uint64_t left = high; left; left &= left - 1)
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
        reaching[blocks] = bits & bounds->open[block], starts[blocks] = KD_BLOCK * block;
        found += __builtin_popcountll(reaching[blocks]);
        blocks += reaching[blocks] != 0;
    }
    if (out) list_bits(out, found, reaching, starts, blocks);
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

/* Whole vectors are read, and zero weights blank out the parts of a row that are not meant.
 * A row's first lines are fetched in turns of their own: asked for at once, they come slower. */
LOOP void screen(kd_screened *out, const char *const *rows, int64_t count,
                 const kd_screen *weights) {
    const kd_screen w = *weights;
    const int64_t lines = w.row_words / 32, turns = 1 + 64 / lines;
    for (int64_t r = -2 * turns; r < count; r++) {
        for (int64_t line = 0; line < lines; line++) {
            const uint64_t later = r + 2 * turns - least(line, turns);
            if (later < (uint64_t)count) __builtin_prefetch(rows[later] + 64 * line);
        }
        if (r < 0) continue;
        const int16_t *row = (const int16_t *)rows[r];
        u32v total = {0};
        f32v low_total = {0};
        for (int64_t k = 0; k < w.code_words; k += 2 * LANES)
            UNROLL for (int p = 0; p < 4; p++)
                total += weigh_words(*(const u16v *)(row + k) >> 4 * p & 15,
                                     *(const u16v *)(w.codes + p * w.row_words + k));
        for (int64_t k = w.code_words / LANES * LANES; k < w.code_words + w.rank; k += LANES)
            low_total += load_f32(KD_INT16, row + k) * *(const f32v *)(w.low + k);
        uint32_t sum = 0;
        for (int i = 0; i < LANES; i++) sum += total[i];
        out[r] = screened(&w, rows[r], (int32_t)sum, within_vector_f32(low_total)[0]);
    }
}

LOOP int64_t collect_outside(int32_t *out, const double *values, double scale, const double *bias,
                             int64_t n, double low, double high) {
    int64_t found = 0;
    for (int64_t first = 0; first < n; first += 64) {
        uint64_t bits = 0;
        if (first + 64 <= n)
            UNROLL for (int j = 0; j < 64; j += LANES / 2) {
                f64v v = *(const f64v *)(values + first + j) * scale;
                if (bias) v += *(const f64v *)(bias + first + j);
                bits |= outside(v, low, high) << j;
            }
        else
            for (int64_t i = first; i < n; i++) {
                const double value = values[i] * scale + (bias ? bias[i] : 0);
                bits |= (uint64_t)is_outside(value, low, high) << (i - first);
            }
        for (; bits; bits &= bits - 1) out[found++] = (int32_t)first + __builtin_ctzll(bits);
    }
    return found;
}
