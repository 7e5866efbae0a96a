/* Objects on a precise heap. Included by workload.h. */

extern cgc_precise_heap *workload_heap;
_Noreturn void workload_heap_refused(void);

enum { MUST_RELEASE = false };

static inline value heap_make(size_t count, const value *fields) {
    value object = cgc_precise_tuple(workload_heap, count, fields);
    if (!object) workload_heap_refused();
    return object;
}

static inline value field(value object, size_t index) { return cgc_precise_load(object, index); }

static inline void set_field(value object, size_t index, value content) {
    if (cgc_precise_store(workload_heap, object, index, content)) workload_heap_refused();
}

static inline void hold(value *variable) {
    if (cgc_precise_push_root(workload_heap, variable)) workload_heap_refused();
}

static inline void let_go(size_t variables) {
    if (cgc_precise_pop_roots(workload_heap, variables)) workload_heap_refused();
}

static inline void release(value object, size_t count) { (void)object, (void)count; }
