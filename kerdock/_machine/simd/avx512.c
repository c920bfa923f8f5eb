#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma,f16c,avx512f,avx512bw,avx512dq,avx512vl")))
#define VECTOR_BYTES 64
#define REGISTER "v"
#define MAX_RADIX 16
#define DOT_VECTORS 6
#include "vector_types.h"

INLINE f32v load_f32(kd_kind kind, const void *at) {
    switch (kind) {
        case KD_FLOAT16: return _mm512_cvtph_ps(_mm256_loadu_si256(at));
        case KD_BFLOAT16:
            return (f32v)_mm512_slli_epi32(_mm512_cvtepu16_epi32(_mm256_loadu_si256(at)), 16);
        case KD_FLOAT32: return *(const f32v *)at;
        case KD_INT8: return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(_mm_loadu_si128(at)));
        case KD_UINT8: return _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32(_mm_loadu_si128(at)));
        default: return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256(at)));
    }
}

INLINE f64v load_f64(kd_kind kind, const void *at) {
    switch (kind) {
        case KD_FLOAT16: return _mm512_cvtps_pd(_mm256_cvtph_ps(_mm_loadu_si128(at)));
        case KD_BFLOAT16:
            return _mm512_cvtps_pd(
                (__m256)_mm256_slli_epi32(_mm256_cvtepu16_epi32(_mm_loadu_si128(at)), 16));
        case KD_FLOAT32: return _mm512_cvtps_pd((__m256)_mm256_loadu_si256(at));
        case KD_FLOAT64: return *(const f64v *)at;
        case KD_INT8: return _mm512_cvtepi64_pd(_mm512_cvtepi8_epi64(_mm_loadl_epi64(at)));
        case KD_UINT8: return _mm512_cvtepi64_pd(_mm512_cvtepu8_epi64(_mm_loadl_epi64(at)));
        case KD_INT16: return _mm512_cvtepi64_pd(_mm512_cvtepi16_epi64(_mm_loadu_si128(at)));
        case KD_UINT16: return _mm512_cvtepi64_pd(_mm512_cvtepu16_epi64(_mm_loadu_si128(at)));
        case KD_INT32: return _mm512_cvtepi32_pd(_mm256_loadu_si256(at));
        case KD_UINT32: return _mm512_cvtepu32_pd(_mm256_loadu_si256(at));
        case KD_INT64: return _mm512_cvtepi64_pd(_mm512_loadu_si512(at));
        default: return _mm512_cvtepu64_pd(_mm512_loadu_si512(at));
    }
}

INLINE f32v add_pairs(f32v a, f32v b) {
    return _mm512_shuffle_ps(a, b, 0x88) + _mm512_shuffle_ps(a, b, 0xdd);
}

INLINE void add_lanes_f32(f64x4 *out, f32v a, f32v b, f32v c, f32v d) {
    const f32v quarters = add_pairs(add_pairs(a, b), add_pairs(c, d));
    const __m256 halves = _mm512_castps512_ps256(quarters) + _mm512_extractf32x8_ps(quarters, 1);
    *out = _mm256_cvtps_pd(_mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
}

INLINE void add_lanes_f64(f64x4 *out, f64v a, f64v b, f64v c, f64v d) {
    const f64v ab = _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
    const f64v cd = _mm512_unpacklo_pd(c, d) + _mm512_unpackhi_pd(c, d);
    const f64v halves =
        _mm512_permutex2var_pd(ab, _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13), cd) +
        _mm512_permutex2var_pd(ab, _mm512_setr_epi64(2, 3, 10, 11, 6, 7, 14, 15), cd);
    *out = _mm512_castpd512_pd256(halves) + _mm512_extractf64x4_pd(halves, 1);
}

INLINE f32v within_vector_f32(f32v v) {
    v = v * (f32v){1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1} +
        _mm512_permute_ps(v, 0xb1);
    v = v * (f32v){1, 1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1} +
        _mm512_permute_ps(v, 0x4e);
    v = v * (f32v){1, 1, 1, 1, -1, -1, -1, -1, 1, 1, 1, 1, -1, -1, -1, -1} +
        _mm512_shuffle_f32x4(v, v, 0xb1);
    return v * (f32v){1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1, -1, -1} +
           _mm512_shuffle_f32x4(v, v, 0x4e);
}

INLINE f64v within_vector_f64(f64v v) {
    v = v * (f64v){1, -1, 1, -1, 1, -1, 1, -1} + _mm512_permute_pd(v, 0x55);
    v = v * (f64v){1, 1, -1, -1, 1, 1, -1, -1} + _mm512_shuffle_f64x2(v, v, 0xb1);
    return v * (f64v){1, 1, 1, 1, -1, -1, -1, -1} + _mm512_shuffle_f64x2(v, v, 0x4e);
}

INLINE u8v interleave(u8v a, u8v b, int half) {
    return (u8v)(half ? _mm512_unpackhi_epi8((__m512i)a, (__m512i)b)
                      : _mm512_unpacklo_epi8((__m512i)a, (__m512i)b));
}

INLINE u16v interleave_words(u16v a, u16v b, int half) {
    return (u16v)(half ? _mm512_unpackhi_epi16((__m512i)a, (__m512i)b)
                       : _mm512_unpacklo_epi16((__m512i)a, (__m512i)b));
}

INLINE u16v alternate_lanes(u16v a, u16v b, int odd) {
    return (u16v)(odd ? _mm512_shuffle_i32x4((__m512i)a, (__m512i)b, 0xdd)
                      : _mm512_shuffle_i32x4((__m512i)a, (__m512i)b, 0x88));
}

INLINE void store_lanes(int16_t *at, const u16v v[4]) {
    UNROLL for (int j = 0; j < 4; j++)
        ((u16v *)at)[j] = alternate_lanes(alternate_lanes(v[0], v[1], j % 2),
                                          alternate_lanes(v[2], v[3], j % 2), j / 2);
}

INLINE u16v weigh_pairs(u8v pairs, u16v weights) {
    return (u16v)_mm512_maddubs_epi16((__m512i)pairs, (__m512i)weights);
}

INLINE u32v weigh_words(u16v words, u16v weights) {
    return (u32v)_mm512_madd_epi16((__m512i)words, (__m512i)weights);
}

INLINE u8v average(u8v a, u8v b) { return (u8v)_mm512_avg_epu8((__m512i)a, (__m512i)b); }

INLINE u8v look_up(const uint8_t list[16], u8v places) {
    const __m512i lists = _mm512_broadcast_i32x4(_mm_loadu_si128((const void *)list));
    return (u8v)_mm512_shuffle_epi8(lists, (__m512i)places);
}

INLINE uint64_t bytes_reaching(u8v a, u8v b) {
    return _mm512_cmpge_epu8_mask((__m512i)a, (__m512i)b);
}

INLINE f32v larger(f32v a, f32v b) { return _mm512_max_ps(a, b); }
INLINE f32v square_root(f32v v) { return _mm512_sqrt_ps(v); }
INLINE f32v largest_lane(f32v v) { return _mm512_set1_ps(_mm512_reduce_max_ps(v)); }

INLINE uint64_t not_below(f32v v, float cut) {
    return _mm512_cmp_ps_mask(v, _mm512_set1_ps(cut), _CMP_NLT_UQ);
}

INLINE uint64_t outside(f64v v, double low, double high) {
    return _mm512_cmp_pd_mask(v, _mm512_set1_pd(low), _CMP_NGT_UQ) |
           _mm512_cmp_pd_mask(v, _mm512_set1_pd(high), _CMP_NLT_UQ);
}

#include "vector_loops.h"

const kd_loops kd_avx512 = LOOP_TABLE("avx512");
#endif
