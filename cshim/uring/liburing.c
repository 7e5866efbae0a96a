/* Stand-ins for liburing's functions, whose system calls are inline. Only the first copy of the
 * library is served; the rings of another, or of one that is linked statically, go unseen. */
#include "../bind/rebind.h"
#include "../stop/stop.h"
#include "uring.h"

enum { OFFSET_OF_SQES = 0x10000000, SETUP_SQE128 = 1 << 10, SQE_BYTES = 64, UNREGISTER_BUFFERS = 1 };

/* `struct io_uring`, which programs embed, so that no liburing.so.2 can change it. */
struct ring {
    struct {
        uint32_t *head, *tail, *mask, *entries, *flags, *dropped, *array;
        char *sqes;
        uint32_t published, prepared;
        size_t size;
        char *memory;
        uint32_t unused[4];
    } sq;
    struct {
        uint32_t *head, *tail, *mask, *entries, *flags, *overflow;
        char *cqes;
        size_t size;
        char *memory;
        uint32_t unused[4];
    } cq;
    uint32_t flags;
    int descriptor;
    uint32_t features;
};

static struct cgc_extent extent(const char *start, size_t size) {
    return (struct cgc_extent){(uintptr_t)start, (uintptr_t)start + size};
}

static struct cgc_extent sqes_of(const struct ring *ring, size_t count) {
    return extent(ring->sq.sqes, count * SQE_BYTES << !!(ring->flags & SETUP_SQE128));
}

static uint32_t offset_in(const struct ring *ring, const void *part) {
    return part ? (const char *)part - ring->sq.memory : 0;
}

/* Tells what the system calls would have. */
static void describe(const struct ring *ring) {
    struct cgc_ring_parameters parameters = {
        .sq_entries = *ring->sq.entries,
        .cq_entries = *ring->cq.entries,
        .flags = ring->flags,
        .features = ring->features,
        .sq_off = {.head = offset_in(ring, ring->sq.head),
                   .tail = offset_in(ring, ring->sq.tail),
                   .array = offset_in(ring, ring->sq.array)},
        .cq_off = {.head = offset_in(ring, ring->cq.head),
                   .tail = offset_in(ring, ring->cq.tail),
                   .cqes = offset_in(ring, ring->cq.cqes)},
    };
    cgc_note_ring(ring->descriptor, &parameters);
    cgc_note_ring_mapping(ring->descriptor, 0, extent(ring->sq.memory, ring->sq.size));
    cgc_note_ring_mapping(ring->descriptor, OFFSET_OF_SQES, sqes_of(ring, parameters.sq_entries));
}

static void after_setup(const struct ring *ring) {
    cgc_interrupt_marking();
    if (!TELL_RECORD(describe(ring))) cgc_note_unrecorded();
}

/* `io_uring_queue_mmap` leaves these to its caller. */
static void after_mapping(int descriptor, const struct cgc_ring_parameters *given, const struct ring *ring) {
    struct ring whole = *ring;
    whole.flags = given->flags, whole.descriptor = descriptor, whole.features = given->features;
    after_setup(&whole);
}

/* A forked child may have been left without the memory, so that is not read. */
static void before_exit(const struct ring *ring) {
    cgc_before_ring_call(SYS_munmap, (long)ring->sq.sqes, SQE_BYTES);
    cgc_before_ring_call(SYS_munmap, (long)ring->sq.memory, ring->sq.size);
}

static void before_submitting(const struct ring *ring) {
    (void)TELL_RECORD(cgc_update_ring(ring->descriptor, ring->sq.sqes, &ring->sq.prepared));
}

static void follow(const struct ring *ring) {
    (void)TELL_RECORD(cgc_update_ring(ring->descriptor, ring->sq.sqes, NULL));
}

#define RING(argument) ((const struct ring *)(argument))
#define FD RING(a)->descriptor
#define NOTHING (void)0

/* Each function, whether it takes a timeout, what comes before it, and what follows if it succeeds. */
#define FUNCTIONS(X)                                                                                                 \
    X(io_uring_queue_init, false, NOTHING, after_setup(RING(b)))                                                     \
    X(io_uring_queue_init_params, false, NOTHING, after_setup(RING(b)))                                              \
    X(io_uring_queue_init_mem, false, NOTHING, after_setup(RING(b)))                                                 \
    X(io_uring_queue_mmap, false, NOTHING, after_mapping(a, (void *)b, RING(c)))                                     \
    X(io_uring_queue_exit, false, before_exit(RING(a)), NOTHING)                                                     \
    X(io_uring_resize_rings, false, cgc_distrust_rings(), NOTHING)                                                   \
    X(io_uring_register_sync_msg, false, cgc_distrust_rings(), NOTHING)                                              \
    X(io_uring_register_ifq, false, cgc_distrust_rings(), NOTHING)                                                   \
    X(io_uring_register_region, false, cgc_distrust_rings(), NOTHING)                                                \
    X(io_uring_submit, false, before_submitting(RING(a)), follow(RING(a)))                                           \
    X(io_uring_submit_and_get_events, false, before_submitting(RING(a)), follow(RING(a)))                            \
    X(io_uring_submit_and_wait, false, before_submitting(RING(a)), follow(RING(a)))                                  \
    X(io_uring_submit_and_wait_timeout, d, before_submitting(RING(a)), follow(RING(a)))                              \
    X(io_uring_submit_and_wait_min_timeout, d, before_submitting(RING(a)), follow(RING(a)))                          \
    X(__io_uring_get_cqe, false, follow(RING(a)), follow(RING(a)))                                                   \
    X(io_uring_get_events, false, follow(RING(a)), follow(RING(a)))                                                  \
    X(io_uring_peek_batch_cqe, false, follow(RING(a)), follow(RING(a)))                                              \
    X(io_uring_wait_cqe_timeout, c, follow(RING(a)), follow(RING(a)))                                                \
    X(io_uring_wait_cqes, d, follow(RING(a)), follow(RING(a)))                                                       \
    X(io_uring_wait_cqes_min_timeout, d, follow(RING(a)), follow(RING(a)))                                           \
    X(io_uring_register_buffers, false, NOTHING, cgc_note_resources(FD, 0, (void *)b, NULL, c))                      \
    X(io_uring_register_buffers_tags, false, NOTHING, cgc_note_resources(FD, 0, (void *)b, (void *)c, d))            \
    X(io_uring_register_buffers_update_tag, false, NOTHING, cgc_note_resources(FD, b, (void *)c, (void *)d, result)) \
    X(io_uring_register_files_tags, false, NOTHING, cgc_note_resources(FD, 0, NULL, (void *)c, d))                   \
    X(io_uring_register_files_update_tag, false, NOTHING, cgc_note_resources(FD, b, NULL, (void *)d, result))        \
    X(io_uring_unregister_buffers, false, NOTHING, cgc_after_registering(FD, UNREGISTER_BUFFERS, NULL, 0, 0))        \
    X(io_uring_register_buf_ring, false, NOTHING, note_buffer_ring(FD, (void *)b))                                   \
    X(io_uring_unregister_buf_ring, false, NOTHING, cgc_note_buffer_ring(FD, b, 0))                                  \
    X(io_uring_setup, false, NOTHING, cgc_after_ring_call(CGC_RING_SETUP_CALL, a, b, c, d, e, f, result))            \
    X(io_uring_enter, false, cgc_follow_ring(a), cgc_follow_ring(a))                                                 \
    X(io_uring_enter2, true, cgc_follow_ring(a), cgc_follow_ring(a))                                                 \
    X(io_uring_register, false, cgc_before_registering(b), cgc_after_registering(a, b, (void *)c, d, result))

static void note_buffer_ring(int ring, const struct cgc_buffer_ring *list) {
    cgc_note_buffer_ring(ring, list->group, list->address);
}

/* All take at most six arguments in integer registers, and return an `int` or nothing. */
#define DEFINE(name, is_timed, before, after)                              \
    static int (*original_##name)(long, long, long, long, long, long);     \
    static int name(long a, long b, long c, long d, long e, long f) {      \
        before;                                                            \
        int result = STAMPED(is_timed, original_##name(a, b, c, d, e, f)); \
        if (result >= 0) after;                                            \
        return result;                                                     \
    }

FUNCTIONS(DEFINE)

void cgc_serve_liburing(const struct cgc_symbols *library) {
    if (!cgc_is_named(library, "liburing.so.2") && !cgc_is_named(library, "liburing-ffi.so.2")) return;
    if (cgc_is_rebound(original_io_uring_submit, "io_uring_submit")) return;
    struct cgc_rebinding plan;
    cgc_begin_rebinding(&plan, library);
#define PLAN(name, ...) original_##name = cgc_stand_in(&plan, #name, name);
    FUNCTIONS(PLAN)
    cgc_rebind(&plan);
}
