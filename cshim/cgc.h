/* cgc: calls for programs that want to cooperate with the collector.
 *
 * No program needs them: malloc and free are enough. Link with -lcgc, which also replaces
 * malloc, or preload libcgc.so. Every call is thread-safe; none is async-signal-safe. */
#ifndef CGC_H
#define CGC_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Later releases only add fields at the end. */
struct cgc_stats {
    uint64_t collections;         /* cycles that ran to the end */
    uint64_t skipped_collections; /* cycles that could not see everything and reclaimed nothing */
    uint64_t live_bytes;          /* found reachable by the latest collection */
    uint64_t reclaimed_bytes;     /* by all collections together */
    uint64_t heap_bytes;          /* memory that the heap holds now */
    uint64_t peak_heap_bytes;
    uint64_t total_pause_ns;
    uint64_t max_pause_ns;
    uint64_t invalid_frees; /* double frees, and frees of what malloc never returned */
    uint64_t spared_bytes;  /* found unreachable by the latest collection, and kept all the same */
    uint64_t spilled_bytes; /* the part of heap_bytes that CGC_SPILL keeps in files */
};

/* Collects now, sparing nothing. Returns 0, or -1 if collection is paused or off, or the cycle was
 * skipped. */
int cgc_collect(void);

/* No collection runs between cgc_pause and the matching cgc_resume. Pauses nest. */
void cgc_pause(void);
void cgc_resume(void);

/* Fills the first `size` bytes of `stats`; pass sizeof *stats. Unknown fields become zero. */
void cgc_get_stats(struct cgc_stats *stats, size_t size);

/* Keeps the block that `pointer` lies in, and all it points to, alive until it is unpinned or
 * freed. Pins nest. Both return 0, or -1 with errno EINVAL (no such block or pin) or ENOMEM. */
int cgc_pin(const void *pointer);
int cgc_unpin(const void *pointer);

/* As malloc, for data that holds no pointers: the block is never scanned, also after realloc. */
void *cgc_malloc_pointer_free(size_t size);

/* Scans a range that would otherwise be passed over, such as a read-only view of a file. */
int cgc_add_roots(const void *start, size_t size);

/* Passes over a range of globals or mapped memory that holds no needed pointer. */
int cgc_exclude_roots(const void *start, size_t size);

/* Undoes the cgc_add_roots or cgc_exclude_roots call that had the same arguments.
 * All three return 0, or -1 with errno EINVAL or ENOMEM. */
int cgc_forget_roots(const void *start, size_t size);

#ifdef __cplusplus
}
#endif

#endif
