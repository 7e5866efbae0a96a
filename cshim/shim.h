/* What the parts of the shim share. rust.h has what they call in Rust.
 *
 * The shim is the C that Rust cannot say: `pthread_cancel` unwinds through the wrappers of
 * blocking calls, and through the stop handler when that restarts one. */
#ifndef CGC_SHIM_H
#define CGC_SHIM_H

#include "rust.h"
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

#pragma GCC visibility pop

#endif
