#if defined(__aarch64__)
#include <arm_neon.h>

#define TARGET
#define VECTOR_BYTES 16
#define REGISTER "w"
#define MAX_RADIX 16
#define DOT_VECTORS 3
#include "vector_types.h"

INLINE uint8x8_t load_bytes(const void *at, int64_t count) {
    if (count == 2) return (uint8x8_t)vdup_n_u16(ENTRY_OF(uint16_t, at, 0));
    return count == 4 ? (uint8x8_t)vdup_n_u32(ENTRY_OF(uint32_t, at, 0)) : vld1_u8(at);
}

/* The first four numbers, for the kinds of 8 and 16 bits, which float32 holds exactly. */
INLINE float32x4_t widened(kd_kind kind, uint8x8_t raw) {
    switch (kind) {
        case KD_FLOAT16: return vcvt_f32_f16((float16x4_t)raw);
        case KD_BFLOAT16: return (float32x4_t)vshll_n_u16((uint16x4_t)raw, 16);
        case KD_INT8: return vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8((int8x8_t)raw))));
        case KD_UINT8: return vcvtq_f32_u32(vmovl_u16(vget_low_u16(vmovl_u8(raw))));
        case KD_INT16: return vcvtq_f32_s32(vmovl_s16((int16x4_t)raw));
        default: return vcvtq_f32_u32(vmovl_u16((uint16x4_t)raw));
    }
}

INLINE f32v load_f32(kd_kind kind, const void *at) {
    if (kind == KD_FLOAT32) return *(const f32v *)at;
    return (f32v)widened(kind, load_bytes(at, kd_bits(kind) / 2));
}

INLINE f64v load_f64(kd_kind kind, const void *at) {
    switch (kind) {
        case KD_FLOAT32: return (f64v)vcvt_f64_f32((float32x2_t)vld1_u8(at));
        case KD_FLOAT64: return *(const f64v *)at;
        case KD_INT32: return (f64v)vcvtq_f64_s64(vmovl_s32((int32x2_t)vld1_u8(at)));
        case KD_UINT32: return (f64v)vcvtq_f64_u64(vmovl_u32((uint32x2_t)vld1_u8(at)));
        case KD_INT64: return (f64v)vcvtq_f64_s64((int64x2_t)vld1q_u8(at));
        case KD_UINT64: return (f64v)vcvtq_f64_u64((uint64x2_t)vld1q_u8(at));
        default: break;
    }
    return (f64v)vcvt_f64_f32(vget_low_f32(widened(kind, load_bytes(at, kd_bits(kind) / 4))));
}

INLINE void add_lanes_f32(f64x4 *out, f32v a, f32v b, f32v c, f32v d) {
    const float32x4_t sums = vpaddq_f32(vpaddq_f32((float32x4_t)a, (float32x4_t)b),
                                        vpaddq_f32((float32x4_t)c, (float32x4_t)d));
    *out = __builtin_convertvector((f32v)sums, f64x4);
}

INLINE void add_lanes_f64(f64x4 *out, f64v a, f64v b, f64v c, f64v d) {
    *out = (f64x4){a[0] + a[1], b[0] + b[1], c[0] + c[1], d[0] + d[1]};
}

INLINE f32v within_vector_f32(f32v v) {
    v = v * (f32v){1, -1, 1, -1} + (f32v)vrev64q_f32((float32x4_t)v);
    return v * (f32v){1, 1, -1, -1} + (f32v)vextq_f32((float32x4_t)v, (float32x4_t)v, 2);
}

INLINE f64v within_vector_f64(f64v v) {
    return v * (f64v){1, -1} + (f64v)vextq_f64((float64x2_t)v, (float64x2_t)v, 1);
}

INLINE u8v interleave(u8v a, u8v b, int half) {
    return (u8v)(half ? vzip2q_u8((uint8x16_t)a, (uint8x16_t)b)
                      : vzip1q_u8((uint8x16_t)a, (uint8x16_t)b));
}

INLINE u16v interleave_words(u16v a, u16v b, int half) {
    return (u16v)(half ? vzip2q_u16((uint16x8_t)a, (uint16x8_t)b)
                       : vzip1q_u16((uint16x8_t)a, (uint16x8_t)b));
}

INLINE void store_lanes(int16_t *at, const u16v v[4]) {
    UNROLL for (int j = 0; j < 4; j++) ((u16v *)at)[j] = v[j];
}

INLINE u16v weigh_pairs(u8v pairs, u16v weights) {
    u16v even = (u16v)((int16x8_t)(weights << 8) >> 8), odd = (u16v)((int16x8_t)weights >> 8);
    return ((u16v)pairs & 255) * even + ((u16v)pairs >> 8) * odd;
}

INLINE u32v weigh_words(u16v words, u16v weights) {
    const int16x8_t a = (int16x8_t)words, b = (int16x8_t)weights;
    return (u32v)vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b));
}

INLINE u8v average(u8v a, u8v b) { return (u8v)vrhaddq_u8((uint8x16_t)a, (uint8x16_t)b); }

INLINE u8v look_up(const uint8_t list[16], u8v places) {
    return (u8v)vqtbl1q_u8(vld1q_u8(list), (uint8x16_t)places);
}

INLINE uint64_t bytes_reaching(u8v a, u8v b) {
    const uint8x16_t places = {1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128};
    const uint8x16_t bits = vcgeq_u8((uint8x16_t)a, (uint8x16_t)b) & places;
    return vaddv_u8(vget_low_u8(bits)) | vaddv_u8(vget_high_u8(bits)) << 8;
}

INLINE f32v larger(f32v a, f32v b) { return (f32v)vmaxq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE f32v square_root(f32v v) { return (f32v)vsqrtq_f32((float32x4_t)v); }
INLINE f32v largest_lane(f32v v) { return (f32v)vdupq_n_f32(vmaxvq_f32((float32x4_t)v)); }

INLINE uint64_t not_below(f32v v, float cut) {
    uint32x4_t below = vcltq_f32((float32x4_t)v, vdupq_n_f32(cut));
    return vaddvq_u32(vbicq_u32((uint32x4_t){1, 2, 4, 8}, below));
}

INLINE uint64_t outside(f64v v, double low, double high) {
    uint64x2_t inside = vcgtq_f64((float64x2_t)v, vdupq_n_f64(low)) &
                        vcltq_f64((float64x2_t)v, vdupq_n_f64(high));
    return vaddvq_u64(vbicq_u64((uint64x2_t){1, 2}, inside));
}

#include "vector_loops.h"

const kd_loops kd_neon = LOOP_TABLE("neon");
#endif
