/* Wrappers of reading and writing. Until a program sets a socket timeout or connects to itself,
 * they pass straight through. */
#include "wrap.h"
#include <errno.h>
#include <sys/socket.h>
#include <sys/uio.h>

static volatile bool has_socket_timeouts;

WRAP(int, setsockopt, int socket, int level, int name, const void *value, socklen_t size) {
    if (level == SOL_SOCKET && (name == SO_RCVTIMEO || name == SO_SNDTIMEO)) has_socket_timeouts = true;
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

WRAP_IO(read)
WRAP_IO(__read_chk)
WRAP_IO(readv)
WRAP_IO(recv)
WRAP_IO(__recv_chk)
WRAP_IO(recvfrom)
WRAP_IO(recvmmsg)
WRAP_IO(accept)
WRAP_IO(accept4)
WRAP_IO(sendmmsg)
WRAP_IO(sendfile)
WRAP_IO(sendfile64)

WRAP(long, recvmsg, int socket, struct msghdr *message, int flags) {
    if (fails_as_owed(socket)) return -1;
    size_t outer_bytes = cgc_control_bytes;
    cgc_control_bytes = flags & MSG_WAITALL && message ? message->msg_controllen : 0;
    long received = STAMPED(has_socket_timeouts || cgc_control_bytes, NEXT(recvmsg)(socket, message, flags));
    cgc_control_bytes = outer_bytes;
    return received;
}

WRAP(long, __recvfrom_chk, WORDS, long g) {
    if (fails_as_owed(a)) return -1;
    return STAMPED(has_socket_timeouts, NEXT(__recvfrom_chk)(a, b, c, d, e, f, g));
}

#define WRAP_OUTPUT(name, parts)                                                                       \
    WRAP(long, name, WORDS) {                                                                          \
        if (fails_as_owed(a)) return -1;                                                               \
        if (!cgc_has_loopback_connection && !has_socket_timeouts) return NEXT(name)(a, b, c, d, e, f); \
        long sent = STAMPED(has_socket_timeouts, NEXT(name)(a, b, c, d, e, f));                        \
        if (cgc_has_loopback_connection && sent > 0) cgc_note_loopback_send(a, parts, sent);           \
        return sent;                                                                                   \
    }

WRAP_OUTPUT(write, (&(struct iovec){(void *)b, c}))
WRAP_OUTPUT(send, (&(struct iovec){(void *)b, c}))
WRAP_OUTPUT(sendto, (&(struct iovec){(void *)b, c}))
WRAP_OUTPUT(writev, (const struct iovec *)b)
WRAP_OUTPUT(sendmsg, ((const struct msghdr *)b)->msg_iov)

WRAP(int, connect, int socket, const struct sockaddr *address, socklen_t size) {
    int result = STAMPED(has_socket_timeouts, NEXT(connect)(socket, address, size));
    cgc_note_connect(socket);
    return result;
}
