/* Compares each set of loops that this processor runs with the plain one.
 *
 * A check calls one loop and leaves its results in `out`. Inputs are small whole numbers and
 * factors are powers of two, so every order of addition gives the same bits. `out` is compared
 * beyond its length too, which catches stray writes. To cover a new loop, add a check to CHECKS.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "loops.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { MOST = KD_SPAN, PICKS = 107, ROWS = 7, STRIDE = 8 * MOST + 8, GUARD = 256 };

static float floats[MOST], others[MOST], dither[MOST], weights[PICKS];
static double doubles[MOST];
static int8_t signs[MOST];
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
        others[i] = draw(7);
        dither[i] = rand() % 16 / 16.0f;
        signs[i] = rand() % 2 ? 1 : -1;
    }
    for (int p = 0; p < PICKS; p++) {
        picked[p] = rand() % ROWS;
        weights[p] = p < 88 ? KD_MAX_WEIGHT : draw(KD_MAX_WEIGHT); /* too much for a 16-bit sum */
    }
    for (int kind = 0; kind <= KD_INT4; kind++) {
        tables[kind] = calloc(ROWS, STRIDE);
        for (int r = 0; r < ROWS; r++)
            for (int i = 0; i < MOST; i++) store(tables[kind] + r * STRIDE, kind, i);
    }
}

#define CHECK(name) static void name(const kd_loops *loops, void *out, int64_t n, int variant)

static int64_t power_of_two(int64_t n) { return n & (n - 1) ? power_of_two(n & (n - 1)) : n; }

static kd_picks *picks(int variant) {
    static const int counts[] = {0, 1, 7, 8, 9, PICKS};
    static kd_picks chosen = {picked, weights, 0};
    chosen.count = counts[variant];
    return &chosen;
}

static const char *const *rows(kd_kind kind) {
    static const char *starts[ROWS];
    for (int r = 0; r < ROWS; r++) starts[r] = tables[kind] + r * STRIDE;
    return starts;
}

CHECK(fwht_f32) { loops->fwht_f32(out, floats, variant ? signs : NULL, power_of_two(n)); }
CHECK(fwht_f64) { loops->fwht_f64(out, doubles, variant ? signs : NULL, power_of_two(n)); }
CHECK(sum_bits) {
    enum { MANY = 600 }; /* too many for an 8-bit count */
    static int64_t chosen[MANY];
    static float votes[MANY];
    for (int p = 0; p < MANY; p++) {
        chosen[p] = variant == 7 ? 0 : picked[p % PICKS];
        votes[p] = variant == 7 ? 1 : signs[p];
    }
    kd_picks all = {chosen, votes, variant < 6 ? picks(variant)->count : MANY};
    loops->sum_bits(out, tables[KD_INT8], STRIDE, &all, n);
}
CHECK(sum_int4) { loops->sum_int4(out, tables[KD_INT4], STRIDE, picks(variant), n); }
CHECK(sum_int8) { loops->sum_int8(out, tables[KD_INT8], STRIDE, picks(variant), n); }
CHECK(sum_float) {
    kd_kind kind = variant ? KD_FLOAT64 : KD_FLOAT32;
    loops->sum_float(out, kind, tables[kind], STRIDE, picks(5), n, 0.5);
}
CHECK(dot_f32) {
    kd_kind kind = variant == KD_FLOAT64 ? KD_INT8 : variant;
    loops->dot_f32(out, kind, rows(kind), 1 + n % ROWS, floats, n);
}
CHECK(dot_f64) { loops->dot_f64(out, variant, rows(variant), 1 + n % ROWS, doubles, n); }
CHECK(scan) {
    kd_scan terms = {.sum = floats, .low = variant & 1 ? others : NULL, .radius = dither,
                     .bias = variant & 2 ? doubles : NULL, .eps = variant & 4 ? doubles : NULL,
                     .radius_unit = 2, .gain = 4, .shift = 1, .offset = -3, .margin = 2,
                     .slack = 1, .per_unit = 2, .magnitude = variant >> 3};
    float *score = out;
    loops->scan(score, &terms, n);
    /* Scores include allowances for rounding, whose last bits depend on fused multiply-adds. */
    for (int64_t i = 0; i < n; i++) score[i] = (int)(16 * score[i] + 65536.5f);
}
CHECK(collect) { *(int32_t *)out = loops->collect((int32_t *)out + 1, floats, n, 5, variant); }
CHECK(count) { *(int64_t *)out = loops->count(floats, n, 5); }
CHECK(add_row) { loops->add_row(out, variant, tables[variant], n, -2); }
CHECK(peak_f32) { *(float *)out = loops->peak_f32(floats, n); }
CHECK(peak_f64) { *(double *)out = loops->peak_f64(doubles, n); }
CHECK(scale_f32) { loops->scale_f32(out, floats, n, 4); }
CHECK(narrow) { loops->narrow(out, doubles, n, 4); }
CHECK(subtract_signed) { loops->subtract_signed(out, others, floats, signs, n, 4); }
CHECK(quantise) { loops->quantise(out, floats, dither, n, variant ? 16 : 1, 4 << variant, 8); }
CHECK(pack_signs) { loops->pack_signs(out, floats, n, 31 * variant); }
CHECK(fold) { loops->fold(out, (const char *)doubles, n < KD_FOLDED ? KD_FOLDED : n, 77); }

#define ENTRY(name, variants) {#name, name, variants}
static const struct {
    const char *name;
    void (*run)(const kd_loops *, void *, int64_t, int);
    int variants;
} CHECKS[] = {
    ENTRY(fwht_f32, 2), ENTRY(fwht_f64, 2), ENTRY(sum_int4, 6), ENTRY(sum_int8, 6),
    ENTRY(sum_float, 2), ENTRY(dot_f32, 4), ENTRY(dot_f64, KD_INT4), ENTRY(scan, 16),
    ENTRY(collect, 2), ENTRY(count, 1), ENTRY(add_row, KD_INT4), ENTRY(peak_f32, 1),
    ENTRY(peak_f64, 1), ENTRY(scale_f32, 1), ENTRY(narrow, 1), ENTRY(subtract_signed, 1),
    ENTRY(quantise, 2), ENTRY(fold, 1), ENTRY(sum_bits, 8), ENTRY(pack_signs, 2),
};
_Static_assert(sizeof(kd_loops) == (1 + COUNT(CHECKS)) * sizeof(void *), "a loop has no check");

static int differences(const kd_loops *loops, const kd_loops *plain) {
    static const int lengths[] = {
        1, 2, 3, 4, 5, 8, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 129, 257, 511, 513, 1025, 2049,
        4097, MOST - 1, MOST,
    };
    static double found[MOST + GUARD], expected[MOST + GUARD];
    int failures = 0;
    for (size_t c = 0; c < COUNT(CHECKS); c++)
        for (int variant = 0; variant < CHECKS[c].variants; variant++)
            for (size_t l = 0; l < COUNT(lengths); l++) {
                memset(found, 0, sizeof found);
                memset(expected, 0, sizeof expected);
                CHECKS[c].run(loops, found, lengths[l], variant);
                CHECKS[c].run(plain, expected, lengths[l], variant);
                if (memcmp(found, expected, sizeof found) == 0) continue;
                printf("%s: %s differs at length %d, variant %d\n", loops->name, CHECKS[c].name,
                       lengths[l], variant);
                failures++;
            }
    return failures;
}

int main(void) {
    const kd_loops *sets[4];
    int set_count = kd_available_loops(sets), failed = set_count < 2;
    if (failed) puts("this processor runs only the plain loops, so there is nothing to compare");
    make_inputs();
    for (int s = 0; s < set_count - 1; s++) {
        if (differences(sets[s], sets[set_count - 1])) failed = 1;
        else printf("%s: all %zu loops agree with plain\n", sets[s]->name, COUNT(CHECKS));
    }
    return failed;
}
