/* What `io_uring_register` leaves with the kernel: buffers, rings of buffers, and tags that come back
 * as completions. It is noted after the call, when the arguments have proved readable. */
#include "uring.h"
#include <sys/uio.h>

__thread bool cgc_is_in_ring_record __attribute__((tls_model("initial-exec")));

enum {
    REGISTER_BUFFERS,
    UNREGISTER_BUFFERS,
    REGISTER_FILES2 = 13,
    REGISTER_FILES_UPDATE2,
    REGISTER_BUFFERS2,
    REGISTER_BUFFERS_UPDATE,
    REGISTER_PBUF_RING = 22,
    UNREGISTER_PBUF_RING,
    LAST_KNOWN = 30,
    REGISTER_QUERY = 35,
};

/* `struct io_uring_rsrc_register` and `struct io_uring_rsrc_update2`. */
struct resources {
    uint32_t count, flags;
    uint64_t reserved;
    const void *data;
    const uint64_t *tags;
};

struct update {
    uint32_t first, reserved;
    const void *data;
    const uint64_t *tags;
};

static void note(int ring, enum cgc_use use, uintptr_t id, uintptr_t address) {
    if (!TELL_RECORD(cgc_note_registered(ring, use, id, address))) cgc_distrust_rings();
}

void cgc_note_resources(int ring, unsigned first, const struct iovec *buffers, const uint64_t *tags, unsigned count) {
    for (unsigned i = 0; i < count; i++) {
        if (buffers) note(ring, CGC_USE_REGISTERED_BUFFER, first + i, (uintptr_t)buffers[i].iov_base);
        if (tags && tags[i]) note(ring, CGC_USE_REQUEST, tags[i], 0);
    }
}

void cgc_note_buffer_ring(int ring, uint16_t group, uintptr_t address) {
    note(ring, CGC_USE_BUFFER_RING, group, address);
}

/* The top bit, which names a ring by other means than its descriptor, is unknown too. */
void cgc_before_registering(unsigned opcode) {
    if (opcode > LAST_KNOWN && opcode != REGISTER_QUERY) cgc_distrust_rings();
}

void cgc_after_registering(int ring, unsigned opcode, const void *argument, unsigned count, long result) {
    const struct resources *all = argument;
    const struct update *some = argument;
    const struct cgc_buffer_ring *list = argument;
    if (opcode == REGISTER_BUFFERS) cgc_note_resources(ring, 0, argument, NULL, count);
    if (opcode == UNREGISTER_BUFFERS) (void)TELL_RECORD(cgc_note_buffers_unregistered(ring));
    if (opcode == REGISTER_FILES2) cgc_note_resources(ring, 0, NULL, all->tags, all->count);
    if (opcode == REGISTER_BUFFERS2) cgc_note_resources(ring, 0, all->data, all->tags, all->count);
    if (opcode == REGISTER_FILES_UPDATE2) cgc_note_resources(ring, some->first, NULL, some->tags, result);
    if (opcode == REGISTER_BUFFERS_UPDATE) cgc_note_resources(ring, some->first, some->data, some->tags, result);
    if (opcode == REGISTER_PBUF_RING) cgc_note_buffer_ring(ring, list->group, list->address);
    if (opcode == UNREGISTER_PBUF_RING) cgc_note_buffer_ring(ring, list->group, 0);
}
