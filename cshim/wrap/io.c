/* Wrappers of reading and writing. Until a program sets a socket timeout or may send to itself,
 * they pass straight through. */
#include "wrap.h"
#include <errno.h>
#include <sys/socket.h>
#include <sys/uio.h>

static volatile bool has_socket_timeouts, has_low_marks;

WRAP(int, setsockopt, int socket, int level, int name, const void *value, socklen_t size) {
    if (level == SOL_SOCKET && (name == SO_RCVTIMEO || name == SO_SNDTIMEO)) has_socket_timeouts = true;
    if (level == SOL_SOCKET && (name == SO_PEEK_OFF || name == SO_PASSCRED)) cgc_note_cut_stream();
    if (level == SOL_SOCKET && name == SO_RCVLOWAT) has_low_marks = true;
    return NEXT(setsockopt)(socket, level, name, value, size);
}

static inline bool fails_as_owed(int socket) {
    if (__builtin_expect(!cgc_socket_owed_an_error, true)) return false;
    int error = socket >= 0 ? cgc_take_owed_error(socket) : 0;
    return error && (errno = error);
}

/* No call here has more than seven arguments, and all travel as words. */
#define WORDS long a, long b, long c, long d, long e, long f
#define WRAP_IO(name)                                                      \
    WRAP(long, name, WORDS) {                                              \
        if (fails_as_owed(a)) return -1;                                   \
        return STAMPED(has_socket_timeouts, NEXT(name)(a, b, c, d, e, f)); \
    }

#define ONE_PART (&(struct iovec){(void *)b, c})
#define WRAP_INPUT(name, parts, flags)                                                             \
    WRAP(long, name, WORDS) {                                                                      \
        if (fails_as_owed(a)) return -1;                                                           \
        if (!cgc_has_datagram_socket && !has_socket_timeouts) return NEXT(name)(a, b, c, d, e, f); \
        size_t epoch = cgc_queue_epoch();                                                          \
        long received = STAMPED(has_socket_timeouts, NEXT(name)(a, b, c, d, e, f));                \
        if (cgc_has_datagram_socket) cgc_note_receipt(a, parts, received, flags, epoch);           \
        return received;                                                                           \
    }

WRAP_INPUT(read, ONE_PART, 0)
WRAP_INPUT(__read_chk, ONE_PART, 0)
WRAP_INPUT(readv, (const struct iovec *)b, 0)
WRAP_INPUT(recv, ONE_PART, d)
WRAP_INPUT(__recv_chk, ONE_PART, e)
WRAP_INPUT(recvfrom, ONE_PART, d)
WRAP_IO(accept)
WRAP_IO(accept4)
WRAP_IO(sendfile)
WRAP_IO(sendfile64)

WRAP(long, recvmsg, int socket, struct msghdr *message, int flags) {
    if (fails_as_owed(socket)) return -1;
    size_t outer_bytes = cgc_control_bytes, epoch = cgc_queue_epoch();
    cgc_control_bytes = (flags & MSG_WAITALL || has_low_marks) && message ? message->msg_controllen : 0;
    long received = STAMPED(has_socket_timeouts || cgc_control_bytes, NEXT(recvmsg)(socket, message, flags));
    cgc_control_bytes = outer_bytes;
    if (cgc_has_datagram_socket && received > 0) cgc_note_receipt(socket, message->msg_iov, received, flags, epoch);
    return received;
}

WRAP(int, recvmmsg, int socket, struct mmsghdr *batch, unsigned room, int flags, struct timespec *timeout) {
    if (fails_as_owed(socket)) return -1;
    size_t epoch = cgc_queue_epoch();
    int count = STAMPED(has_socket_timeouts, NEXT(recvmmsg)(socket, batch, room, flags, timeout));
    for (int i = 0; cgc_has_datagram_socket && i < count; i++)
        cgc_note_receipt(socket, batch[i].msg_hdr.msg_iov, batch[i].msg_len, flags, epoch);
    return count;
}

WRAP(long, __recvfrom_chk, WORDS, long g) {
    if (fails_as_owed(a)) return -1;
    size_t epoch = cgc_queue_epoch();
    long received = STAMPED(has_socket_timeouts, NEXT(__recvfrom_chk)(a, b, c, d, e, f, g));
    if (cgc_has_datagram_socket) cgc_note_receipt(a, ONE_PART, received, e, epoch);
    return received;
}

/* A datagram with an address may be for a socket that was inherited, or bound by its first send. */
#define WRAP_OUTPUT(name, parts, address)                                                    \
    WRAP(long, name, WORDS) {                                                                \
        if (fails_as_owed(a)) return -1;                                                     \
        if (address) cgc_record_sends();                                                     \
        if (!cgc_records_sends && !has_socket_timeouts) return NEXT(name)(a, b, c, d, e, f); \
        long sent = STAMPED(has_socket_timeouts, NEXT(name)(a, b, c, d, e, f));              \
        if (cgc_records_sends) cgc_note_send(a, parts, sent);                                \
        return sent;                                                                         \
    }

WRAP_OUTPUT(write, ONE_PART, 0)
WRAP_OUTPUT(send, ONE_PART, 0)
WRAP_OUTPUT(sendto, ONE_PART, e)
WRAP_OUTPUT(writev, (const struct iovec *)b, 0)

WRAP(long, sendmsg, int socket, const struct msghdr *message, int flags) {
    if (fails_as_owed(socket)) return -1;
    long sent = STAMPED(has_socket_timeouts, NEXT(sendmsg)(socket, message, flags));
    if (sent > 0 && message->msg_controllen) cgc_note_cut_stream();
    if (sent > 0 && message->msg_name) cgc_record_sends();
    if (sent > 0 && cgc_records_sends) cgc_note_send(socket, message->msg_iov, sent);
    return sent;
}

WRAP(int, sendmmsg, int socket, struct mmsghdr *batch, unsigned count, int flags) {
    if (fails_as_owed(socket)) return -1;
    int sent = STAMPED(has_socket_timeouts, NEXT(sendmmsg)(socket, batch, count, flags));
    if (sent > 0 && batch->msg_hdr.msg_name) cgc_record_sends();
    if (cgc_records_sends) cgc_note_send_batch(socket, batch, sent);
    return sent;
}

WRAP(int, connect, int socket, const struct sockaddr *address, socklen_t size) {
    int result = STAMPED(has_socket_timeouts, NEXT(connect)(socket, address, size));
    cgc_note_connect(socket);
    return result;
}
