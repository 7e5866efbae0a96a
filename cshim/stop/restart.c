/* Restarting an interrupted system call, so that it ends when and as it would have.
 *
 * The handler runs with every signal blocked. Each wait takes on the program's mask, atomically
 * where the kernel can, so the program's own signals still end it. */
#include "restart.h"
#include <linux/futex.h>
#include <poll.h>

/* Makes one attempt at `attempt`, on behalf of `call`. */
long cgc_try(struct cgc_call *call, struct cgc_call attempt) {
    attempt.context = call->context;
    attempt.stopped = attempt.owes_confirmation = false;
    long result = cgc_repeat(&attempt);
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
static long try_masked(struct cgc_call *call, struct cgc_call attempt, long mask) {
    if (run_handlers_under(call, mask)) return call->stopped = false, -EINTR;
    return cgc_try(call, attempt);
}

/* ---- Waits ---- */

/* Repeats `attempt` with the time until `deadline` as its argument `timeout`. */
static long until(struct cgc_call *call, struct cgc_call attempt, long mask, int timeout, int64_t deadline) {
    long result;
    do {
        struct timespec left = time_until(deadline);
        if (deadline != NEVER) attempt.arguments[timeout] = (long)&left;
        if (deadline != NEVER && attempt.number == SYS_epoll_pwait)
            attempt.arguments[timeout] = (cgc_nanoseconds(&left) + MILLISECOND - 1) / MILLISECOND;
        result = mask ? try_masked(call, attempt, mask) : cgc_try_unmasked(call, attempt);
    } while (must_retry(call, result));
    return result;
}

static long repeat(struct cgc_call *call, long number) {
    struct cgc_call attempt = *call;
    attempt.number = number;
    return until(call, attempt, 0, 0, NEVER);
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
    long result = until(call, attempt, mask, index, deadline);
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
        return until(call, attempt, mask, 3, deadline_from(call->started, call->arguments[3]));
    int milliseconds = call->arguments[3];
    attempt.number = SYS_epoll_pwait;
    return until(call, attempt, mask, 3, milliseconds < 0 ? NEVER : call->started + (int64_t)milliseconds * MILLISECOND);
}

static long restart_with_timeout(struct cgc_call *call, int timeout) {
    return until(call, *call, 0, timeout, deadline_from(call->started, call->arguments[timeout]));
}

/* Waits for the call's descriptor. Returns its events, 0 at the deadline, or an error. */
long cgc_await_descriptor(struct cgc_call *call, short events, int64_t deadline) {
    struct pollfd request = {call->arguments[0], events, 0};
    struct cgc_call attempt = {.number = SYS_ppoll, .arguments = {(long)&request, 1}};
    long mask = with_mask(call, &attempt, 3, false);
    long ready = until(call, attempt, mask, 2, deadline);
    return ready > 0 ? request.revents : ready;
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

bool cgc_can_restart(const struct cgc_call *call, enum cgc_interruption how) {
    static const short restarted[] = {SYS_wait4, SYS_waitid, SYS_open, SYS_openat, SYS_flock, SYS_fcntl, SYS_ioctl,
                                      SYS_mq_timedsend, SYS_mq_timedreceive, SYS_splice, SYS_tee, 0};
    static const short failed[] = {SYS_nanosleep, SYS_clock_nanosleep, SYS_poll, SYS_ppoll, SYS_select, SYS_pselect6,
                                   SYS_epoll_wait, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_pause, SYS_rt_sigsuspend,
                                   SYS_rt_sigtimedwait, SYS_semop, SYS_semtimedop, SYS_msgsnd, SYS_msgrcv,
                                   SYS_io_getevents, SYS_splice, SYS_restart_syscall, 0};
    if (how == CGC_CUT_SHORT) return cgc_was_cut_short(call, call->context->uc_mcontext.gregs[REG_RAX]);
    return cgc_is_transfer(call->number) || is_futex_wait(call) ||
           is_among(call->number, how == CGC_REWOUND ? restarted : failed);
}

long cgc_restart(struct cgc_call *call) {
    long result = call->context->uc_mcontext.gregs[REG_RAX];
    if (cgc_is_transfer(call->number)) return cgc_restart_transfer(call, result > 0 ? result : 0);
    struct cgc_call suspend = {.number = SYS_rt_sigsuspend, .arguments = {call->arguments[0]}};
    switch (call->number) {
    case SYS_clock_nanosleep:
        return repeat(call, call->arguments[1] & TIMER_ABSTIME ? call->number : SYS_restart_syscall);
    case SYS_futex:
        return repeat(call, call->arguments[3] ? SYS_restart_syscall : call->number);
    case SYS_nanosleep:
    case SYS_poll:
        return repeat(call, SYS_restart_syscall);
    case SYS_pause:
    case SYS_rt_sigsuspend: {
        long mask = with_mask(call, &suspend, 0, call->number != SYS_pause);
        return until(call, suspend, mask, 0, NEVER);
    }
    case SYS_select:
    case SYS_pselect6:
    case SYS_ppoll:
        return restart_select(call);
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
    case SYS_epoll_pwait2:
        return restart_epoll(call);
    case SYS_rt_sigtimedwait:
        return restart_with_timeout(call, 2);
    case SYS_semtimedop:
        return restart_with_timeout(call, 3);
    case SYS_io_getevents:
        return restart_with_timeout(call, 4);
    default:
        return repeat(call, call->number);
    }
}
