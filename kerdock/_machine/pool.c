/* A small thread pool, for jobs too short to start threads for.
 *
 * The caller always works too, and waits only for threads that joined in time. So a job never
 * depends on a thread being there: if the pool is busy, a thread cannot be started, or the process
 * has forked, the caller does the work. Threads end after a second without any.
 */
#include "pool.h"

#include <sched.h>
#include <stdatomic.h>
#include <time.h>

#include "floats.h"

typedef struct {
    kd_task run;
    void *context;
    int64_t count;
    kd_watch *watch;
    int workers, joined;
    _Atomic int64_t next;
    atomic_int active;
} job;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t posted = PTHREAD_COND_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static job *current;
static int threads;
static atomic_uint generation;

/* The steps of one query follow each other within this time; waking up takes about as long. */
static const double SPIN_SECONDS = 250e-6;

static double seconds_on(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

double kd_now(void) { return seconds_on(CLOCK_MONOTONIC); }

static const double WATCH_SECONDS = 0.1;

/* A query of ten microseconds asks a dozen times, and Linux has a clock that is cheaper to read. */
static double roughly_now(void) {
#ifdef CLOCK_MONOTONIC_COARSE
    return seconds_on(CLOCK_MONOTONIC_COARSE);
#else
    return kd_now();
#endif
}

void kd_start_watch(kd_watch *watch, int (*ask)(void)) {
    *watch = (kd_watch){ask, pthread_self(), roughly_now() + WATCH_SECONDS, 0};
}

int kd_stopped(kd_watch *watch) {
    if (!watch) return 0;
    if (__atomic_load_n(&watch->stopped, __ATOMIC_RELAXED)) return 1;
    if (!pthread_equal(watch->thread, pthread_self()) || roughly_now() < watch->next) return 0;
    const int stop = watch->ask();
    __atomic_store_n(&watch->stopped, stop, __ATOMIC_RELAXED);
    watch->next = roughly_now() + WATCH_SECONDS;
    return stop;
}

static void drain(job *work, int worker) {
    for (int64_t task; (task = work->next++) < work->count && !kd_stopped(work->watch);)
        work->run(work->context, task, worker);
}

static void *serve(void *unused) {
    kd_default_floats(); /* a new thread has its creator's mode */
    for (unsigned seen = generation - 1;;) {
        for (double start = kd_now(); generation == seen && kd_now() - start < SPIN_SECONDS;)
            sched_yield();
        struct timespec deadline;
        clock_gettime(CLOCK_REALTIME, &deadline);
        deadline.tv_sec += 1;
        pthread_mutex_lock(&lock);
        while (generation == seen)
            if (pthread_cond_timedwait(&posted, &lock, &deadline) && generation == seen) {
                threads--;
                pthread_mutex_unlock(&lock);
                return unused;
            }
        seen = generation;
        job *work = current && current->joined < current->workers ? current : NULL;
        int worker = work ? work->joined++ : 0;
        if (work) work->active++;
        pthread_mutex_unlock(&lock);
        if (work) {
            drain(work, worker);
            work->active--;
        }
    }
}

static int start_thread(void) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, 1 << 20);
    int failed = pthread_create(&thread, &attributes, serve, NULL);
    pthread_attr_destroy(&attributes);
    return !failed;
}

static void forget_parent(void) {
    pthread_mutex_init(&lock, NULL);
    pthread_cond_init(&posted, NULL);
    current = NULL;
    threads = 0;
}

static void watch_forks(void) { pthread_atfork(NULL, NULL, forget_parent); }

void kd_parallel(kd_task run, void *context, int64_t count, int workers, kd_watch *watch) {
    if (workers > count) workers = (int)count;
    if (workers <= 1) {
        for (int64_t task = 0; task < count && !(task && kd_stopped(watch)); task++)
            run(context, task, 0);
        return;
    }
    job work = {.run = run, .context = context, .count = count, .watch = watch,
                .workers = workers, .joined = 1};
    pthread_once(&once, watch_forks);
    pthread_mutex_lock(&lock);
    if (!current) {
        current = &work;
        generation++;
        while (threads < workers - 1 && start_thread()) threads++;
    }
    pthread_mutex_unlock(&lock);
    pthread_cond_broadcast(&posted);
    drain(&work, 0);
    pthread_mutex_lock(&lock);
    if (current == &work) current = NULL;
    pthread_mutex_unlock(&lock);
    for (; work.active; sched_yield()) kd_stopped(watch);
}
