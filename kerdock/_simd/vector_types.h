/* Vectors of VECTOR_BYTES bytes, which may lie at any address. */
#include "simple_loops.h"

#define VECTOR(type) type __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias))
typedef VECTOR(float) f32v;
typedef VECTOR(double) f64v;
typedef VECTOR(int32_t) i32v;
typedef VECTOR(uint16_t) u16v;

#define LANES (VECTOR_BYTES / 4)
#define UNROLL _Pragma("GCC unroll 16")

/* Stops the compiler from reordering a long sum, for which it would run out of registers. */
#if defined(__x86_64__)
#define IN_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define IN_REGISTER(vector) __asm__("" : "+w"(vector))
#endif

extern const kd_loops kd_plain;
