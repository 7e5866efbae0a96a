/* Restarting interrupted I/O: keeping to its timeout, and moving the rest of what a call would
 * have moved whole. */
#include "restart.h"
#include <asm/termbits.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>

enum { MEMORY_DEVICES = 1, KERNEL_ERESTARTSYS = 512 };
/* Since Linux 5.11, a terminal's read waits for no more bytes than this. */
enum { TERMINAL_PIECE = 64, GLANCE = 5 * MILLISECOND };
#define TERMINAL_TICK (100L * MILLISECOND)

static bool is_output(long number) {
    return number == SYS_write || number == SYS_writev || number == SYS_sendto || number == SYS_sendmsg ||
           number == SYS_sendmmsg || number == SYS_connect || number == SYS_sendfile || number == SYS_splice;
}

bool cgc_is_transfer(long number) {
    return is_output(number) || number == SYS_read || number == SYS_readv || number == SYS_recvfrom ||
           number == SYS_recvmsg || number == SYS_recvmmsg || number == SYS_accept || number == SYS_accept4 ||
           number == SYS_getrandom || number == SYS_copy_file_range;
}

static bool is_batch(const struct cgc_call *call) {
    return call->number == SYS_sendmmsg || call->number == SYS_recvmmsg;
}

static long flags_of(const struct cgc_call *call) {
    if (call->number == SYS_sendto || call->number == SYS_recvfrom || is_batch(call)) return call->arguments[3];
    return call->number == SYS_sendmsg || call->number == SYS_recvmsg ? call->arguments[2] : 0;
}

/* The one that it may wait for when it has done part of its work. */
static int descriptor_of(const struct cgc_call *call) { return call->arguments[call->number == SYS_splice ? 2 : 0]; }

static bool socket_option(long socket, int name, void *value, socklen_t size) {
    return cgc_syscall(SYS_getsockopt, socket, SOL_SOCKET, name, (long)value, (long)&size, 0) == 0;
}

/* Zero if it is no socket. */
static int socket_number(long socket, int name) {
    int value = 0;
    return socket_option(socket, name, &value, sizeof value), value;
}

/* Zero if there is none. */
static int64_t socket_timeout(const struct cgc_call *call) {
    struct timeval limit = {0, 0};
    socket_option(descriptor_of(call), is_output(call->number) ? SO_SNDTIMEO : SO_RCVTIMEO, &limit, sizeof limit);
    return cgc_nanoseconds(&(struct timespec){limit.tv_sec, limit.tv_usec * 1000});
}

static bool is_pipe(long descriptor) { return cgc_syscall4(SYS_fcntl, descriptor, F_GETPIPE_SZ, 0, 0) >= 0; }

/* How many of `wanted` bytes can be read at once. */
static size_t waiting_bytes(long descriptor, size_t wanted) {
    int waiting = 0;
    cgc_syscall4(SYS_ioctl, descriptor, FIONREAD, (long)&waiting, 0);
    return (size_t)waiting < wanted ? (size_t)waiting : wanted;
}

static bool blocks(const struct cgc_call *call) {
    return !(flags_of(call) & MSG_DONTWAIT) &&
           !(cgc_syscall4(SYS_fcntl, descriptor_of(call), F_GETFL, 0, 0) & O_NONBLOCK);
}

/* ---- Bytes ---- */

/* What `sendfile` has yet to move. The kernel has advanced its offset. */
static size_t rest_of_file(const struct cgc_call *call, size_t done) {
    const off_t *offset = (const off_t *)call->arguments[2];
    struct stat file;
    if (cgc_syscall4(SYS_fstat, call->arguments[1], (long)&file, 0, 0) != 0) return 0;
    off_t left = file.st_size - (offset ? *offset : cgc_syscall4(SYS_lseek, call->arguments[1], 0, SEEK_CUR, 0));
    size_t wanted = call->arguments[3] - done;
    return left <= 0 ? 0 : (size_t)left < wanted ? (size_t)left : wanted;
}

static bool has_descriptors(const struct msghdr *message) {
    for (size_t at = 0; message->msg_control && at + sizeof(struct cmsghdr) <= message->msg_controllen;) {
        const struct cmsghdr *header = (const struct cmsghdr *)((const char *)message->msg_control + at);
        if (header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS) return true;
        at += CMSG_ALIGN(header->cmsg_len ?: sizeof *header);
    }
    return false;
}

/* What remains of the buffer that a transfer is in after `done` bytes; empty at the end. */
static struct iovec rest_after(const struct cgc_call *call, size_t done) {
    if (call->number == SYS_sendfile) return (struct iovec){NULL, rest_of_file(call, done)};
    if (call->number == SYS_copy_file_range) return (struct iovec){NULL, call->arguments[4] - done};
    if (call->number == SYS_splice)
        return (struct iovec){NULL, waiting_bytes(call->arguments[0], call->arguments[4] - done)};
    bool is_random = call->number == SYS_getrandom;
    struct iovec single = {(void *)call->arguments[!is_random], call->arguments[1 + !is_random]};
    const struct iovec *part = &single;
    size_t count = 1;
    if (call->number == SYS_writev || call->number == SYS_readv) {
        part = single.iov_base, count = single.iov_len;
    } else if (call->number == SYS_sendmsg || call->number == SYS_recvmsg) {
        const struct msghdr *message = single.iov_base;
        /* Descriptors end a read, even with MSG_WAITALL. */
        part = message->msg_iov,
        count = call->number == SYS_recvmsg && has_descriptors(message) ? 0 : message->msg_iovlen;
    }
    for (; count > 0; done -= part->iov_len, part++, count--)
        if (done < part->iov_len) return (struct iovec){(char *)part->iov_base + done, part->iov_len - done};
    return (struct iovec){NULL, 0};
}

/* Whether the call, left alone, would have moved all its bytes before it returned. */
static bool moves_everything(const struct cgc_call *call) {
    long descriptor = descriptor_of(call), flags = flags_of(call);
    struct stat file;
    switch (call->number) {
    case SYS_getrandom:
    case SYS_copy_file_range: return true;
    case SYS_read:
    case SYS_readv:
        return cgc_syscall4(SYS_lseek, descriptor, 0, SEEK_CUR, 0) == 0 &&
               cgc_syscall4(SYS_fstat, descriptor, (long)&file, 0, 0) == 0 && S_ISCHR(file.st_mode) &&
               major(file.st_rdev) == MEMORY_DEVICES && minor(file.st_rdev) <= 9;
    case SYS_sendfile:
    case SYS_splice:
        /* A pipe takes only what it has room for. */
        return blocks(call) && !is_pipe(descriptor);
    case SYS_recvfrom:
    case SYS_recvmsg:
        if ((flags & (MSG_WAITALL | MSG_PEEK)) != MSG_WAITALL || socket_number(descriptor, SO_TYPE) != SOCK_STREAM)
            return false;
        /* fall through */
    case SYS_write:
    case SYS_writev:
    case SYS_sendto:
    case SYS_sendmsg:
        /* Only streams are cut short by signals, and they cannot seek. */
        return blocks(call) && cgc_syscall4(SYS_lseek, descriptor, 0, SEEK_CUR, 0) == -ESPIPE;
    default: return false;
    }
}

/* The call that moves `rest`, a piece of what `call` was given. */
static struct cgc_call for_rest(const struct cgc_call *call, struct iovec rest) {
    long base = (long)rest.iov_base, size = rest.iov_len, number = call->number;
    if (number == SYS_getrandom)
        return (struct cgc_call){.number = number, .arguments = {base, size, call->arguments[2]}};
    if (number == SYS_copy_file_range || number == SYS_splice) {
        struct cgc_call copy = *call;
        return copy.arguments[4] = size, copy;
    }
    if (number == SYS_readv) number = SYS_read;
    if (number == SYS_sendfile)
        return (struct cgc_call){.number = number,
                                 .arguments = {call->arguments[0], call->arguments[1], call->arguments[2], size}};
    number = number == SYS_writev    ? SYS_write
             : number == SYS_sendmsg ? SYS_sendto
             : number == SYS_recvmsg ? SYS_recvfrom
                                     : number;
    return (struct cgc_call){.number = number, .arguments = {call->arguments[0], base, size, flags_of(call)}};
}

__thread size_t cgc_control_bytes __attribute__((tls_model("initial-exec")));

/* The rest of a `recvmsg` may bring descriptors, which a plain read would close. */
__attribute__((noinline)) static long receive_rest(struct cgc_call *call, struct iovec rest) {
    struct msghdr *whole = (struct msghdr *)call->arguments[1];
    struct msghdr piece = {
        .msg_iov = &rest, .msg_iovlen = 1, .msg_control = whole->msg_control, .msg_controllen = call->control_bytes};
    long result =
        cgc_try_unmasked(call, (struct cgc_call){.number = SYS_recvmsg,
                                                 .arguments = {call->arguments[0], (long)&piece, flags_of(call)}});
    if (result > 0)
        whole->msg_controllen = piece.msg_controllen ?: whole->msg_controllen, whole->msg_flags |= piece.msg_flags;
    return result;
}

static long move_rest(struct cgc_call *call, struct iovec rest) {
    return call->control_bytes ? receive_rest(call, rest) : cgc_try_unmasked(call, for_rest(call, rest));
}

/* Waits in `ppoll` where the call itself would wait wrongly: it would start a socket's timeout
 * afresh, and SA_RESTART would restart it in spite of its progress. Returns the descriptor's
 * events, if it waited, or what the call should fail with. */
static long await_ready(struct cgc_call *call) {
    if (call->number == SYS_getrandom || call->number == SYS_copy_file_range) return 0;
    /* It may be waiting at either end. */
    if (call->number == SYS_splice && !call->has_progress) return 0;
    long socket = descriptor_of(call);
    int64_t timeout = socket_timeout(call);
    if (!timeout && !call->has_progress) return 0;

    int64_t deadline = timeout ? call->started + timeout : NEVER;
    /* A local socket that is not yet connected always polls as ready. */
    if (call->number == SYS_connect && socket_number(socket, SO_DOMAIN) == AF_UNIX)
        return cgc_now() < deadline ? 0 : -EAGAIN;
    return cgc_await_descriptor(call, socket, is_output(call->number) ? POLLOUT : POLLIN, deadline)
               ?: call->number == SYS_connect ? -EINPROGRESS
                                              : -EAGAIN;
}

static long transfer_bytes(struct cgc_call *call, long done) {
    for (bool carry_on = true; carry_on;) {
        struct iovec rest = done ? rest_after(call, done) : (struct iovec){NULL, 0};
        if (done && !rest.iov_len) break;
        call->has_progress |= done > 0;
        long result = await_ready(call);
        if (result < 0) return done ?: result;
        /* After the first message of a batch, an error stays in the socket for the next call. */
        if (call->has_progress && call->number == SYS_recvmsg && !done && result & POLLERR) return -EAGAIN;
        result = done ? move_rest(call, rest) : cgc_try_unmasked(call, *call);
        if (must_retry(call, result)) continue;
        if (result <= 0) return done ?: result;
        carry_on = (done && (size_t)result == rest.iov_len) || (call->stopped && moves_everything(call));
        done += result;
        /* A timeout is for each wait, not for the whole transfer. */
        call->started = cgc_now();
    }
    return done;
}

/* ---- Reads that wait for a number of bytes ---- */

/* Whether it is a terminal that does not read by lines. */
static bool raw_mode(const struct cgc_call *call, struct termios *mode) {
    long terminal = call->arguments[0];
    if (call->number != SYS_read && call->number != SYS_readv) return false;
    if (cgc_syscall4(SYS_ioctl, terminal, TCGETS, (long)mode, 0) != 0 || mode->c_lflag & ICANON) return false;
    /* The master of a pseudo-terminal reports the mode of the other side. */
    return cgc_syscall4(SYS_ioctl, terminal, TIOCGPKT, (long)&(int){0}, 0) != 0;
}

static bool is_read(long number) {
    return number == SYS_read || number == SYS_readv || number == SYS_recvfrom || number == SYS_recvmsg;
}

struct minimum {
    long bytes;
    /* Zero for none. A terminal's is for each byte, and a socket's for all. */
    int64_t timeout;
    bool is_terminal;
};

/* What VMIN, SO_RCVLOWAT or a peek with MSG_WAITALL has the call wait for, if its buffers have the room. */
static struct minimum minimum_of(const struct cgc_call *call) {
    long socket = call->arguments[0], flags = flags_of(call);
    struct termios mode;
    if (!is_read(call->number) || flags & (MSG_OOB | MSG_ERRQUEUE)) return (struct minimum){0};
    int mark = socket_number(socket, SO_RCVLOWAT);
    if (!mark && raw_mode(call, &mode) && blocks(call))
        return (struct minimum){mode.c_cc[VMIN] < TERMINAL_PIECE ? mode.c_cc[VMIN] : TERMINAL_PIECE,
                                mode.c_cc[VTIME] * TERMINAL_TICK, true};
    bool peeks_at_all = (flags & (MSG_PEEK | MSG_WAITALL)) == (MSG_PEEK | MSG_WAITALL);
    if ((mark <= 1 && !peeks_at_all) || socket_number(socket, SO_TYPE) != SOCK_STREAM || !blocks(call))
        return (struct minimum){0};
    /* A local socket's peek never waits for more. */
    if (flags & MSG_PEEK && socket_number(socket, SO_DOMAIN) == AF_UNIX) return (struct minimum){0};
    return (struct minimum){flags & MSG_WAITALL ? LONG_MAX : mark, socket_timeout(call), false};
}

static bool is_below(struct minimum minimum, const struct cgc_call *call, long done) {
    return done < minimum.bytes && rest_after(call, done).iov_len;
}

/* A peek takes nothing, so it is made again whole. That starts a timeout afresh, so the first stop
 * past the deadline ends it. */
static long peek_again(struct cgc_call *call, struct minimum minimum, long done) {
    struct msghdr *message = call->control_bytes ? (struct msghdr *)call->arguments[1] : NULL;
    while (!minimum.timeout || cgc_now() < call->started + minimum.timeout) {
        size_t control_bytes = message ? message->msg_controllen : 0;
        if (message) message->msg_controllen = call->control_bytes;
        long result = cgc_try_unmasked(call, *call);
        if (result > 0) done = result;
        else if (message) message->msg_controllen = control_bytes;
        if (!call->stopped || !is_below(minimum, call, done)) break;
    }
    return done;
}

/* The kernel wakes a reader only for a whole minimum, and has forgotten the bytes that this one has taken.
 * So it looks from time to time, and asks for no more than is there. */
static long read_to_minimum(struct cgc_call *call, struct minimum minimum, long done) {
    int64_t since = minimum.is_terminal ? call->interrupted : call->started;
    for (long events = 0;;) {
        struct iovec rest = rest_after(call, done);
        if (!rest.iov_len) return done;
        if ((rest.iov_len = waiting_bytes(call->arguments[0], rest.iov_len))) {
            long result = move_rest(call, rest);
            if (must_retry(call, result)) continue;
            if (result <= 0) return done;
            if (minimum.is_terminal) since = cgc_now();
            done += result, events = 0;
            continue;
        }
        /* An event without bytes is the end of the stream, an error or urgent data. */
        int64_t now = cgc_now(), left = minimum.timeout ? since + minimum.timeout - now : GLANCE;
        if (done >= minimum.bytes || events || left <= 0) return done;
        events = cgc_await_descriptor(call, call->arguments[0], POLLIN, now + (left < GLANCE ? left : GLANCE));
        if (events < 0) return done;
    }
}

static bool has_peek_offset(long socket) {
    int offset;
    return socket_option(socket, SO_PEEK_OFF, &offset, sizeof offset) && offset >= 0;
}

static long transfer(struct cgc_call *call, long done) {
    struct minimum minimum = minimum_of(call);
    if (!done || minimum.bytes <= 1) done = transfer_bytes(call, done);
    else call->stopped = true;
    if (done <= 0 || !call->stopped || !is_below(minimum, call, done)) return done;
    if (!(flags_of(call) & MSG_PEEK)) return read_to_minimum(call, minimum, done);
    return has_peek_offset(call->arguments[0]) ? done : peek_again(call, minimum, done);
}

/* ---- Batches of messages ---- */

static long batch_size(const struct cgc_call *call) {
    unsigned size = call->arguments[2];
    return call->number == SYS_sendmmsg && size > UIO_MAXIOV ? UIO_MAXIOV : size;
}

static bool waits_for_whole_batch(const struct cgc_call *call) {
    return is_batch(call) && (call->number == SYS_sendmmsg || !(flags_of(call) & MSG_WAITFORONE)) && blocks(call);
}

/* Moves message `index`, of which `done` bytes have gone. Returns 0 if the batch may go on, 1 if
 * it must end with this message, or an error. */
static long move_message(struct cgc_call *call, long index, long done) {
    struct mmsghdr *message = (struct mmsghdr *)call->arguments[1] + index;
    struct cgc_call single = *call;
    single.number = call->number == SYS_sendmmsg ? SYS_sendmsg : SYS_recvmsg;
    single.arguments[1] = (long)&message->msg_hdr, single.arguments[2] = flags_of(call);
    single.has_progress = index > 0;
    long result = transfer_bytes(&single, done);
    call->owes_confirmation = single.owes_confirmation, call->started = cgc_now();
    if (result < 0) return result;
    message->msg_len = result;
    return single.number == SYS_sendmsg && rest_after(&single, result).iov_len;
}

/* One message at a time, so that no further stop leaves an error in the socket. */
static long transfer_batch(struct cgc_call *call, long done) {
    bool output = call->number == SYS_sendmmsg;
    struct timespec *left = output ? NULL : (struct timespec *)call->arguments[4];
    int64_t deadline = left ? call->interrupted + cgc_nanoseconds(left) : NEVER;
    /* A socket's timeout is for each message, and when the last one moved is not known. */
    if (done) call->started = call->interrupted;
    /* A stream may have taken only part of the last message. */
    unsigned sent = output && done ? ((struct mmsghdr *)call->arguments[1])[done - 1].msg_len : 0;
    long outcome = sent ? move_message(call, done - 1, sent) : 0;
    while (outcome == 0 && done < batch_size(call)) {
        outcome = move_message(call, done, 0);
        if (outcome < 0) return done ?: outcome;
        done++;
        if (left) *left = time_until(deadline), outcome = cgc_nanoseconds(left) == 0;
    }
    return done;
}

volatile int cgc_socket_owed_an_error;
static int owed_error;
static ino_t owed_inode;

static ino_t inode_of(long descriptor) {
    struct stat file;
    return cgc_syscall4(SYS_fstat, descriptor, (long)&file, 0, 0) == 0 ? file.st_ino : 0;
}

/* `recvmmsg` returns what it has, and leaves the error that ended it in the socket. Some kernels do
 * the same with an interruption, and only fetching one tells them apart. That cannot be undone, so
 * the wrappers report a real one at the next call, as the kernel would have. */
static bool take_back_interruption(long socket) {
    int error = 0;
    socket_option(socket, SO_ERROR, &error, sizeof error);
    if (!error || error == KERNEL_ERESTARTSYS || error == EINTR) return true;
    owed_error = error, owed_inode = inode_of(socket);
    __atomic_store_n(&cgc_socket_owed_an_error, socket + 1, __ATOMIC_RELEASE);
    return false;
}

/* A batch also ends when it is full, with urgent data, or when a message comes after its time is up. */
static bool has_received_enough(const struct cgc_call *call, long done) {
    const struct mmsghdr *last = (const struct mmsghdr *)call->arguments[1] + done - 1;
    const struct timespec *left = (const struct timespec *)call->arguments[4];
    return done == batch_size(call) || last->msg_hdr.msg_flags & MSG_OOB || (left && cgc_nanoseconds(left) == 0);
}

int cgc_take_owed_error(int socket) {
    int owed = socket + 1;
    if (!__atomic_compare_exchange_n(&cgc_socket_owed_an_error, &owed, 0, false, __ATOMIC_ACQUIRE, __ATOMIC_RELAXED))
        return 0;
    return inode_of(socket) == owed_inode ? owed_error : 0;
}

/* ---- Either ---- */

bool cgc_was_cut_short(const struct cgc_call *call, long done) {
    if (!is_batch(call))
        return (moves_everything(call) || done < minimum_of(call).bytes) && rest_after(call, done).iov_len;
    return waits_for_whole_batch(call) &&
           (call->number == SYS_sendmmsg ||
            (!has_received_enough(call, done) && take_back_interruption(call->arguments[0])));
}

long cgc_restart_transfer(struct cgc_call *call, long done) {
    /* The room is known only for a call that the wrapper has stamped. */
    if (call->number == SYS_recvmsg && call->started == cgc_stamp.started) call->control_bytes = cgc_control_bytes;
    return waits_for_whole_batch(call) ? transfer_batch(call, done) : transfer(call, done);
}

/* ---- Terminals ---- */

/* How long a read waits for its first byte, if it is from a terminal that limits that; else 0. */
int64_t cgc_terminal_timeout(const struct cgc_call *call) {
    struct termios mode;
    return raw_mode(call, &mode) && !mode.c_cc[VMIN] ? mode.c_cc[VTIME] * TERMINAL_TICK : 0;
}

/* The kernel starts the timer afresh after each stop, so the first stop past the deadline ends the
 * read. Waiting in the read itself leaves SA_RESTART to the kernel. */
long cgc_restart_terminal_read(struct cgc_call *call) {
    int64_t deadline = call->started + cgc_terminal_timeout(call);
    struct cgc_call attempt = *call;
    attempt.unmask = (const void *)program_mask(call), attempt.obeys_restart_flag = true;
    for (;;) {
        bool interrupts = cgc_interrupting_signal_waits(call->context);
        if (cgc_run_waiting_handlers(call) && interrupts) return -EINTR;
        long result = cgc_try(call, attempt);
        if (!must_retry(call, result)) return result;
        if (cgc_now() >= deadline) return 0;
    }
}
