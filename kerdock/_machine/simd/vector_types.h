/* Vectors of VECTOR_BYTES bytes, which may lie at any address. */
#include "simple_loops.h"

#define VECTOR(type) type __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias))
typedef VECTOR(float) f32v;
typedef VECTOR(double) f64v;
typedef VECTOR(int32_t) i32v;
typedef VECTOR(uint32_t) u32v;
typedef VECTOR(uint16_t) u16v;
typedef VECTOR(uint8_t) u8v;
typedef double f64x4 __attribute__((vector_size(32), aligned(1), may_alias));

/* A function that is not inlined has the registers to itself. */
#define APART LOOP __attribute__((noinline))

#define LANES (VECTOR_BYTES / 4)
#define UNROLL _Pragma("GCC unroll 16")

/* Keeps a vector in a register at this point. Left to itself, a compiler reorders a long sum until
 * its terms no longer fit the registers. GCC would leave an array in memory but for the copy. */
#define PIN(vector)                                  \
    do {                                             \
        __typeof__(vector) copy = vector;            \
        __asm__ volatile("" : "+" REGISTER(copy));   \
        vector = copy;                               \
    } while (0)

extern const kd_loops kd_plain;
