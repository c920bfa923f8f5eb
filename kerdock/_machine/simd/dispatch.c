#include "loops.h"

extern const kd_loops kd_plain, kd_avx2, kd_avx512, kd_neon;

#if defined(__x86_64__)
#include <cpuid.h>

/* Older compilers cannot ask __builtin_cpu_supports for F16C. */
static int has_f16c(void) {
    unsigned a, b, c, d;
    return __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
}
#endif

int kd_available_loops(const kd_loops *out[4]) {
    int count = 0;
#if defined(__x86_64__)
    /* Each list matches the target attribute in the file that it guards. */
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && has_f16c()) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
            __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
            out[count++] = &kd_avx512;
        out[count++] = &kd_avx2;
    }
#elif defined(__aarch64__)
    out[count++] = &kd_neon;
#endif
    out[count++] = &kd_plain;
    return count;
}
