/* What the files share that repeat calls and finish I/O. */
#ifndef CGC_RESTART_H
#define CGC_RESTART_H

#include "stop.h"
#include <errno.h>

#pragma GCC visibility push(hidden)

enum { NEVER = -1, MILLISECOND = 1000000, SECOND = 1000000000 };

static inline long program_mask(const struct cgc_call *call) { return (long)&call->context->uc_sigmask; }

static inline bool must_retry(const struct cgc_call *call, long result) { return call->stopped && result == -EINTR; }

static inline void confirm_resumed(struct cgc_call *call) {
    if (call->owes_confirmation) cgc_confirm_resumed();
    call->owes_confirmation = false;
}

static inline struct timespec time_until(int64_t deadline) {
    int64_t left = deadline - cgc_now();
    return left > 0 ? (struct timespec){left / SECOND, left % SECOND} : (struct timespec){0, 0};
}

/* attempts.c */
long cgc_try(struct cgc_call *call, struct cgc_call attempt);
long cgc_try_unmasked(struct cgc_call *call, struct cgc_call attempt);
long cgc_try_masked(struct cgc_call *call, struct cgc_call attempt, long mask);
long cgc_try_until(struct cgc_call *call, struct cgc_call attempt, long mask, int timeout, int64_t deadline);
long cgc_await_descriptor(struct cgc_call *call, int descriptor, short events, int64_t deadline);

/* transfers.c */
bool cgc_is_transfer(long number);
bool cgc_was_cut_short(const struct cgc_call *call, long done);
long cgc_restart_transfer(struct cgc_call *call, long done);
int64_t cgc_terminal_timeout(const struct cgc_call *call);
long cgc_restart_terminal_read(struct cgc_call *call);

#pragma GCC visibility pop

#endif
