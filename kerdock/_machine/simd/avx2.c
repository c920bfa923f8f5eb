#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma,f16c")))
#define VECTOR_BYTES 32
#define REGISTER "x"
#define MAX_RADIX 8
#define DOT_VECTORS 3
#include "vector_types.h"

INLINE __m128i load_bytes(const void *at, int64_t count) {
    if (count == 4) return _mm_cvtsi32_si128(ENTRY_OF(int32_t, at, 0));
    return count == 8 ? _mm_loadl_epi64(at) : _mm_loadu_si128(at);
}

INLINE f32v load_f32(kd_kind kind, const void *at) {
    if (kind == KD_FLOAT32) return *(const f32v *)at;
    const __m128i raw = load_bytes(at, kd_bits(kind));
    switch (kind) {
        case KD_FLOAT16: return _mm256_cvtph_ps(raw);
        case KD_BFLOAT16: return (f32v)_mm256_slli_epi32(_mm256_cvtepu16_epi32(raw), 16);
        case KD_INT8: return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(raw));
        case KD_UINT8: return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(raw));
        default: return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(raw));
    }
}

/* AVX2 cannot convert 64-bit integers. Each half goes into the fraction of a power of two, which is
 * then taken away. Only the last addition rounds. */
INLINE f64v from_64_bits(__m256i raw, int is_signed) {
    const f64v lower = _mm256_set1_pd(0x1p52), upper = _mm256_set1_pd(0x1p84 + is_signed * 0x1p63);
    const f64v low = (f64v)_mm256_blend_epi32(raw, (__m256i)lower, 0xaa);
    const f64v high = (f64v)(_mm256_srli_epi64(raw, 32) ^ (__m256i)upper);
    return (high - (upper + lower)) + low;
}

INLINE f64v load_f64(kd_kind kind, const void *at) {
    if (kind == KD_FLOAT64) return *(const f64v *)at;
    if (kd_bits(kind) == 64) return from_64_bits(_mm256_loadu_si256(at), kind == KD_INT64);
    const __m128i raw = load_bytes(at, kd_bits(kind) / 2);
    switch (kind) {
        case KD_FLOAT16: return _mm256_cvtps_pd(_mm_cvtph_ps(raw));
        case KD_BFLOAT16: return _mm256_cvtps_pd((__m128)_mm_unpacklo_epi16((__m128i){0}, raw));
        case KD_FLOAT32: return _mm256_cvtps_pd((__m128)raw);
        case KD_INT8: return _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(raw));
        case KD_UINT8: return _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(raw));
        case KD_INT16: return _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(raw));
        case KD_UINT16: return _mm256_cvtepi32_pd(_mm_cvtepu16_epi32(raw));
        case KD_INT32: return _mm256_cvtepi32_pd(raw);
        default: return _mm256_cvtepi32_pd(raw ^ _mm_set1_epi32(INT32_MIN)) + 0x1p31;
    }
}

INLINE f32v add_pairs(f32v a, f32v b) {
    return _mm256_shuffle_ps(a, b, 0x88) + _mm256_shuffle_ps(a, b, 0xdd);
}

INLINE void add_lanes_f32(f64x4 *out, f32v a, f32v b, f32v c, f32v d) {
    const f32v halves = add_pairs(add_pairs(a, b), add_pairs(c, d));
    *out = _mm256_cvtps_pd(_mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
}

INLINE void add_lanes_f64(f64x4 *out, f64v a, f64v b, f64v c, f64v d) {
    const f64v ab = _mm256_unpacklo_pd(a, b) + _mm256_unpackhi_pd(a, b);
    const f64v cd = _mm256_unpacklo_pd(c, d) + _mm256_unpackhi_pd(c, d);
    *out = _mm256_blend_pd(ab, cd, 0xc) + _mm256_permute2f128_pd(ab, cd, 0x21);
}

INLINE f32v within_vector_f32(f32v v) {
    v = v * (f32v){1, -1, 1, -1, 1, -1, 1, -1} + _mm256_permute_ps(v, 0xb1);
    v = v * (f32v){1, 1, -1, -1, 1, 1, -1, -1} + _mm256_permute_ps(v, 0x4e);
    return v * (f32v){1, 1, 1, 1, -1, -1, -1, -1} + _mm256_permute2f128_ps(v, v, 1);
}

INLINE f64v within_vector_f64(f64v v) {
    v = v * (f64v){1, -1, 1, -1} + _mm256_permute_pd(v, 5);
    return v * (f64v){1, 1, -1, -1} + _mm256_permute2f128_pd(v, v, 1);
}

INLINE u8v interleave(u8v a, u8v b, int half) {
    return (u8v)(half ? _mm256_unpackhi_epi8((__m256i)a, (__m256i)b)
                      : _mm256_unpacklo_epi8((__m256i)a, (__m256i)b));
}

INLINE u16v interleave_words(u16v a, u16v b, int half) {
    return (u16v)(half ? _mm256_unpackhi_epi16((__m256i)a, (__m256i)b)
                       : _mm256_unpacklo_epi16((__m256i)a, (__m256i)b));
}

INLINE void store_lanes(int16_t *at, const u16v v[4]) {
    UNROLL for (int j = 0; j < 4; j++)
        _mm256_storeu2_m128i((void *)(at + 8 * j + 32), (void *)(at + 8 * j), (__m256i)v[j]);
}

INLINE u16v weigh_pairs(u8v pairs, u16v weights) {
    return (u16v)_mm256_maddubs_epi16((__m256i)pairs, (__m256i)weights);
}

INLINE u32v weigh_words(u16v words, u16v weights) {
    return (u32v)_mm256_madd_epi16((__m256i)words, (__m256i)weights);
}

INLINE u8v average(u8v a, u8v b) { return (u8v)_mm256_avg_epu8((__m256i)a, (__m256i)b); }

INLINE u8v look_up(const uint8_t list[16], u8v places) {
    const __m256i lists = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)list));
    return (u8v)_mm256_shuffle_epi8(lists, (__m256i)places);
}

INLINE uint64_t bytes_reaching(u8v a, u8v b) {
    return (uint32_t)_mm256_movemask_epi8((__m256i)(a >= b));
}

INLINE f32v larger(f32v a, f32v b) { return _mm256_max_ps(a, b); }
INLINE f32v square_root(f32v v) { return _mm256_sqrt_ps(v); }

INLINE f32v largest_lane(f32v v) {
    v = larger(v, _mm256_permute2f128_ps(v, v, 1));
    v = larger(v, _mm256_permute_ps(v, 0x4e));
    return larger(v, _mm256_permute_ps(v, 0xb1));
}

INLINE uint64_t not_below(f32v v, float cut) {
    return (uint64_t)_mm256_movemask_ps(_mm256_cmp_ps(v, _mm256_set1_ps(cut), _CMP_NLT_UQ));
}

INLINE uint64_t outside(f64v v, double low, double high) {
    return (uint64_t)_mm256_movemask_pd(
        _mm256_or_pd(_mm256_cmp_pd(v, _mm256_set1_pd(low), _CMP_NGT_UQ),
                     _mm256_cmp_pd(v, _mm256_set1_pd(high), _CMP_NLT_UQ)));
}

#include "vector_loops.h"

const kd_loops kd_avx2 = LOOP_TABLE("avx2");
#endif
