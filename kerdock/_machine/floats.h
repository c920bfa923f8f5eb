/* A thread's floating-point mode. Other libraries flush subnormals or change the rounding, and
 * leave it so. Every bound here assumes IEEE's default. */
#ifndef KERDOCK_FLOATS_H
#define KERDOCK_FLOATS_H

#include <stdint.h>

#if defined(__x86_64__)
/* MXCSR. Its lowest six bits only record what has happened. */
enum { KD_DEFAULT_FLOATS = 0x1f80 };

static inline uint64_t kd_floats(void) {
    uint32_t mode;
    __asm__ volatile("stmxcsr %0" : "=m"(mode));
    return mode & ~0x3fu;
}

static inline void kd_set_floats(uint64_t mode) {
    uint32_t word = (uint32_t)mode;
    __asm__ volatile("ldmxcsr %0" : : "m"(word) : "memory");
}
#elif defined(__aarch64__)
enum { KD_DEFAULT_FLOATS = 0 };

static inline uint64_t kd_floats(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}

static inline void kd_set_floats(uint64_t mode) {
    __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory");
}
#else
/* C knows only of the rounding. */
#include <fenv.h>

enum { KD_DEFAULT_FLOATS = FE_TONEAREST };

static inline uint64_t kd_floats(void) { return (uint64_t)fegetround(); }
static inline void kd_set_floats(uint64_t mode) { fesetround((int)mode); }
#endif

static inline void kd_restore_floats(uint64_t mode) {
    if (mode != KD_DEFAULT_FLOATS) kd_set_floats(mode);
}

/* Returns the mode to restore. */
static inline uint64_t kd_default_floats(void) {
    const uint64_t mode = kd_floats();
    if (mode != KD_DEFAULT_FLOATS) kd_set_floats(KD_DEFAULT_FLOATS);
    return mode;
}

#endif
