#ifndef KERDOCK_POOL_H
#define KERDOCK_POOL_H

#include <stdint.h>

/* `worker` is below the `workers` of the call, and no two running tasks share it. */
typedef void (*kd_task)(void *context, int64_t task, int worker);

/* Runs tasks 0 .. count - 1 on at most `workers` threads, the caller's included. */
void kd_parallel(kd_task run, void *context, int64_t count, int workers);

/* Seconds on a clock that never goes back. */
double kd_now(void);

#endif
