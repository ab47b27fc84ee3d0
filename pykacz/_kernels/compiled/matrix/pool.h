/* A thread pool that survives fork, which libgomp's does not.
 *
 * A job is a fixed number of parts. The caller takes parts too, so it never waits for a thread to
 * wake, and a job gives the same bits whoever runs its parts. */
#ifndef PYKACZ_POOL_H
#define PYKACZ_POOL_H

#include "control/clock.h"

typedef void (*pk_task)(void *job, int part);

static void pk_run_alone(pk_task task, void *job, int parts) {
    for (int part = 0; part < parts; part++) task(job, part);
}

#if defined(_WIN32) || defined(__EMSCRIPTEN__)
#define pk_run_parts pk_run_alone
#else

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>

/* How long a thread without work polls for the next job before it sleeps. With less, it would have
 * to be woken between two passes. With more, it would take processor time from the threads of the
 * BLAS. The `threads` benchmark shows it. */
#define PK_SPIN_SECONDS 3e-4
/* How long a thread sleeps without a job before it ends. With less, threads are started more often.
 * With more, idle threads stay longer. No benchmark shows it. */
#define PK_IDLE_SECONDS 1

static pthread_mutex_t pk_owner = PTHREAD_MUTEX_INITIALIZER;
static pthread_mutex_t pk_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t pk_posted = PTHREAD_COND_INITIALIZER;
static pthread_once_t pk_once = PTHREAD_ONCE_INIT;
static pk_task pk_current_task;
static void *pk_current_job;
static int pk_threads;
static atomic_int pk_unclaimed, pk_unfinished;

static void pk_reset_in_child(void) {
    pthread_mutex_init(&pk_owner, NULL);
    pthread_mutex_init(&pk_lock, NULL);
    pthread_cond_init(&pk_posted, NULL);
    pk_threads = 0;
    pk_unclaimed = 0;
    pk_unfinished = 0;
}

static void pk_watch_forks(void) { pthread_atfork(NULL, NULL, pk_reset_in_child); }

static void pk_take_parts(void) {
    int left = pk_unclaimed;
    while (left > 0) {
        if (!atomic_compare_exchange_weak(&pk_unclaimed, &left, left - 1)) continue;
        /* The job cannot change while this part is unfinished. */
        pk_current_task(pk_current_job, left - 1);
        pk_unfinished--;
        left = pk_unclaimed;
    }
}

/* Waits for a job, and returns 1. If none comes, takes this thread off the count and returns 0. */
static int pk_wait_for_job(void) {
    for (double end = pk_clock() + PK_SPIN_SECONDS; pk_clock() < end; sched_yield())
        if (pk_unclaimed > 0) return 1;
    struct timespec limit;
    clock_gettime(CLOCK_REALTIME, &limit);
    limit.tv_sec += PK_IDLE_SECONDS;
    pthread_mutex_lock(&pk_lock);
    int posted = pk_unclaimed > 0 || pthread_cond_timedwait(&pk_posted, &pk_lock, &limit) == 0;
    pk_threads -= !posted;
    pthread_mutex_unlock(&pk_lock);
    return posted;
}

static void *pk_work(void *unused) {
    while (pk_wait_for_job()) pk_take_parts();
    return unused;
}

static void pk_start_threads(int wanted) {
    sigset_t all, previous;
    pthread_t thread;
    /* Signals must reach a thread that Python knows. */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    for (; pk_threads < wanted && pthread_create(&thread, NULL, pk_work, NULL) == 0; pk_threads++)
        pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
}

/* Runs task(job, part) for each part. If another caller has the pool, this thread runs them all. */
static void pk_run_parts(pk_task task, void *job, int parts) {
    pthread_once(&pk_once, pk_watch_forks);
    if (parts == 1 || pthread_mutex_trylock(&pk_owner) != 0) {
        pk_run_alone(task, job, parts);
        return;
    }
    pthread_mutex_lock(&pk_lock);
    pk_current_task = task;
    pk_current_job = job;
    pk_unfinished = parts;
    pk_unclaimed = parts;
    if (pk_threads < parts - 1) pk_start_threads(parts - 1);
    pthread_cond_broadcast(&pk_posted);
    pthread_mutex_unlock(&pk_lock);
    pk_take_parts();
    while (pk_unfinished > 0) sched_yield();
    pthread_mutex_unlock(&pk_owner);
}

#endif
#endif
