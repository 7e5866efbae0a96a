/* One io_uring, reached through `syscall` and `mmap` or, with -DWITH_LIBURING, through that library. */
#ifndef RING_H
#define RING_H
#include "scenario.h"
#include <poll.h>

struct completion {
    uint64_t user_data;
    int32_t res;
    uint32_t flags;
};

#ifdef WITH_LIBURING
#include <liburing.h>

static struct io_uring ring;

NOINLINE static void open_ring(unsigned entries, unsigned flags) {
    NEEDS(io_uring_queue_init(entries, &ring, flags) == 0 && ring.features & 1 << 9, "io_uring of Linux 5.12");
}

NOINLINE static void close_ring(void) { io_uring_queue_exit(&ring); }

NOINLINE static void submit(struct io_uring_sqe request) {
    struct io_uring_sqe *slot;
    while (!(slot = io_uring_get_sqe(&ring))) sched_yield();
    *slot = request;
    REQUIRE(io_uring_submit(&ring) >= 0);
}

NOINLINE static struct completion complete(void) {
    struct io_uring_cqe *slot;
    REQUIRE(io_uring_wait_cqe(&ring, &slot) == 0);
    struct completion completion = {slot->user_data, slot->res, slot->flags};
    io_uring_cqe_seen(&ring, slot);
    return completion;
}

NOINLINE static int register_with_ring(unsigned opcode, void *argument, unsigned count) {
    if (opcode == IORING_REGISTER_BUFFERS) return io_uring_register_buffers(&ring, argument, count);
    if (opcode == IORING_UNREGISTER_BUFFERS) return io_uring_unregister_buffers(&ring);
    if (opcode == IORING_REGISTER_PBUF_RING) return io_uring_register_buf_ring(&ring, argument, 0);
    return io_uring_register(ring.ring_fd, opcode, argument, count);
}
#else
#include <linux/io_uring.h>

static struct {
    int descriptor;
    struct io_uring_params layout;
    char *queues;
    size_t size;
    struct io_uring_sqe *requests;
} ring;

#define RING_WORD(field) (*(atomic_uint *)(ring.queues + ring.layout.field))

NOINLINE static void open_ring(unsigned entries, unsigned flags) {
    ring.layout = (struct io_uring_params){.flags = flags};
    ring.descriptor = syscall(SYS_io_uring_setup, entries, &ring.layout);
    NEEDS(ring.descriptor >= 0 && ring.layout.features & 1 << 9, "io_uring of Linux 5.12");
    ring.size = ring.layout.sq_off.array + entries * sizeof(unsigned);
    ring.queues = mmap(NULL, ring.size, PROT_READ | PROT_WRITE, MAP_SHARED, ring.descriptor, IORING_OFF_SQ_RING);
    ring.requests = mmap(NULL, entries * sizeof *ring.requests, PROT_READ | PROT_WRITE, MAP_SHARED, ring.descriptor,
                         IORING_OFF_SQES);
    REQUIRE(ring.queues != MAP_FAILED && ring.requests != MAP_FAILED);
}

NOINLINE static void close_ring(void) {
    REQUIRE(munmap(ring.requests, ring.layout.sq_entries * sizeof *ring.requests) == 0);
    REQUIRE(munmap(ring.queues, ring.size) == 0 && close(ring.descriptor) == 0);
}

/* The slots are used backwards, so that their order is not that of the queue. */
NOINLINE static void submit(struct io_uring_sqe request) {
    unsigned mask = ring.layout.sq_entries - 1, place = RING_WORD(sq_off.tail) & mask;
    ring.requests[mask - place] = request;
    (&RING_WORD(sq_off.array))[place] = mask - place;
    RING_WORD(sq_off.tail)++;
    REQUIRE(syscall(SYS_io_uring_enter, ring.descriptor, 1, 0, 0, NULL, 0) == 1);
}

NOINLINE static struct completion complete(void) {
    while (RING_WORD(cq_off.head) == RING_WORD(cq_off.tail))
        REQUIRE(syscall(SYS_io_uring_enter, ring.descriptor, 0, 1, IORING_ENTER_GETEVENTS, NULL, 0) == 0);
    struct completion *slots = (void *)(ring.queues + ring.layout.cq_off.cqes);
    struct completion completion = slots[RING_WORD(cq_off.head) & (ring.layout.cq_entries - 1)];
    RING_WORD(cq_off.head)++;
    return completion;
}

NOINLINE static int register_with_ring(unsigned opcode, void *argument, unsigned count) {
    return syscall(SYS_io_uring_register, ring.descriptor, opcode, argument, count);
}
#endif

#define SUBMIT(operation, ...) submit((struct io_uring_sqe){.opcode = IORING_OP_##operation, __VA_ARGS__})
#define WORD(pointer) ((uintptr_t)(pointer))

static inline char *data_of(struct completion completion) { return (char *)(uintptr_t)completion.user_data; }

#endif
