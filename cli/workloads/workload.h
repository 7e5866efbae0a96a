/* What a workload is written against. Each is built three times:
 *
 *   -DPRECISE  on a heap of cgc_precise.h
 *   -DLEAKING  on malloc, never freeing, for libcgc.so to collect
 *   -DFREEING  on malloc and free
 *
 * An object is a tuple of values. Any allocation may move objects, so a reference that is used
 * after one must be in a variable passed to hold(). */
#ifndef WORKLOAD_H
#define WORKLOAD_H

#include <cgc_precise.h>

typedef cgc_precise_value value;
#define NIL CGC_PRECISE_NIL
#define number cgc_precise_from_int
#define number_in cgc_precise_to_int

/* Each returns a checksum of what it computed. */
uint64_t workload_tak(long rounds);
uint64_t workload_nofib(long rounds);
uint64_t workload_trees(long rounds);
uint64_t workload_rings(long rounds);

/* Kept alike by every build, to prove that all did the same work. */
struct workload_ledger {
    uint64_t objects;
    uint64_t words;       /* fields, and a header for each object */
    uint64_t next_census; /* in objects; never reached in a timed run */
};
extern struct workload_ledger workload_ledger;

void workload_census(void);
_Noreturn void workload_out_of_memory(void);
_Noreturn void workload_fail(const char *cause);

/* Each of the two defines heap_make, field, set_field, hold, let_go, release and MUST_RELEASE. */
#ifdef PRECISE
#include "heap_precise.h"
#else
#include "heap_malloc.h"
#endif

/* A tuple of `count` values, which need not be held; of nils if `fields` is NULL. */
static inline value make(size_t count, const value *fields) {
    workload_ledger.objects++;
    workload_ledger.words += count + 1;
    return heap_make(count, fields);
}

#define TUPLE(...) make(sizeof (value[]){__VA_ARGS__} / sizeof(value), (value[]){__VA_ARGS__})

/* Says that all live data is held and all dead data released, so the two can be measured. */
static inline void safe_point(void) {
    if (workload_ledger.objects >= workload_ledger.next_census) workload_census();
}

static inline uint64_t mix(uint64_t checksum, uint64_t word) { return (checksum ^ word) * 0x100000001b3 + 1; }

#endif
