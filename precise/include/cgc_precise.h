/* cgc_precise: garbage collectors for programs that say where their pointers are.
 *
 * Link with -lcgc_precise. A heap has a fixed number of 8-byte words, and is used by one thread
 * at a time. Any allocation may collect, and so free or move objects: a reference that is needed
 * afterwards must be in a root, or be read again from an object.
 *
 * Calls that return int give 0, or -1 on failure. A failure leaves the heap usable, and
 * cgc_precise_last_error tells its cause. */
#ifndef CGC_PRECISE_H
#define CGC_PRECISE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct cgc_precise_heap cgc_precise_heap;

/* In a root, a tuple or a record's pointer field: nil, a tagged integer, or the address of an
 * object's one-word header. In a record's other fields: 64 raw bits. */
typedef uint64_t cgc_precise_value;
#define CGC_PRECISE_NIL ((cgc_precise_value)0)

/* One of these four, or a type that the heap has defined. */
typedef uint32_t cgc_precise_type;
enum {
    CGC_PRECISE_UNIT = 1,
    CGC_PRECISE_BOOL = 2,
    CGC_PRECISE_INT = 3, /* untagged, 64 bits */
    CGC_PRECISE_ANY = 4  /* nil, a tagged integer or any object */
};

enum cgc_precise_error {
    CGC_PRECISE_OK,
    CGC_PRECISE_OUT_OF_MEMORY,
    CGC_PRECISE_UNKNOWN_COLLECTOR,
    CGC_PRECISE_BAD_SIZE,    /* of a heap, or of an object: no fields, or more than could ever fit */
    CGC_PRECISE_ROOT_STACK,  /* overflow, underflow, or a root that holds no valid value */
    CGC_PRECISE_BAD_ARGUMENT /* NULL, or no such object, field or type */
};

/* Sizes include headers. Later releases only add fields at the end. */
struct cgc_precise_stats {
    uint64_t collections;
    uint64_t major_collections; /* all of them, unless the collector is generational */
    uint64_t allocated_words;
    uint64_t used_words;     /* now, including garbage that no collection has found yet */
    uint64_t capacity_words; /* the heap less its reserve half or relocation table */
    uint64_t total_pause_ns; /* both zero without cgc_precise_time_pauses */
    uint64_t max_pause_ns;
    uint64_t from_quick_lists; /* the requests that each source of quick-fit served */
    uint64_t from_tail;
    uint64_t from_miscellaneous;
};

/* This thread's latest failure. The message lasts until the next one. */
enum cgc_precise_error cgc_precise_last_error(void);
const char *cgc_precise_last_error_message(void);

/* Makes a heap of 16 to 2^29 words, or returns NULL. The collectors are mark-sweep,
 * mark-sweep:best-fit, mark-dont-sweep, quick-fit, mark-compact, stop-copy,
 * stop-copy:depth-first, gen-compact, gen-copy and refcount. */
cgc_precise_heap *cgc_precise_create(const char *collector, size_t words);
void cgc_precise_destroy(cgc_precise_heap *heap);

/* The variable must exist until it is popped. Assign to it directly; collectors may rewrite it. */
int cgc_precise_push_root(cgc_precise_heap *heap, cgc_precise_value *root);
int cgc_precise_pop_roots(cgc_precise_heap *heap, size_t count);

/* The root stack holds 65536 roots unless this sets another limit, of up to 2^28. */
int cgc_precise_set_root_limit(cgc_precise_heap *heap, size_t limit);

/* Both define a type for cgc_precise_record, or return 0. A vector has one element of each type
 * listed. A record's fields are CGC_PRECISE_INT, except that those at `pointer_offsets`, counted
 * in fields from zero, are CGC_PRECISE_ANY. */
cgc_precise_type cgc_precise_vector_type(cgc_precise_heap *heap, size_t count, const cgc_precise_type *elements);
cgc_precise_type cgc_precise_record_type(cgc_precise_heap *heap, size_t fields, size_t pointers,
                                         const size_t *pointer_offsets);

/* Allocates a tuple of `count` values, or of nils if `fields` is NULL. The values survive a
 * collection that this causes, but the array is not updated, and must itself be neither in the
 * heap nor on the root stack. Returns nil on failure. */
cgc_precise_value cgc_precise_tuple(cgc_precise_heap *heap, size_t count, const cgc_precise_value *fields);

/* Allocates a record or vector whose fields are all zero. Returns nil on failure. */
cgc_precise_value cgc_precise_record(cgc_precise_heap *heap, cgc_precise_type type);

/* Writes a field through the write barrier: the only right way to write one. Never collects. */
int cgc_precise_store(cgc_precise_heap *heap, cgc_precise_value object, size_t index, cgc_precise_value value);

/* The number of fields in an object, or 0 on failure. */
size_t cgc_precise_length(const cgc_precise_heap *heap, cgc_precise_value object);

/* Prints a value of the given type as snprintf would. Returns the whole text's length, or -1. */
ptrdiff_t cgc_precise_format(const cgc_precise_heap *heap, cgc_precise_type type, cgc_precise_value value, char *buffer,
                             size_t size);

/* Collects the whole heap now. */
int cgc_precise_collect(cgc_precise_heap *heap);

/* Off at first, because reading the clock can take as long as collecting a small nursery. */
int cgc_precise_time_pauses(cgc_precise_heap *heap, bool on);

/* Fills the first `size` bytes of `stats`; pass sizeof *stats. Unknown fields become zero. */
int cgc_precise_get_stats(const cgc_precise_heap *heap, struct cgc_precise_stats *stats, size_t size);

/* Reads a field, counted from zero. Nothing is checked. */
static inline cgc_precise_value cgc_precise_load(cgc_precise_value object, size_t index) {
    return ((const cgc_precise_value *)(uintptr_t)object)[1 + index];
}

/* Tagged integers have 63 bits. */
static inline cgc_precise_value cgc_precise_from_int(int64_t number) { return (uint64_t)number << 1 | 1; }

static inline int64_t cgc_precise_to_int(cgc_precise_value value) { return (int64_t)value >> 1; }

static inline bool cgc_precise_is_int(cgc_precise_value value) { return value & 1; }

#ifdef __cplusplus
}
#endif

#endif
