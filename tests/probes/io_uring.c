/* What the kernel holds for a ring is kept for as long as it does, and no longer. */
#include "probe.h"
#include "ring.h"
#include <sys/eventfd.h>
#include <sys/socket.h>

/* Older headers lack these. */
enum {
    MULTISHOT = 1,
    UPDATE_USER_DATA = 4,
    MORE = 2,
    REGISTER_FILES2 = 13,
    REGISTER_PBUF_RING = 22,
    UNREGISTER_PBUF_RING
};
enum { ENTRIES = 4, GROUP = 7 };

static int ends[2];

static void begin(void) {
    open_ring(ENTRIES, 0);
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
}

static void send_bytes(int count) { REQUIRE(write(ends[1], (char[VICTIMS]){0}, count) == count); }

/* Overwrites the entries of both queues. */
static void flush(void) {
    for (int i = 0; i < 4 * ENTRIES; i++) {
        SUBMIT(NOP, .user_data = 1);
        REQUIRE(complete().user_data == 1);
    }
}

static bool is_kept(void) { return flush(), ballast_is_kept(); }
static bool is_gone(void) { return flush(), ballast_is_gone(); }

static void await_ballast(void) {
    EACH(i) SUBMIT(POLL_ADD, .fd = ends[0], .poll_events = POLLIN, .user_data = WORD(ballast()));
}

static void receive_ballast(void) {
    EACH(i) REQUIRE(all_bytes(data_of(complete()), BALLAST_SIZE, 'b'));
}

static void finish_reads(void) {
    REQUIRE(is_kept());
    send_bytes(VICTIMS);
    EACH(i) REQUIRE(complete().res == 1);
    REQUIRE(is_gone());
}

SCENARIO(user_data) {
    begin(), await_ballast();
    REQUIRE(is_kept());
    send_bytes(1), receive_ballast();
    REQUIRE(is_gone());
}

SCENARIO(overflowed_completions) {
    begin();
    EACH(i) SUBMIT(NOP, .user_data = WORD(ballast()));
    REQUIRE(ballast_is_kept());
    receive_ballast();
    REQUIRE(is_gone());
}

/* The flush completes requests with the same `user_data` meanwhile. */
SCENARIO(buffers_of_requests_that_look_alike) {
    begin();
    EACH(i) SUBMIT(READ, .fd = ends[0], .addr = WORD(ballast()), .len = 1, .user_data = 1);
    finish_reads();
}

SCENARIO(vectors) {
    begin();
    EACH(i) {
        struct iovec parts[] = {{NULL, 0}, {ballast(), 1}};
        SUBMIT(READV, .fd = ends[0], .addr = WORD(parts), .len = 2, .user_data = 2 + i);
    }
    finish_reads();
}

SCENARIO(messages) {
    static struct msghdr message;
    begin();
    EACH(i) {
        struct iovec part = {i % 2 ? ballast() : malloc(1), 1};
        message = (struct msghdr){.msg_iov = &part,
                                  .msg_iovlen = 1,
                                  .msg_control = i % 2 ? NULL : ballast(),
                                  .msg_controllen = i % 2 ? 0 : 64};
        SUBMIT(RECVMSG, .fd = ends[0], .addr = WORD(&message), .len = 1, .user_data = 2 + i);
    }
    finish_reads();
}

/* The ring has room for all completions, since an overflow would end the requests. */
SCENARIO(multishot_requests) {
    uintptr_t hidden[VICTIMS];
    open_ring(2 * VICTIMS, 0);
    REQUIRE(pipe(ends) == 0);
    EACH(i) {
        hidden[i] = hide(ballast());
        SUBMIT(POLL_ADD, .fd = ends[0], .poll_events = POLLIN, .len = MULTISHOT, .user_data = WORD(reveal(hidden[i])));
    }
    send_bytes(1);
    EACH(i) NEEDS(complete().flags & MORE, "multishot polls");
    EACH(i) flush();
    REQUIRE(ballast_is_kept());
    EACH(i) SUBMIT(POLL_REMOVE, .addr = WORD(reveal(hidden[i]))), complete(), complete();
    EACH(i) flush();
    REQUIRE(ballast_is_gone());
}

SCENARIO(updated_user_data) {
    begin();
    EACH(i) {
        SUBMIT(POLL_ADD, .fd = ends[0], .poll_events = POLLIN, .user_data = 2 + i);
        SUBMIT(POLL_REMOVE, .addr = 2 + i, .off = WORD(ballast()), .len = UPDATE_USER_DATA);
        NEEDS(complete().res == 0, "updates of polls");
    }
    REQUIRE(is_kept());
    send_bytes(1), receive_ballast();
    REQUIRE(is_gone());
}

NOINLINE static void register_ballast(void) {
    struct iovec buffers[VICTIMS];
    EACH(i) buffers[i] = (struct iovec){ballast(), 1};
    NEEDS(register_with_ring(IORING_REGISTER_BUFFERS, buffers, VICTIMS) == 0, "room to lock memory");
}

SCENARIO(registered_buffers) {
    begin(), register_ballast();
    REQUIRE(is_kept());
    REQUIRE(register_with_ring(IORING_UNREGISTER_BUFFERS, NULL, 0) == 0 && is_gone());
}

NOINLINE static void register_tags(void) {
    int files[VICTIMS];
    uint64_t tags[VICTIMS], request[] = {VICTIMS, 0, WORD(files), WORD(tags)};
    EACH(i) files[i] = ends[0], tags[i] = WORD(ballast());
    NEEDS(register_with_ring(REGISTER_FILES2, request, sizeof request) == 0, "tags");
}

SCENARIO(tags_of_registered_files) {
    begin(), register_tags();
    REQUIRE(is_kept());
    REQUIRE(register_with_ring(IORING_UNREGISTER_FILES, NULL, 0) == 0);
    receive_ballast();
    REQUIRE(is_gone());
}

SCENARIO(provided_buffers) {
    begin();
    EACH(i) {
        SUBMIT(PROVIDE_BUFFERS, .fd = 1, .addr = WORD(ballast()), .len = 1, .off = i, .buf_group = GROUP);
        REQUIRE(complete().res == 0);
    }
    EACH(i) SUBMIT(RECV, .flags = IOSQE_BUFFER_SELECT, .fd = ends[0], .len = 1, .buf_group = GROUP, .user_data = 2 + i);
    finish_reads();
}

NOINLINE static int change_buffer_ring(unsigned opcode, uint64_t *list) {
    uint64_t request[5] = {WORD(list), (list ? VICTIMS : 0) | (uint64_t)GROUP << 32};
    for (int i = 0; list && i < VICTIMS; i++) list[2 * i] = WORD(ballast()), list[2 * i + 1] = 0;
    return register_with_ring(opcode, request, 1);
}

SCENARIO(a_buffer_ring_in_the_heap) {
    begin();
    NEEDS(change_buffer_ring(REGISTER_PBUF_RING, aligned_alloc(PAGE, PAGE)) == 0, "buffer rings");
    REQUIRE(is_kept());
    REQUIRE(change_buffer_ring(UNREGISTER_PBUF_RING, NULL) == 0 && is_gone());
}

NOINLINE static void send_victims(void) {
    EACH(i) REQUIRE(write(ends[1], &(char *){victim(i)}, sizeof(char *)) == sizeof(char *));
}

/* Each read waits for a timer, and so falls in some pause. The many descriptors prolong the time
 * between the survey of the pages and the look into the pipe. */
SCENARIO(reads_into_untouched_pages_during_a_pause) {
    enum { STRIDE = 4 * MIB };
    char *block = opaque(malloc((VICTIMS + 32) * (size_t)STRIDE));
    open_ring(2 * VICTIMS, 0);
    for (int i = 0; i < 500; i++) REQUIRE(eventfd(0, 0) >= 0);
    REQUIRE(pipe(ends) == 0);
    send_victims();
    EACH(i) {
        SUBMIT(TIMEOUT, .flags = IOSQE_IO_DRAIN, .addr = WORD(&((struct timespec){0, 5000000})), .len = 1);
        SUBMIT(READ, .flags = IOSQE_IO_DRAIN, .fd = ends[0], .addr = WORD(block + (i + 1) * (size_t)STRIDE),
               .len = sizeof block);
    }
    while (poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, 0)) REQUIRE(cgc_collect() == 0);
    EACH(i) complete(), complete();
    leak(32);
    EACH(i) REQUIRE(intact(*(char **)(block + (i + 1) * (size_t)STRIDE), i));
    REQUIRE(stats().reclaimed_bytes > 0);
}

/* The kernel ends the requests of a closed ring in its own time. */
SCENARIO(closed_rings) {
    begin();
    EACH(i) SUBMIT(NOP, .user_data = WORD(ballast())), complete();
    close_ring();
    REQUIRE(ballast_is_gone());
    begin();
    EACH(i) SUBMIT(READ, .fd = ends[0], .addr = WORD(ballast()), .len = 1);
    close_ring();
    REQUIRE(ballast_is_kept());
}

SCENARIO(rings_come_and_go) {
    size_t before = resident_bytes();
    for (int i = 0; i < 500; i++) open_ring(ENTRIES, 0), flush(), close_ring();
    REQUIRE(resident_bytes() < before + MIB);
    user_data();
}

/* The kernel's own thread takes requests as soon as they are published, which only liburing announces. */
#ifdef WITH_LIBURING
SCENARIO(a_polling_thread) {
    open_ring(ENTRIES, IORING_SETUP_SQPOLL);
    REQUIRE(pipe(ends) == 0);
    await_ballast();
    REQUIRE(is_kept());
    send_bytes(1), receive_ballast();
    REQUIRE(is_gone());
}
#else
SCENARIO(no_liburing_is_found) {
    extern int io_uring_submit(void *) __attribute__((weak));
    REQUIRE(!io_uring_submit && !dlsym(RTLD_DEFAULT, "io_uring_queue_init") && cgc_collect() == 0);
}
#endif

/* ---- What cannot be followed ---- */

static void skips_until_closed(void) {
    flush();
    REQUIRE(cgc_collect() == -1 && cgc_collect() == -1);
    close_ring();
    REQUIRE(cgc_collect() == 0);
}

SCENARIO(an_unknown_opcode) {
    begin(), submit((struct io_uring_sqe){.opcode = 250});
    REQUIRE(complete().res == -EINVAL);
    skips_until_closed();
}

SCENARIO(an_unknown_registration) {
    begin();
    REQUIRE(register_with_ring(250, NULL, 0) < 0);
    skips_until_closed();
}

SCENARIO(an_unreadable_vector) {
    begin(), SUBMIT(READV, .fd = ends[0], .addr = PAGE, .len = 1);
    REQUIRE(complete().res == -EFAULT);
    skips_until_closed();
}

SCENARIO(a_submission_by_another_process) {
    begin(), in_child(flush);
    REQUIRE(cgc_collect() == -1);
    close_ring();
    REQUIRE(cgc_collect() == 0);
}
