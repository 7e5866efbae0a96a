/* The driver's view of malloc's heap, which is libcgc.so's if that is preloaded. */
#include "heap.h"
#include "workload.h"

#include <cgc.h>
#include <malloc.h>

#pragma weak cgc_collect
#pragma weak cgc_get_stats

enum { SLOT_ALIGNMENT = 16 };

bool workload_heap_counting;
static uint64_t unfreed_bytes;
static uint64_t live_bytes_at_start; /* the C library's own blocks */

static bool under_cgc(void) { return cgc_get_stats != NULL; }

static struct cgc_stats current_stats(void) {
    struct cgc_stats stats = {0};
    if (under_cgc()) cgc_get_stats(&stats, sizeof stats);
    return stats;
}

static uint64_t live_bytes(void) {
    if (cgc_collect()) workload_fail("libcgc.so could not collect");
    return current_stats().live_bytes;
}

/* Counts in the units of the heap that the figure will be set against: under libcgc.so whole
 * slots, with their spare byte, and otherwise the words of a precise heap. */
void workload_heap_count(void *block, size_t count, int sign) {
    size_t slot_bytes = (malloc_usable_size(block) / SLOT_ALIGNMENT + 1) * SLOT_ALIGNMENT;
    unfreed_bytes += sign * (int64_t)(under_cgc() ? slot_bytes : (count + 1) * sizeof(value));
}

void workload_heap_open(const struct heap_request *request) {
    if (MUST_RELEASE) workload_heap_counting = request->census;
    else if (!under_cgc()) workload_fail("libcgc.so was not preloaded");
    else if (request->census) live_bytes_at_start = live_bytes();
}

uint64_t workload_heap_held_bytes(void) { return MUST_RELEASE ? unfreed_bytes : live_bytes() - live_bytes_at_start; }

struct heap_report workload_heap_report(void) {
    struct cgc_stats stats = current_stats();
    if (stats.skipped_collections) workload_fail("libcgc.so skipped collections, so its figures would mislead");
    return (struct heap_report){
        .collections = stats.collections,
        .major_collections = stats.collections,
        .max_pause_ns = stats.max_pause_ns,
    };
}
