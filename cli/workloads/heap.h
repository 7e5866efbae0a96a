/* What the driver asks of the heap under a workload. */
#ifndef HEAP_H
#define HEAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct heap_request {
    bool census;
    bool time_pauses;
    const char *collector; /* this and `words` are for a precise heap; libcgc.so has settings */
    size_t words;
};

struct heap_report {
    uint64_t collections, major_collections, max_pause_ns;
    uint64_t from_quick_lists, from_tail, from_miscellaneous;
};

void workload_heap_open(const struct heap_request *request);

/* Collects, if the heap can, and returns the bytes that the workload's objects still take. */
uint64_t workload_heap_held_bytes(void);

struct heap_report workload_heap_report(void);

#endif
