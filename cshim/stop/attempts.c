/* Making a system call from the stop handler, on behalf of the program.
 *
 * The handler runs with every signal blocked. Each wait takes on the program's mask, atomically
 * where the kernel can, so the program's own signals still end it. */
#include "frames.h"
#include "restart.h"
#include <poll.h>

/* Makes one attempt at `attempt`, on behalf of `call`. */
long cgc_try(struct cgc_call *call, struct cgc_call attempt) {
    attempt.context = call->context;
    attempt.stopped = attempt.owes_confirmation = false;
    long result = cgc_repeat(&attempt);
    /* A handler that ran between two attempts would end neither. */
    if (attempt.unmask && !attempt.stopped) cgc_set_mask(UINT64_MAX);
    call->stopped = attempt.stopped;
    call->owes_confirmation |= attempt.owes_confirmation;
    return result;
}

static bool run_handlers_under(struct cgc_call *call, long mask) {
    long result;
    do {
        struct timespec no_wait = {0, 0};
        result = cgc_try(call, (struct cgc_call){.number = SYS_ppoll,
                                                 .arguments = {0, 0, (long)&no_wait, mask, CGC_KERNEL_SET_BYTES}});
    } while (must_retry(call, result));
    confirm_resumed(call);
    return result == -EINTR;
}

/* Delivers the signals that came during the pause, and tells whether a handler ran. */
bool cgc_run_waiting_handlers(struct cgc_call *call) { return run_handlers_under(call, program_mask(call)); }

/* One attempt at a call that takes no signal mask. */
long cgc_try_unmasked(struct cgc_call *call, struct cgc_call attempt) {
    if (cgc_run_waiting_handlers(call)) return call->stopped = false, -EINTR;
    attempt.unmask = (const void *)program_mask(call);
    return cgc_try(call, attempt);
}

/* One attempt at a call that has `mask` among its arguments. Signals that the program ignores queue
 * up while all are blocked, and would end an `epoll_wait`, so they are taken first. */
long cgc_try_masked(struct cgc_call *call, struct cgc_call attempt, long mask) {
    if (run_handlers_under(call, mask)) return call->stopped = false, -EINTR;
    return cgc_try(call, attempt);
}

/* Repeats `attempt` with the time until `deadline` as its argument `timeout`. */
long cgc_try_until(struct cgc_call *call, struct cgc_call attempt, long mask, int timeout, int64_t deadline) {
    long result;
    do {
        struct timespec left = time_until(deadline);
        if (deadline != NEVER) attempt.arguments[timeout] = (long)&left;
        if (deadline != NEVER && attempt.number == SYS_epoll_pwait)
            attempt.arguments[timeout] = (cgc_nanoseconds(&left) + MILLISECOND - 1) / MILLISECOND;
        result = mask ? cgc_try_masked(call, attempt, mask) : cgc_try_unmasked(call, attempt);
    } while (must_retry(call, result));
    return result;
}

/* Returns the descriptor's events, 0 at the deadline, or an error. */
long cgc_await_descriptor(struct cgc_call *call, int descriptor, short events, int64_t deadline) {
    struct pollfd request = {descriptor, events, 0};
    long mask = program_mask(call);
    struct cgc_call attempt = {.number = SYS_ppoll, .arguments = {(long)&request, 1, 0, mask, CGC_KERNEL_SET_BYTES}};
    long ready = cgc_try_until(call, attempt, mask, 2, deadline);
    return ready > 0 ? request.revents : ready;
}
