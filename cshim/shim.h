/* What the parts of the shim share with each other and with the Rust side.
 *
 * The shim is the C that Rust cannot say: `pthread_cancel` unwinds through the wrappers of
 * blocking calls, and through the stop handler when that restarts one. */
#ifndef CGC_SHIM_H
#define CGC_SHIM_H

#include <errno.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>

#ifndef SYS_epoll_pwait2
#define SYS_epoll_pwait2 441
#endif

#ifndef SYS_process_madvise
#define SYS_process_madvise 440
#endif

#pragma GCC visibility push(hidden)

enum { CGC_CANCEL_SIGNAL = 32, CGC_STOP_SIGNAL = 33, CGC_KERNEL_SET_BYTES = 8, PAGE = 4096 };

/* Either signal may stop a thread. */
#define CGC_STOP_BITS (1UL << (CGC_STOP_SIGNAL - 1) | 1UL << (CGC_CANCEL_SIGNAL - 1))

/* Returns a negated errno on failure. In arch/syscalls.S. */
long cgc_syscall(long number, long a, long b, long c, long d, long e, long f);

static inline long cgc_syscall4(long number, long a, long b, long c, long d) {
    return cgc_syscall(number, a, b, c, d, 0, 0);
}

static inline bool cgc_is_readable(const void *word) {
    /* The kernel reads the set before it finds fault with the first argument. */
    return word && cgc_syscall4(SYS_rt_sigprocmask, -1, (long)word, 0, CGC_KERNEL_SET_BYTES) == -EINVAL;
}

static inline int64_t cgc_nanoseconds(const struct timespec *time) {
    const int64_t century = 100LL * 365 * 24 * 3600;
    return (time->tv_sec < century ? time->tv_sec : century) * 1000000000 + time->tv_nsec;
}

static inline int64_t cgc_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return cgc_nanoseconds(&now);
}

/* ---- glibc.c ---- */

/* Whether glibc has never made a thread in this process. */
bool cgc_is_single_threaded(void);
/* Whether this thread is in glibc's lists. Before 2.34 it is not until libpthread has started. */
bool cgc_is_thread_listed(void);
/* A stop has made the call at `site` fail, for want of its number. */
void cgc_note_unproved_call(uintptr_t site);

/* ---- The Rust side ---- */

/* Mirrors `Carrier` in src/roots/kernel/values.rs. */
enum cgc_carrier {
    CGC_TIMER = 1,
    CGC_REQUEST,
    CGC_NOTIFICATION,
    CGC_SIGNAL,
    CGC_AIO_EVENT,
    CGC_AIO_BUFFER,
};

enum cgc_channel { CGC_SOCKET = 1, CGC_POSIX_QUEUE, CGC_SYSTEM_V_QUEUE };

enum cgc_page_change {
    CGC_PROTECT, CGC_ADVISE, CGC_REPLACE, CGC_MOVE, CGC_GUARD, CGC_EMPTY, CGC_PAGE_OUT, CGC_LOCK, CGC_LOCK_ALL
};

struct cgc_extent {
    uintptr_t start, end;
};

struct cgc_extent cgc_function_at(uintptr_t address);
void cgc_before_fork(bool has_threads);
void cgc_after_fork(bool in_child);
void cgc_before_exit(void);
void cgc_after_failed_exit(void);
void cgc_note_launch(const char *path, const char *command, char *const *environment, bool in_place, long count);
bool cgc_before_fatal_signal(int signal);
void cgc_record_value(enum cgc_carrier carrier, uintptr_t id, const void *value, int signal);
void cgc_forget_value(enum cgc_carrier carrier, uintptr_t id);
void cgc_note_message(enum cgc_carrier carrier, const void *message, size_t size, bool sent);
void cgc_note_sent(enum cgc_channel channel, int handle, const void *message, size_t size);
void cgc_start_recording(void);
size_t cgc_queue_epoch(void);
void cgc_note_received(enum cgc_channel channel, int handle, const void *message, size_t size, size_t epoch);
void cgc_note_epoll(int set, int descriptor, uint64_t data);
size_t cgc_before_page_change(struct cgc_extent pages, enum cgc_page_change change, int advice);
void cgc_count_aio(long contexts, long requests);
void cgc_note_unrecorded(void);
void cgc_note_clone(int flags);
uint32_t cgc_heap_epoch(void);

#pragma GCC visibility pop

#endif
