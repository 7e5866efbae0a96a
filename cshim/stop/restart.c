/* Restarting an interrupted system call, so that it ends when and as it would have. */
#include "restart.h"
#include <linux/aio_abi.h>
#include <linux/futex.h>

/* ---- Waits ---- */

static long repeat(struct cgc_call *call, long number) {
    struct cgc_call attempt = *call;
    attempt.number = number;
    return cgc_try_until(call, attempt, 0, 0, NEVER);
}

static int64_t deadline_from(int64_t start, long timeout) {
    return timeout ? start + cgc_nanoseconds((const struct timespec *)timeout) : NEVER;
}

/* Gives `attempt` the program's mask as argument `index`, unless it brought its own. */
static long with_mask(struct cgc_call *call, struct cgc_call *attempt, int index, bool has_own) {
    if (!has_own) attempt->arguments[index] = program_mask(call);
    attempt->arguments[index + 1] = CGC_KERNEL_SET_BYTES;
    return attempt->arguments[index];
}

/* `select` and `ppoll` keep the time that is left in the caller's own structure. */
static long restart_select(struct cgc_call *call) {
    struct cgc_call attempt = *call;
    int index = call->number == SYS_ppoll ? 2 : 4, unit = call->number == SYS_select ? 1000 : 1;
    long *left = (long *)call->arguments[index], mask, pair[2] = {program_mask(call), CGC_KERNEL_SET_BYTES};
    int64_t deadline = left ? call->interrupted + cgc_nanoseconds(&(struct timespec){left[0], left[1] * unit}) : NEVER;
    if (call->number == SYS_ppoll) {
        mask = with_mask(call, &attempt, 3, call->arguments[3]);
    } else {
        const long *own = call->number == SYS_pselect6 ? (const long *)call->arguments[5] : NULL;
        mask = pair[0] = own && own[0] ? own[0] : pair[0];
        attempt.number = SYS_pselect6;
        attempt.arguments[5] = (long)pair;
    }
    long result = cgc_try_until(call, attempt, mask, index, deadline);
    /* The kernel tolerates a read-only structure, so it makes the first write. */
    if (left && cgc_syscall4(SYS_rt_sigpending, (long)left, CGC_KERNEL_SET_BYTES, 0, 0) == 0) {
        struct timespec rest = time_until(deadline);
        left[0] = rest.tv_sec, left[1] = rest.tv_nsec / unit;
    }
    return result;
}

static long restart_epoll(struct cgc_call *call) {
    struct cgc_call attempt = *call;
    long mask = with_mask(call, &attempt, 4, call->number != SYS_epoll_wait && call->arguments[4]);
    if (call->number == SYS_epoll_pwait2)
        return cgc_try_until(call, attempt, mask, 3, deadline_from(call->started, call->arguments[3]));
    int milliseconds = call->arguments[3];
    attempt.number = SYS_epoll_pwait;
    return cgc_try_until(call, attempt, mask, 3,
                         milliseconds < 0 ? NEVER : call->started + (int64_t)milliseconds * MILLISECOND);
}

static long restart_with_timeout(struct cgc_call *call, int timeout) {
    return cgc_try_until(call, *call, 0, timeout, deadline_from(call->started, call->arguments[timeout]));
}

/* `io_getevents` returns the events that it has, however few were asked for at least. */
static long restart_aio_wait(struct cgc_call *call, long done) {
    const long *own = call->number == SYS_io_pgetevents ? (const long *)call->arguments[5] : NULL;
    int64_t deadline = deadline_from(call->started, call->arguments[4]);
    long result;
    do {
        struct cgc_call attempt = *call;
        attempt.arguments[1] -= done, attempt.arguments[2] -= done,
            attempt.arguments[3] += done * sizeof(struct io_event);
        result = cgc_try_until(call, attempt, own ? own[0] : 0, 4, deadline);
        if (result > 0) done += result;
    } while (result > 0 && call->stopped && done < call->arguments[1]);
    return done ?: result;
}

/* `io_uring_enter` reports a signal only if it has neither submitted anything nor a completion to
 * show. Otherwise it returns the number submitted, as if its wait were over. */
static long restart_ring_wait(struct cgc_call *call, long result) {
    struct extended {
        long mask;
        uint32_t mask_bytes, least_wait;
        long timeout;
    } extended = {.mask = call->arguments[3] & CGC_RING_EXTENDED ? 0 : call->arguments[4]};
    struct cgc_call attempt = *call;
    long flags = call->arguments[3], submitted = result > 0 ? result : 0;
    if ((flags & (CGC_RING_EXTENDED | CGC_RING_REGISTERED_WAIT)) == CGC_RING_EXTENDED)
        extended = *(const struct extended *)call->arguments[4], attempt.arguments[4] = (long)&extended;
    int64_t deadline = deadline_from(call->started, flags & CGC_RING_ABSOLUTE ? 0 : extended.timeout);
    if (flags & CGC_RING_WAITS && (submitted || result == 0)) attempt.arguments[1] = 0;
    do {
        struct timespec left = time_until(deadline);
        if (deadline != NEVER) extended.timeout = (long)&left;
        result = extended.mask ? cgc_try_masked(call, attempt, extended.mask) : cgc_try_unmasked(call, attempt);
    } while (must_retry(call, result) || (call->stopped && result == 0 && (uint32_t)call->arguments[2] > 1 &&
                                          (deadline == NEVER || cgc_now() < deadline)));
    return submitted ?: result;
}

/* ---- Which is which ---- */

static bool is_futex_wait(const struct cgc_call *call) {
    int operation = call->arguments[1] & FUTEX_CMD_MASK;
    return call->number == SYS_futex && (operation == FUTEX_WAIT || operation == FUTEX_WAIT_BITSET);
}

static bool is_among(long number, const short *numbers) {
    while (*numbers && *numbers != number) numbers++;
    return *numbers;
}

/* The kernel restarts a rewound call by itself. These are the ones that wait, and that a handler
 * without SA_RESTART would have ended. Others, such as `fork` and locks with priority inheritance,
 * go on after any handler. */
static bool is_ended_by_handlers(const struct cgc_call *call) {
    static const short waits[] = {
        SYS_wait4,    SYS_waitid,  SYS_open,     SYS_openat,       CGC_OPENAT2,         SYS_creat,
        SYS_flock,    SYS_fcntl,   SYS_ioctl,    SYS_mq_timedsend, SYS_mq_timedreceive, SYS_tee,
        SYS_vmsplice, SYS_preadv2, SYS_pwritev2, CGC_FUTEX_WAITV,  CGC_FUTEX_WAIT,      0};
    return cgc_is_transfer(call->number) || is_futex_wait(call) || is_among(call->number, waits);
}

static bool is_aio_wait(const struct cgc_call *call) {
    return call->number == SYS_io_getevents || call->number == SYS_io_pgetevents;
}

static bool was_cut_short(const struct cgc_call *call, long done) {
    /* A ring waits only once it has taken every request. */
    if (call->number == CGC_IO_URING_ENTER)
        return call->arguments[3] & CGC_RING_WAITS && done == (uint32_t)call->arguments[1] &&
               (uint32_t)call->arguments[2] > (done == 0);
    return done > 0 && (is_aio_wait(call) ? done < call->arguments[1] : cgc_was_cut_short(call, done));
}

/* A call that fails with EINTR has done nothing, so any can be made again. The exception is `close`,
 * which has given up its descriptor by then. */
bool cgc_can_restart(const struct cgc_call *call, enum cgc_interruption how) {
    if (how == CGC_CUT_SHORT) return was_cut_short(call, cgc_call_result(call->context));
    if (how == CGC_REWOUND) return is_ended_by_handlers(call);
    return call->number >= 0 && call->number != SYS_close && call->number != SYS_rt_sigreturn;
}

/* The cases are the calls with a relative timeout, a signal mask or partial results. */
long cgc_restart(struct cgc_call *call) {
    long result = cgc_call_result(call->context);
    if (cgc_is_transfer(call->number)) return cgc_restart_transfer(call, result > 0 ? result : 0);
    struct cgc_call suspend = {.number = SYS_rt_sigsuspend, .arguments = {call->arguments[0]}};
    switch (call->number) {
    case SYS_clock_nanosleep:
        return repeat(call, call->arguments[1] & TIMER_ABSTIME ? call->number : SYS_restart_syscall);
    case SYS_futex: return repeat(call, is_futex_wait(call) && call->arguments[3] ? SYS_restart_syscall : call->number);
    case SYS_nanosleep:
    case SYS_poll: return repeat(call, SYS_restart_syscall);
    case SYS_pause:
    case SYS_rt_sigsuspend: {
        long mask = with_mask(call, &suspend, 0, call->number != SYS_pause);
        return cgc_try_until(call, suspend, mask, 0, NEVER);
    }
    case SYS_select:
    case SYS_pselect6:
    case SYS_ppoll: return restart_select(call);
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
    case SYS_epoll_pwait2: return restart_epoll(call);
    case SYS_rt_sigtimedwait: return restart_with_timeout(call, 2);
    case SYS_semtimedop: return restart_with_timeout(call, 3);
    case SYS_io_getevents:
    case SYS_io_pgetevents: return restart_aio_wait(call, result > 0 ? result : 0);
    case CGC_IO_URING_ENTER: return restart_ring_wait(call, result);
    default: return repeat(call, call->number);
    }
}
