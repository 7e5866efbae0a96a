/* The driver's view of a precise heap. */
#include "heap.h"
#include "workload.h"

cgc_precise_heap *workload_heap;

static struct cgc_precise_stats current_stats(void) {
    struct cgc_precise_stats stats;
    if (cgc_precise_get_stats(workload_heap, &stats, sizeof stats)) workload_heap_refused();
    return stats;
}

void workload_heap_refused(void) {
    /* No workload asks for an empty object, so a bad size is one that this heap cannot hold. */
    enum cgc_precise_error error = cgc_precise_last_error();
    if (error == CGC_PRECISE_OUT_OF_MEMORY || error == CGC_PRECISE_BAD_SIZE) workload_out_of_memory();
    workload_fail(cgc_precise_last_error_message());
}

void workload_heap_open(const struct heap_request *request) {
    workload_heap = cgc_precise_create(request->collector, request->words);
    if (!workload_heap || cgc_precise_time_pauses(workload_heap, request->time_pauses))
        workload_fail(cgc_precise_last_error_message());
}

uint64_t workload_heap_held_bytes(void) {
    if (cgc_precise_collect(workload_heap)) workload_heap_refused();
    return current_stats().used_words * sizeof(value);
}

struct heap_report workload_heap_report(void) {
    struct cgc_precise_stats stats = current_stats();
    return (struct heap_report){
        .collections = stats.collections,
        .major_collections = stats.major_collections,
        .max_pause_ns = stats.max_pause_ns,
        .from_quick_lists = stats.from_quick_lists,
        .from_tail = stats.from_tail,
        .from_miscellaneous = stats.from_miscellaneous,
    };
}
