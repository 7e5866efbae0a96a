/* Going on with an interrupted system call, so that it ends when and as it would have.
 *
 * The handler runs with every signal blocked. Each wait takes on the program's mask, atomically
 * where the kernel can, so the program's own signals still end it. */
#include "shim.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>

enum { NEVER = -1, MILLISECOND = 1000000, SECOND = 1000000000, MEMORY_DEVICES = 1 };

static long program_mask(const struct cgc_call *call) { return (long)&call->context->uc_sigmask; }

static struct timespec time_until(int64_t deadline) {
    int64_t left = deadline - cgc_now();
    return left > 0 ? (struct timespec){left / SECOND, left % SECOND} : (struct timespec){0, 0};
}

/* Makes one attempt at `attempt`, on behalf of `call`. */
static long try(struct cgc_call *call, struct cgc_call attempt) {
    attempt.context = call->context;
    attempt.stopped = attempt.owes_report = false;
    long result = cgc_repeat(&attempt);
    call->stopped = attempt.stopped;
    call->owes_report |= attempt.owes_report;
    return result;
}

static bool must_retry(const struct cgc_call *call, long result) { return call->stopped && result == -EINTR; }

static bool run_handlers_under(struct cgc_call *call, long mask) {
    long result;
    do {
        struct timespec no_wait = {0, 0};
        result = try(call, (struct cgc_call){.number = SYS_ppoll,
                                             .arguments = {0, 0, (long)&no_wait, mask, CGC_KERNEL_SET_BYTES}});
    } while (must_retry(call, result));
    if (call->owes_report) cgc_report_back();
    call->owes_report = false;
    return result == -EINTR;
}

/* Delivers the signals that came during the pause, and tells whether a handler ran. */
bool cgc_run_waiting_handlers(struct cgc_call *call) { return run_handlers_under(call, program_mask(call)); }

/* One attempt at a call that takes no signal mask. */
static long try_unmasked(struct cgc_call *call, struct cgc_call attempt) {
    if (cgc_run_waiting_handlers(call)) return call->stopped = false, -EINTR;
    attempt.unmask = (const void *)program_mask(call);
    return try(call, attempt);
}

/* One attempt at a call that has `mask` among its arguments. */
static long try_masked(struct cgc_call *call, struct cgc_call attempt, long mask) {
    if (call->owes_report && run_handlers_under(call, mask)) return call->stopped = false, -EINTR;
    return try(call, attempt);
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
        result = mask ? try_masked(call, attempt, mask) : try_unmasked(call, attempt);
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
static long go_on_selecting(struct cgc_call *call) {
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

static long go_on_with_epoll(struct cgc_call *call) {
    struct cgc_call attempt = *call;
    long mask = with_mask(call, &attempt, 4, call->number != SYS_epoll_wait && call->arguments[4]);
    if (call->number == SYS_epoll_pwait2)
        return until(call, attempt, mask, 3, deadline_from(call->started, call->arguments[3]));
    int milliseconds = call->arguments[3];
    attempt.number = SYS_epoll_pwait;
    return until(call, attempt, mask, 3, milliseconds < 0 ? NEVER : call->started + (int64_t)milliseconds * MILLISECOND);
}

static long go_on_with_timeout(struct cgc_call *call, int timeout) {
    return until(call, *call, 0, timeout, deadline_from(call->started, call->arguments[timeout]));
}

/* ---- Transfers ---- */

static bool is_output(long number) {
    return number == SYS_write || number == SYS_writev || number == SYS_sendto || number == SYS_sendmsg ||
           number == SYS_sendmmsg || number == SYS_connect || number == SYS_sendfile;
}

static long flags_of(const struct cgc_call *call) {
    if (call->number == SYS_sendto || call->number == SYS_recvfrom) return call->arguments[3];
    return call->number == SYS_sendmsg || call->number == SYS_recvmsg ? call->arguments[2] : 0;
}

static bool socket_option(long socket, int name, void *value, socklen_t size) {
    return cgc_syscall(SYS_getsockopt, socket, SOL_SOCKET, name, (long)value, (long)&size, 0) == 0;
}

static bool socket_option_is(long socket, int name, int expected) {
    int value;
    return socket_option(socket, name, &value, sizeof value) && value == expected;
}

/* What remains of the buffer that a transfer is in after `done` bytes; empty at the end. */
static struct iovec rest_after(const struct cgc_call *call, size_t done) {
    bool is_random = call->number == SYS_getrandom;
    struct iovec single = {(void *)call->arguments[!is_random], call->arguments[1 + !is_random]};
    const struct iovec *part = &single;
    size_t count = 1;
    if (call->number == SYS_writev) {
        part = single.iov_base, count = single.iov_len;
    } else if (call->number == SYS_sendmsg || call->number == SYS_recvmsg) {
        const struct msghdr *message = single.iov_base;
        part = message->msg_iov, count = message->msg_iovlen;
    }
    for (; count > 0; done -= part->iov_len, part++, count--)
        if (done < part->iov_len) return (struct iovec){(char *)part->iov_base + done, part->iov_len - done};
    return (struct iovec){NULL, 0};
}

/* Whether the call, left alone, would have moved all its bytes before it returned. */
static bool moves_everything(const struct cgc_call *call) {
    long descriptor = call->arguments[0], flags = flags_of(call);
    struct stat file;
    switch (call->number) {
    case SYS_getrandom:
        return true;
    case SYS_read:
        return cgc_syscall4(SYS_lseek, descriptor, 0, SEEK_CUR, 0) == 0 &&
               cgc_syscall4(SYS_fstat, descriptor, (long)&file, 0, 0) == 0 && S_ISCHR(file.st_mode) &&
               major(file.st_rdev) == MEMORY_DEVICES && minor(file.st_rdev) <= 9;
    case SYS_recvfrom:
    case SYS_recvmsg:
        if ((flags & (MSG_WAITALL | MSG_PEEK)) != MSG_WAITALL || !socket_option_is(descriptor, SO_TYPE, SOCK_STREAM))
            return false;
        /* fall through */
    case SYS_write:
    case SYS_writev:
    case SYS_sendto:
    case SYS_sendmsg:
        /* Only streams are cut short by signals, and they cannot seek. */
        return !(flags & MSG_DONTWAIT) && !(cgc_syscall4(SYS_fcntl, descriptor, F_GETFL, 0, 0) & O_NONBLOCK) &&
               cgc_syscall4(SYS_lseek, descriptor, 0, SEEK_CUR, 0) == -ESPIPE;
    default:
        return false;
    }
}

/* The call that moves `rest`, a piece of what `call` was given. */
static struct cgc_call for_rest(const struct cgc_call *call, struct iovec rest) {
    long base = (long)rest.iov_base, size = rest.iov_len, number = call->number;
    if (number == SYS_getrandom) return (struct cgc_call){.number = number, .arguments = {base, size, call->arguments[2]}};
    number = number == SYS_writev ? SYS_write : number == SYS_sendmsg ? SYS_sendto : number == SYS_recvmsg ? SYS_recvfrom : number;
    return (struct cgc_call){.number = number, .arguments = {call->arguments[0], base, size, flags_of(call)}};
}

/* Waits for a socket with a timeout to be ready. Returns 0, or what the call should fail with. */
static long await_socket(struct cgc_call *call) {
    long socket = call->arguments[0];
    bool output = is_output(call->number);
    struct timeval limit = {0, 0};
    if (call->number != SYS_getrandom) socket_option(socket, output ? SO_SNDTIMEO : SO_RCVTIMEO, &limit, sizeof limit);
    if (!limit.tv_sec && !limit.tv_usec) return 0;

    int64_t deadline = call->started + cgc_nanoseconds(&(struct timespec){limit.tv_sec, limit.tv_usec * 1000});
    /* A local socket that is not yet connected always polls as ready. */
    if (call->number == SYS_connect && socket_option_is(socket, SO_DOMAIN, AF_UNIX))
        return cgc_now() < deadline ? 0 : -EAGAIN;
    struct pollfd request = {socket, output ? POLLOUT : POLLIN, 0};
    struct cgc_call attempt = {.number = SYS_ppoll, .arguments = {(long)&request, 1}};
    long mask = with_mask(call, &attempt, 3, false);
    long ready = until(call, attempt, mask, 2, deadline);
    return ready > 0 ? 0 : ready < 0 ? ready : call->number == SYS_connect ? -EINPROGRESS : -EAGAIN;
}

static long go_on_transferring(struct cgc_call *call, long done) {
    for (bool carry_on = true; carry_on;) {
        struct iovec rest = done ? rest_after(call, done) : (struct iovec){NULL, 0};
        if (done && !rest.iov_len) break;
        long result = await_socket(call);
        if (result < 0) return done ?: result;
        result = try_unmasked(call, done ? for_rest(call, rest) : *call);
        if (must_retry(call, result)) continue;
        if (result <= 0) return done ?: result;
        carry_on = (done && (size_t)result == rest.iov_len) || (call->stopped && moves_everything(call));
        done += result;
        /* A timeout is for each wait, not for the whole transfer. */
        call->started = cgc_now();
    }
    return done;
}

/* ---- Which is which ---- */

static bool is_transfer(long number) {
    return is_output(number) || number == SYS_read || number == SYS_readv || number == SYS_recvfrom ||
           number == SYS_recvmsg || number == SYS_recvmmsg || number == SYS_accept || number == SYS_accept4 ||
           number == SYS_getrandom;
}

static bool is_futex_wait(const struct cgc_call *call) {
    int operation = call->arguments[1] & FUTEX_CMD_MASK;
    return call->number == SYS_futex && (operation == FUTEX_WAIT || operation == FUTEX_WAIT_BITSET);
}

static bool is_among(long number, const short *numbers) {
    while (*numbers && *numbers != number) numbers++;
    return *numbers;
}

bool cgc_can_go_on(const struct cgc_call *call, enum cgc_interruption how) {
    static const short restarted[] = {SYS_wait4, SYS_waitid, SYS_open, SYS_openat, SYS_flock, SYS_fcntl, SYS_ioctl,
                                      SYS_mq_timedsend, SYS_mq_timedreceive, SYS_splice, SYS_tee, 0};
    static const short failed[] = {SYS_nanosleep, SYS_clock_nanosleep, SYS_poll, SYS_ppoll, SYS_select, SYS_pselect6,
                                   SYS_epoll_wait, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_pause, SYS_rt_sigsuspend,
                                   SYS_rt_sigtimedwait, SYS_semop, SYS_semtimedop, SYS_msgsnd, SYS_msgrcv,
                                   SYS_io_getevents, SYS_splice, SYS_restart_syscall, 0};
    if (how == CGC_CUT_SHORT)
        return is_transfer(call->number) && moves_everything(call) &&
               rest_after(call, call->context->uc_mcontext.gregs[REG_RAX]).iov_len;
    return is_transfer(call->number) || is_futex_wait(call) ||
           is_among(call->number, how == CGC_REWOUND ? restarted : failed);
}

long cgc_go_on(struct cgc_call *call) {
    long result = call->context->uc_mcontext.gregs[REG_RAX];
    if (is_transfer(call->number)) return go_on_transferring(call, result > 0 ? result : 0);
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
        return go_on_selecting(call);
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
    case SYS_epoll_pwait2:
        return go_on_with_epoll(call);
    case SYS_rt_sigtimedwait:
        return go_on_with_timeout(call, 2);
    case SYS_semtimedop:
        return go_on_with_timeout(call, 3);
    case SYS_io_getevents:
        return go_on_with_timeout(call, 4);
    default:
        return repeat(call, call->number);
    }
}
