/* Compares each set of loops that this processor runs with the plain one.
 *
 * A check calls one loop and leaves its results in `out`. Inputs are small whole numbers and
 * factors are powers of two, so every order of addition gives the same bits. `out` is compared
 * beyond its length too, which catches stray writes. Inputs end where a forbidden page begins, so
 * a read past them is fatal. To cover a new loop, add a check to CHECKS: the program fails while
 * any entry of the table lacks one. -DONLY_SET='"avx512"' compares that set alone, and requires it.
 */
#include <setjmp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#define SIGBUS SIGSEGV
#else
#include <sys/mman.h>
#endif

#include "loops.h"

#ifndef ONLY_SET
#define ONLY_SET ""
#endif

#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { MOST = KD_TILE, PICKS = 107, ROWS = 7, STRIDE = 8 * MOST + 8, GUARD = 256 };
enum { VECTORS = 25, QUADS = 5, BLOCKS = MOST / KD_BLOCK };

static float floats[MOST], others[MOST], dither[MOST], weights[PICKS];
static double doubles[MOST];
static int8_t signs[MOST];
static int16_t words[MOST];
static uint64_t open_rows[BLOCKS];
static int64_t picked[PICKS];
static char *tables[KD_INT4 + 1]; /* ROWS rows of each kind, STRIDE bytes apart */

static int draw(int limit) { return rand() % (2 * limit + 1) - limit; }

static void store(char *row, kd_kind kind, int i) {
    int64_t whole = kind == KD_INT8 || kind == KD_INT4 ? draw(127) : draw(100);
    float narrow = (float)whole;
    double wide = (double)whole;
    uint32_t bits;
    memcpy(&bits, &narrow, sizeof bits);
    if (kind == KD_FLOAT16 && whole)
        whole = (bits >> 16 & 0x8000) | ((bits >> 13 & 0x3ffff) - (112 << 10));
    if (kind == KD_BFLOAT16) whole = bits >> 16;
    if (kind == KD_FLOAT32) whole = bits;
    if (kind == KD_FLOAT64) memcpy(&whole, &wide, sizeof whole);
    if (kind == KD_UINT32 || kind == KD_UINT64) whole = llabs(whole);
    size_t size = (kd_bits(kind) + 7) / 8;
    memcpy(row + i * size, &whole, size);
}

static void make_inputs(void) {
    for (int i = 0; i < MOST; i++) {
        doubles[i] = floats[i] = draw(7);
        others[i] = draw(7), words[i] = draw(7);
        dither[i] = rand() % 16 / 16.0f;
        signs[i] = rand() % 2 ? 1 : -1;
    }
    for (int p = 0; p < PICKS; p++) {
        picked[p] = p ? rand() % ROWS : ROWS - 1;
        weights[p] = p < 32 ? KD_MAX_WEIGHT : draw(27); /* within KD_MAX_LOAD, but only just */
    }
    for (int i = 0; i < MOST; i++) { /* blocks with all rows open, some, and none */
        int block = i / KD_BLOCK, is_open = block % 3 == 0 || (block % 9 != 2 && rand() % 2);
        open_rows[block] |= (uint64_t)is_open << i % KD_BLOCK;
    }
    for (int kind = 0; kind <= KD_INT4; kind++) {
        tables[kind] = calloc(ROWS, STRIDE);
        for (int r = 0; r < ROWS; r++)
            for (int i = 0; i < MOST; i++) store(tables[kind] + r * STRIDE, kind, i);
    }
}

static int fences_used; /* by the current check */

/* Room for so many bytes, and not for one more. */
static void *fenced_room(size_t bytes) {
    enum { ROOM = 1 << 20, FENCE = 1 << 16 };
    static char *rooms[64];
    char **room = rooms + fences_used++;
    if (!*room) {
#ifdef _WIN32
        *room = VirtualAlloc(NULL, ROOM + FENCE, MEM_RESERVE, PAGE_NOACCESS);
        if (!*room || !VirtualAlloc(*room, ROOM, MEM_COMMIT, PAGE_READWRITE)) abort();
#else
        *room = mmap(NULL, ROOM + FENCE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
        if (*room == MAP_FAILED || mprotect(*room + ROOM, FENCE, PROT_NONE)) abort();
#endif
    }
    return *room + ROOM - bytes;
}

static void *fenced(const void *data, size_t bytes) {
    return memcpy(fenced_room(bytes), data, bytes);
}

#define FIRST(count, array) fenced(array, (count) * sizeof *(array))

static int64_t bytes_of(kd_kind kind, int64_t n) { return (n * kd_bits(kind) + 7) / 8; }

/* ROWS rows of so many bytes, with nothing between them. */
static char *table(kd_kind kind, int64_t bytes) {
    char *start = fenced_room(ROWS * bytes);
    for (int r = 0; r < ROWS; r++) memcpy(start + r * bytes, tables[kind] + r * STRIDE, bytes);
    return start;
}

static const char *const *rows(kd_kind kind, int64_t count, int64_t bytes) {
    const char *starts[ROWS];
    for (int r = 0; r < count; r++) starts[r] = fenced(tables[kind] + r * STRIDE, bytes);
    return FIRST(count, starts);
}

static kd_picks *picks(int variant) {
    static const int counts[] = {0, 1, 7, 8, 9, PICKS};
    static kd_picks chosen;
    const int count = counts[variant];
    chosen = (kd_picks){FIRST(count, picked), FIRST(count, weights), count,
                        variant % 2 ? NULL : &chosen};
    return &chosen;
}

static int64_t power_of_two(int64_t n) { return n & (n - 1) ? power_of_two(n & (n - 1)) : n; }

static const char *complaint; /* from a check that judges for itself */

#define CHECK(name) static void name(const kd_loops *loops, void *out, int64_t n, int variant)

CHECK(fwht_f32) {
    n = power_of_two(n);
    loops->fwht_f32(out, FIRST(n, floats), variant ? FIRST(n, signs) : NULL, n);
}
CHECK(fwht_f64) {
    n = power_of_two(n);
    loops->fwht_f64(out, FIRST(n, doubles), variant ? FIRST(n, signs) : NULL, n);
}
CHECK(add_bits) {
    enum { MANY = 600 }; /* too many for an 8-bit count */
    static int64_t chosen[MANY];
    static float votes[MANY];
    for (int p = 0; p < MANY; p++) {
        chosen[p] = variant == 7 ? 0 : picked[p % PICKS];
        votes[p] = variant == 7 ? 1 : signs[p];
    }
    const int64_t count = variant < 6 ? picks(variant)->count : MANY, bytes = (n + 7) / 8;
    kd_picks all = {FIRST(count, chosen), FIRST(count, votes), count, NULL};
    loops->add_bits(memcpy(out, floats, 4 * n), table(KD_INT8, bytes), bytes, &all, n);
}
CHECK(sum_int4) {
    const int64_t bytes = bytes_of(KD_INT4, n);
    loops->sum_int4(out, table(KD_INT4, bytes), bytes, picks(variant), n);
}
/* Of every three filters, one has no rows, and one has too little room. The bits of `variant`
 * choose magnitudes, copies of the rows, and the largest possible sums. */
CHECK(filter) {
    enum { FILTERS = 9, ROOM = 300 };
    const int64_t bytes = bytes_of(KD_INT4, n);
    const kd_columns columns = {table(KD_INT4, bytes), fenced(tables[KD_INT8], bytes), bytes, n, 77,
                                variant & 2 ? ROWS : 0, fenced_room(ROWS * KD_STRIP)};
    kd_filter *filters = fenced_room(FILTERS * sizeof *filters);
    for (int f = 0; f < FILTERS; f++) {
        const int row_count = f % 3 == 2 ? 0 : f % 2 ? 8 : 16, far = variant & 4 ? 7 : f % 2;
        filters[f] = (kd_filter){.passed = (int64_t *)out + FILTERS + f * ROOM, .count = f,
                                 .most = f % 3 ? f + 2 : ROOM - 1, .magnitude = variant & 1,
                                 .row_count = row_count};
        for (int r = 0; r < row_count; r++)
            filters[f].rows[r] = variant & 4 ? (f + r % 2) % ROWS : picked[f + r];
        for (int level = 0; level < 16; level++) {
            filters[f].limits[0][level] = (8 + far) * row_count + 12 - level;
            filters[f].limits[1][level] = 255 - (7 - far) * row_count - level / 2;
        }
    }
    loops->filter(filters, FILTERS, &columns);
    for (int f = 0; f < FILTERS; f++) ((int64_t *)out)[f] = filters[f].count;
    if (n >= MOST - 1 && (filters[0].count < 3 || filters[1].count != 4))
        complaint = "lists too few";
}
CHECK(add_words) { loops->add_words(memcpy(out, floats, 4 * n), FIRST(n, words), n); }
CHECK(sum_int8) {
    loops->sum_int8(memcpy(out, floats, 4 * n), table(KD_INT8, n), n, picks(variant), n);
}
CHECK(sum_float) {
    const kd_kind kind = variant ? KD_FLOAT64 : KD_FLOAT32;
    const int64_t bytes = bytes_of(kind, n);
    loops->sum_float(out, kind, table(kind, bytes), bytes, picks(5), n, 0.5);
}

/* First whole numbers. Then fractions, whose sums round: every shape of call must still give each
 * product the bits that it has alone. Last, integers of every size, read by a unit vector. */
#define CHECK_DOT(name, real, source, kind_of_variant)                                        \
    CHECK(name) {                                                                             \
        enum { TALL = 71 }; /* more than one panel of rows */                                 \
        static const int heights[] = {1, 2, 3, 4, 5, 6, 7, 9, TALL};                          \
        const kd_kind kind = kind_of_variant;                                                 \
        const char *const *all = rows(kind, ROWS, bytes_of(kind, n));                         \
        const char **tall = fenced_room(TALL * sizeof *tall);                                 \
        double alone[VECTORS][ROWS];                                                          \
        real *xs[VECTORS];                                                                    \
        for (int r = 0; r < TALL; r++) tall[r] = all[r % ROWS];                               \
        for (int v = 0; v < VECTORS; v++) {                                                   \
            xs[v] = fenced_room(n * sizeof(real));                                            \
            for (int64_t i = 0; i < n; i++) xs[v][i] = source[(i + v) % MOST];                \
        }                                                                                     \
        const real *const *vectors = FIRST(VECTORS, xs);                                      \
        const int64_t count = 1 + n % ROWS, width = 1 + n / 2 % VECTORS;                      \
        loops->name(out, 9, kind, all + ROWS - count, count, vectors + VECTORS - width, width, n); \
        for (int v = 0; v < VECTORS && n < 2000; v++) {                                       \
            for (int64_t i = 0; i < n; i++) xs[v][i] /= 3 + i % 11;                           \
            for (int r = 0; r < ROWS; r++)                                                    \
                loops->name(&alone[v][r], 1, kind, all + r, 1, vectors + v, 1, n);            \
        }                                                                                     \
        double *const end = fenced_room(0);                                                   \
        for (size_t h = 0; h < COUNT(heights) && n < 2000; h++)                               \
            for (int wide = 1; wide <= VECTORS; wide += wide < 2 || heights[h] == 5 ? 1 : 23) { \
                const int height = heights[h], first = TALL - height;                         \
                double *together = memset(end - wide * height, 255, 8 * wide * height);       \
                loops->name(together, height, kind, tall + first, height, vectors, wide, n);  \
                for (int i = 0; i < wide * height; i++)                                       \
                    if (together[i] != alone[i / height][(first + i % height) % ROWS])        \
                        complaint = "depends on the shape of the call";                       \
            }                                                                                 \
        if (kind < KD_INT8 || n > 65) return;                                                 \
        for (int r = 0; r < ROWS; r++)                                                        \
            memcpy((char *)all[r], tables[KD_INT8] + r * STRIDE, bytes_of(kind, n));          \
        for (int64_t one = 0; one < n; one++) {                                               \
            for (int64_t i = 0; i < n; i++) xs[0][i] = i == one;                              \
            loops->name((double *)out + 100 + one * ROWS, 0, kind, all, ROWS, vectors, 1, n); \
        }                                                                                     \
    }
CHECK_DOT(dot_f32, float, floats, variant == KD_FLOAT64 ? KD_UINT8 : (kd_kind)variant)
CHECK_DOT(dot_f64, double, doubles, variant)

/* The bits of `variant` choose a low-rank sum, a bias and quads, and n chooses words, a sum or
 * both. The first quad has the largest weights, at which a pair of products just fits 16 bits. */
static kd_terms terms(int64_t n, int variant, int part) {
    static const kd_quad quads[QUADS + 1] = {
        {{64, 64, -64, -64}, {1, 1}}, {{-3, 7, 0, 1}, {300, 2}}, {{1, -1, 2, 0}, {1, 999}},
        {{0, 0, 0, 0}, {0, 0}},       {{-64, 9, 33, 5}, {2, 3}}, {{5, -6, 7, -8}, {9, 10}},
    };
    const int64_t quad_count = variant & 4 ? 1 + n % QUADS : 0;
    uint8_t *codes = (uint8_t *)table(KD_INT8, 4 * n) + (ROWS - quad_count) * 4 * n;
    if (quad_count) memset(codes, 255, 4);
    return (kd_terms){
        .words = {n % 3 ? FIRST(n, words) : NULL, n % 2 ? FIRST(n, words) : NULL},
        .sum = n % 3 == 1 ? NULL : FIRST(n, part ? others : floats),
        .low = variant & 1 ? FIRST(n, others) : NULL,
        .radius = FIRST(n, dither), .bias = variant & 2 ? FIRST(n, floats) : NULL,
        .codes = codes, .quads = fenced(quads + part, quad_count * sizeof *quads),
        .code_stride = 4 * n, .quad_count = quad_count, .radius_unit = 2, .gain = 4,
        .quad_gain = 0.25f, .bias_gain = 8, .shift = 1, .offset = -3, .margin = 2, .slack = 1,
        .per_unit = 2,
    };
}

static int64_t first_row(int64_t n) { return n > 200 && n % 2 ? 2 * KD_BLOCK : 0; }

CHECK(estimate) {
    kd_terms t = terms(n, variant, 0);
    if (variant & 8) t.sum = memcpy(out, floats, 4 * n);
    loops->estimate(out, &t, first_row(n), n);
}

/* Two parts or thresholds bring rounding, whose last bits depend on fused multiply-adds. So bounds
 * are held against their definition: never lower, and higher only by the cut of a gap. */
CHECK(bound) {
    static float estimates[2][MOST];
    const int form = variant / 16 % 3, part_count = 1 + (form == 2), magnitude = form > 0;
    const int64_t blocks = (n + KD_BLOCK - 1) / KD_BLOCK;
    const kd_terms parts[2] = {terms(n, variant, 0), terms(n, variant, 1)};
    const double *eps = variant & 8 ? FIRST(n, doubles) : NULL;
    const int exact = part_count == 1 && !eps;
    const kd_bounds bounds = {exact ? out : fenced_room(4 * blocks),
                              exact ? (uint32_t *)out + BLOCKS + 8 : fenced_room(128 * blocks),
                              FIRST(blocks, open_rows), variant >= 48 ? 40 : -INFINITY};
    loops->bound(&bounds, parts, part_count, magnitude, eps, first_row(n), n);
    for (int p = 0; p < 2; p++) loops->estimate(estimates[p], parts + p, 0, n);
    for (int64_t i = first_row(n); i < n; i++) {
        if (!(open_rows[i / KD_BLOCK] >> i % KD_BLOCK & 1)) continue;
        const double margin = 4 * dither[i] + 1, real = estimates[0][i];
        double wanted = (magnitude ? fabs(real) : real) + margin;
        if (part_count == 2) wanted = hypot(wanted, fabs(estimates[1][i]) + margin);
        wanted -= eps ? 2 * eps[i] : 0;
        if (bounds.peaks[i / KD_BLOCK] == KD_CLOSED && wanted < bounds.floor + 1e-3) continue;
        const uint32_t bits = bounds.gaps[i / KD_BLOCK * 32 + i % 32] >> i / 32 % 2 * 16 << 16;
        float gap;
        memcpy(&gap, &bits, sizeof gap);
        const double peak = bounds.peaks[i / KD_BLOCK], excess = peak - gap - wanted;
        const double rounding = 1e-6 * (fabs(peak) + fabs(wanted) + 30);
        if (peak < bounds.floor) complaint = "keeps a block that is under the floor";
        if (!(-rounding <= excess && excess <= gap / 128 + rounding)) complaint = "is wrong";
    }
}
CHECK(reach) {
    static const float cuts[] = {-1e36f, -2, 0, 3, 6.5f, 1e36f};
    float *peaks = FIRST(BLOCKS, floats);
    uint32_t *gaps = fenced_room(128 * BLOCKS);
    for (int i = 0; i < 32 * BLOCKS; i++) {
        const float pair[2] = {fabsf(others[(i + n) % MOST]), fabsf(floats[(i + n) % MOST]) / 2};
        uint32_t bits[2];
        memcpy(bits, pair, sizeof bits);
        gaps[i] = bits[0] >> 16 | bits[1];
    }
    const kd_bounds bounds = {peaks, gaps, FIRST(BLOCKS, open_rows), -INFINITY};
    int64_t *found = out;
    *found = loops->reach(variant % 2 ? found + 1 : NULL, &bounds, n % 2 * 64, cuts[variant / 2]);
}
CHECK(screen) {
    static const int ranks[] = {0, 1, 3, 8, 17, 40};
    static const float steps[] = {1, 0, 0.25f};
    const int64_t code_words = (n + 1) / 2, rank = ranks[variant], count = n % (ROWS + 1);
    const int64_t row_words = (code_words + rank + 2 + 31) / 32 * 32;
    int16_t *codes = memset(fenced_room(8 * row_words), 0, 8 * row_words);
    float *low = memset(fenced_room(4 * row_words), 0, 4 * row_words);
    for (int64_t k = 0; k < 4 * code_words; k++)
        codes[k / code_words * row_words + k % code_words] =
            floats[k % MOST] * (n < 600 ? 4571 : 100);
    memcpy(low + code_words, others, 4 * rank);
    const kd_screen screen = {codes, low, code_words, rank, row_words, -5, 0.5f, 2, 3};
    const char *const *all = rows(KD_INT8, count, 2 * row_words);
    for (int64_t r = 0; r < count; r++)
        memcpy((char *)all[r] + 2 * row_words - 4, steps + r % 3, 4);
    loops->screen(out, all, count, &screen);
}
CHECK(collect) {
    *(int32_t *)out = loops->collect((int32_t *)out + 1, FIRST(n, floats), n, 5, variant);
}
CHECK(collect_outside) {
    double *values = FIRST(n, doubles), *bias = variant & 1 ? fenced_room(8 * n) : NULL;
    for (int64_t i = 0; i < n && bias; i++) bias[i] = others[i];
    values[n / 2] = NAN, values[n / 3] = -INFINITY;
    *(int32_t *)out = loops->collect_outside((int32_t *)out + 1, values, 2, bias, n,
                                             variant & 2 ? -INFINITY : -12, 10);
}
CHECK(count) { *(int64_t *)out = loops->count(FIRST(n, floats), n, 5); }
CHECK(add_row) {
    loops->add_row(out, variant, fenced(tables[variant], bytes_of(variant, n)), n, -2);
}
CHECK(measure) {
    const kd_kind kind = variant / 2;
    loops->measure(out, kind, fenced(tables[kind], bytes_of(kind, n)), FIRST(n, doubles), n, 4,
                   variant % 2);
}
CHECK(subtract_four) {
    loops->subtract_four(out, FIRST(n / 4 * 4, floats), n / 4, FIRST(4, doubles));
}
CHECK(peak_f32) { *(float *)out = loops->peak_f32(FIRST(n, floats), n); }
CHECK(peak_f64) { *(double *)out = loops->peak_f64(FIRST(n, doubles), n); }
CHECK(scale_f32) { loops->scale_f32(out, FIRST(n, floats), n, 4); }
CHECK(narrow) { loops->narrow(out, FIRST(n, doubles), n, 4); }
CHECK(subtract_signed) {
    loops->subtract_signed(out, FIRST(n, others), FIRST(n, floats), FIRST(n, signs), n, 4);
}
CHECK(quantise) {
    loops->quantise(out, FIRST(n, floats), FIRST(n, dither), n, variant ? 16 : 1, 4 << variant, 8);
}
CHECK(pack_signs) { loops->pack_signs(out, FIRST(n, floats), n, 31 * variant); }
CHECK(pack_mask) { /* the plain loop is the same code, so it is held against its definition too */
    const int64_t count = n % (BLOCKS + 1);
    uint8_t *mask = fenced(tables[KD_INT8], 64 * count);
    uint64_t *packed = out;
    for (int64_t i = 0; i < 64 * count; i++) mask[i] = signs[i] > 0 ? 0 : variant ? mask[i] : 1;
    loops->pack_mask(packed, FIRST(count, open_rows), mask, count);
    for (int64_t i = 0; i < 64 * count; i++) {
        const uint64_t bit = packed[i / 64] >> i % 64 & 1;
        if (bit != (mask[i] && open_rows[i / 64] >> i % 64 & 1)) complaint = "is wrong";
    }
}
CHECK(copy_set) {
    const int64_t count = n % (BLOCKS + 1);
    int64_t left = loops->copy_set(out, FIRST(count, open_rows), count);
    for (int64_t i = 0; i < 64 * count; i++) left -= open_rows[i / 64] >> i % 64 & 1;
    if (left || memcmp(out, open_rows, 8 * count)) complaint = "is wrong";
}
CHECK(fold) {
    n = n < KD_FOLDED ? KD_FOLDED : n;
    loops->fold(out, FIRST(n, doubles), n, 77);
}

#define ENTRY(name, variants) {#name, offsetof(kd_loops, name), name, variants}
static const struct {
    const char *name;
    size_t offset; /* of its loop in the table */
    void (*run)(const kd_loops *, void *, int64_t, int);
    int variants;
} CHECKS[] = {
    ENTRY(fwht_f32, 2), ENTRY(fwht_f64, 2), ENTRY(sum_int4, 6), ENTRY(sum_int8, 6),
    ENTRY(sum_float, 2), ENTRY(dot_f32, 5), ENTRY(dot_f64, KD_INT4), ENTRY(estimate, 16),
    ENTRY(collect, 2), ENTRY(count, 1), ENTRY(add_row, KD_INT4), ENTRY(peak_f32, 1),
    ENTRY(peak_f64, 1), ENTRY(scale_f32, 1), ENTRY(narrow, 1), ENTRY(subtract_signed, 1),
    ENTRY(quantise, 2), ENTRY(fold, 1), ENTRY(add_bits, 8), ENTRY(pack_signs, 2),
    ENTRY(bound, 96), ENTRY(reach, 12), ENTRY(screen, 6), ENTRY(pack_mask, 2), ENTRY(add_words, 1),
    ENTRY(subtract_four, 1), ENTRY(collect_outside, 4), ENTRY(copy_set, 1),
    ENTRY(measure, 2 * KD_INT4), ENTRY(filter, 8),
};

static double found[MOST + GUARD], expected[MOST + GUARD];
static char running[100];

static void report_fault(int number) {
    static const char words[] = ": went past the end of an array\n";
    _exit(write(1, running, strlen(running)) + write(1, words, sizeof words - 1) ? 2 : 3);
}

static void run(const kd_loops *loops, size_t check, void *out, int length, int variant) {
    snprintf(running, sizeof running, "%s: %s at length %d, variant %d", loops->name,
             CHECKS[check].name, length, variant);
    fences_used = 0;
    CHECKS[check].run(loops, out, length, variant);
}

static int differences(const kd_loops *loops, const kd_loops *plain) {
    static const int lengths[] = {
        1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257,
        511, 512, 513, 1025, 2049, 4097, MOST - 1, MOST,
    };
    int failures = 0;
    for (size_t c = 0; c < COUNT(CHECKS); c++)
        for (int variant = 0; variant < CHECKS[c].variants; variant++)
            for (size_t l = 0; l < COUNT(lengths); l++) {
                memset(found, 0, sizeof found);
                memset(expected, 0, sizeof expected);
                complaint = NULL;
                run(plain, c, expected, lengths[l], variant);
                if (!complaint) run(loops, c, found, lengths[l], variant);
                if (!complaint && memcmp(found, expected, sizeof found) == 0) continue;
                printf("%s: %s\n", running, complaint ? complaint : "differs from plain");
                failures++;
            }
    return failures;
}

static jmp_buf called;

static void note_call(void) { longjmp(called, 1); }

/* Does the check of this entry of the table exist, and call it? */
static int is_checked(const kd_loops *plain, size_t offset) {
    void (*const stand_in)(void) = note_call;
    kd_loops watched = *plain;
    memcpy((char *)&watched + offset, &stand_in, sizeof stand_in);
    if (setjmp(called)) return 1;
    for (size_t c = 0; c < COUNT(CHECKS); c++)
        if (CHECKS[c].offset == offset) run(&watched, c, found, 64, 0);
    return 0;
}

static int unchecked_loops(const kd_loops *plain) {
    int count = 0;
    for (size_t entry = 1; entry < sizeof *plain / sizeof(void *); entry++) { /* after the name */
        if (is_checked(plain, entry * sizeof(void *))) continue;
        printf("loop number %zu of kd_loops has no check that calls it\n", entry);
        count++;
    }
    return count;
}

int main(void) {
    const kd_loops *sets[4];
    const int set_count = kd_available_loops(sets);
    const kd_loops *plain = sets[set_count - 1];
    int compared = 0, failed = 0;
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGSEGV, report_fault);
    signal(SIGBUS, report_fault);
    make_inputs();
    if (unchecked_loops(plain)) return 1;
    for (int s = 0; s < set_count - 1; s++) {
        if (*ONLY_SET && strcmp(sets[s]->name, ONLY_SET)) continue;
        compared++;
        if (differences(sets[s], plain)) failed = 1;
        else printf("%s: all %zu loops agree with plain\n", sets[s]->name, COUNT(CHECKS));
    }
    if (!compared)
        printf("this processor cannot run the %s loops\n", *ONLY_SET ? ONLY_SET : "vector");
    return failed || !compared;
}
