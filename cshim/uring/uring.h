/* Showing io_uring's submissions to the record in src/roots/kernel/io_uring, which has the invariant.
 * The layouts are spelled out, since the library builds without the headers of liburing or Linux 5.1. */
#ifndef CGC_URING_H
#define CGC_URING_H

#include "../shim.h"

#pragma GCC visibility push(hidden)

enum { CGC_RING_SETUP_CALL = 425, CGC_RING_ENTER_CALL, CGC_RING_REGISTER_CALL };

/* `struct io_uring_params`. */
struct cgc_ring_parameters {
    uint32_t sq_entries, cq_entries, flags, sq_thread[2], features, unused[4];
    struct {
        uint32_t head, tail, ring_mask, ring_entries, flags, dropped, array, unused[3];
    } sq_off;
    struct {
        uint32_t head, tail, ring_mask, ring_entries, overflow, cqes, unused[4];
    } cq_off;
};

/* ---- calls.c ---- */

/* For the wrappers of `syscall`, `mmap` and `munmap`. The second is only told of calls that succeeded. */
void cgc_before_ring_call(long number, long a, long b);
void cgc_after_ring_call(long number, long a, long b, long c, long d, long e, long f, long result);

/* Comes before `io_uring_enter`, to see the requests, and after it, to see completions that are not yet consumed. */
void cgc_follow_ring(int ring);

/* Makes a call to the record, unless this is a signal handler that has interrupted one. */
extern __thread bool cgc_is_in_ring_record __attribute__((tls_model("initial-exec")));
#define TELL_RECORD(call) \
    (!cgc_is_in_ring_record && (cgc_is_in_ring_record = true, call, cgc_is_in_ring_record = false, true))

/* ---- registrations.c ---- */

struct iovec;
struct cgc_buffer_ring {
    uintptr_t address;
    uint32_t entries;
    uint16_t group;
};

/* The same two, for `io_uring_register`. */
void cgc_before_registering(unsigned opcode);
void cgc_after_registering(int ring, unsigned opcode, const void *argument, unsigned count, long result);
/* Either array may be NULL. */
void cgc_note_resources(int ring, unsigned first, const struct iovec *buffers, const uint64_t *tags, unsigned count);
void cgc_note_buffer_ring(int ring, uint16_t group, uintptr_t address);

/* ---- liburing.c ---- */

struct cgc_symbols;
void cgc_serve_liburing(const struct cgc_symbols *library);

#pragma GCC visibility pop

#endif
