/* A workload returns a checksum that is the same on every allocator. Each has a leaking twin: the
 * same code, in which `release` does nothing. */
#ifndef WORKLOADS_H
#define WORKLOADS_H

#include "bench.h"

extern int frees;

static inline void release(void *block) {
    if (frees) free(block);
}

uint64_t churn_slots(size_t count, long steps, uint64_t seed);

/* core.c */
uint64_t trees(void), slots(void), big_heap(void), threads(void), handoff(void), buffers(void);
/* threading.c */
uint64_t many_threads(void), short_threads(void), queue(void), false_sharing(void);
/* sizes.c */
uint64_t medium_objects(void), large_objects(void), shifting_sizes(void);

#endif
