/* What the workloads and probes share. */
#ifndef BENCH_H
#define BENCH_H

#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

/* Keeps the compiler from removing an allocation, or the stores into it. */
static inline void *escape(void *block) {
    __asm__ volatile("" : : "r"(block) : "memory");
    return block;
}

static inline uint64_t next_random(uint64_t *state) {
    *state ^= *state << 13, *state ^= *state >> 7, *state ^= *state << 17;
    return *state;
}

static inline double now_seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static inline void require(int holds, const char *otherwise) {
    if (!holds) fprintf(stderr, "%s\n", otherwise), exit(1);
}

static inline pthread_t start_thread(void *(*body)(void *), uintptr_t argument) {
    pthread_t thread;
    require(pthread_create(&thread, NULL, body, (void *)argument) == 0, "cannot start a thread");
    return thread;
}

static inline uint64_t join_thread(pthread_t thread) {
    void *result;
    pthread_join(thread, &result);
    return (uintptr_t)result;
}

/* Runs `body` in `count` threads, given the numbers from 0, and sums what they return. */
static inline uint64_t in_threads(size_t count, void *(*body)(void *)) {
    pthread_t threads[count];
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++) threads[i] = start_thread(body, i);
    for (size_t i = 0; i < count; i++) sum += join_thread(threads[i]);
    return sum;
}

#endif
