/* Objects from plain malloc, as any C program has them: no header, roots or barrier. Included by
 * workload.h. */
#include <stdlib.h>
#include <string.h>

#ifdef FREEING
enum { MUST_RELEASE = true };
#else
enum { MUST_RELEASE = false };
#endif

/* In a census the freeing build keeps count of what it has not freed: the exact live set. */
extern bool workload_heap_counting;
void workload_heap_count(void *block, size_t count, int sign);

static inline value heap_make(size_t count, const value *fields) {
    value *block = malloc(count * sizeof(value));
    if (!block) workload_out_of_memory();
    if (fields) memcpy(block, fields, count * sizeof(value));
    else memset(block, 0, count * sizeof(value));
    if (MUST_RELEASE && workload_heap_counting) workload_heap_count(block, count, +1);
    return (value)block;
}

static inline value field(value object, size_t index) { return ((value *)object)[index]; }

static inline void set_field(value object, size_t index, value content) { ((value *)object)[index] = content; }

static inline void hold(value *variable) { (void)variable; }

static inline void let_go(size_t variables) { (void)variables; }

static inline void release(value object, size_t count) {
    if (!MUST_RELEASE) return;
    if (workload_heap_counting) workload_heap_count((void *)object, count, -1);
    free((void *)object);
}
