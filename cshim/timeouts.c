/* Wrappers that note when a call with a relative timeout began, and what is sent to a loopback
 * connection. Until a program sets a socket timeout or connects to itself, I/O passes straight
 * through. */
#include "shim.h"
#include <netinet/in.h>
#include <sys/epoll.h>
#include <sys/sem.h>
#include <sys/socket.h>
#include <sys/uio.h>

/* Longer writes are taken for data, not for messages. */
enum { SMALL_MESSAGE = 4096 };

static volatile bool has_socket_timeouts, has_loopback_connection;

WRAP(int, epoll_wait, int set, struct epoll_event *events, int room, int timeout) {
    return STAMPED(timeout > 0, NEXT(epoll_wait)(set, events, room, timeout));
}

WRAP(int, epoll_pwait, int set, struct epoll_event *events, int room, int timeout, const sigset_t *mask) {
    sigset_t copy;
    return STAMPED(timeout > 0, NEXT(epoll_pwait)(set, events, room, timeout, cgc_without_stop(mask, &copy)));
}

WRAP(int, epoll_pwait2, int set, struct epoll_event *events, int room, const struct timespec *timeout,
     const sigset_t *mask) {
    sigset_t copy;
    return STAMPED(timeout, NEXT(epoll_pwait2)(set, events, room, timeout, cgc_without_stop(mask, &copy)));
}

WRAP(int, semtimedop, int set, struct sembuf *operations, size_t count, const struct timespec *timeout) {
    return STAMPED(timeout, NEXT(semtimedop)(set, operations, count, timeout));
}

WRAP(int, setsockopt, int socket, int level, int name, const void *value, socklen_t size) {
    if (level == SOL_SOCKET && (name == SO_RCVTIMEO || name == SO_SNDTIMEO)) has_socket_timeouts = true;
    return NEXT(setsockopt)(socket, level, name, value, size);
}

/* No call here has more than seven arguments, and all travel as words. */
#define WORDS long a, long b, long c, long d, long e, long f
#define WRAP_IO(name) \
    WRAP(long, name, WORDS) { return STAMPED(has_socket_timeouts, NEXT(name)(a, b, c, d, e, f)); }

WRAP_IO(read)
WRAP_IO(__read_chk)
WRAP_IO(readv)
WRAP_IO(recv)
WRAP_IO(__recv_chk)
WRAP_IO(recvfrom)
WRAP_IO(recvmsg)
WRAP_IO(recvmmsg)
WRAP_IO(accept)
WRAP_IO(accept4)
WRAP_IO(sendmmsg)
WRAP_IO(sendfile)
WRAP_IO(sendfile64)

WRAP(long, __recvfrom_chk, WORDS, long g) {
    return STAMPED(has_socket_timeouts, NEXT(__recvfrom_chk)(a, b, c, d, e, f, g));
}

/* Bytes cannot be peeked at before they leave a TCP sender, nor before their connection is
 * accepted, so their pointers go on record. */
static long note_sent(int socket, const struct iovec *part, long sent) {
    for (size_t left = sent > 0 && sent <= SMALL_MESSAGE ? sent : 0, size; left > 0; left -= size, part++) {
        size = part->iov_len < left ? part->iov_len : left;
        cgc_note_sent(CGC_SOCKET, socket, part->iov_base, size);
    }
    return sent;
}

#define WRAP_OUTPUT(name, parts)                                                             \
    WRAP(long, name, WORDS) {                                                                \
        if (!has_loopback_connection && !has_socket_timeouts) return NEXT(name)(a, b, c, d, e, f); \
        long sent = STAMPED(has_socket_timeouts, NEXT(name)(a, b, c, d, e, f));              \
        return has_loopback_connection && sent > 0 ? note_sent(a, parts, sent) : sent;       \
    }

WRAP_OUTPUT(write, (&(struct iovec){(void *)b, c}))
WRAP_OUTPUT(send, (&(struct iovec){(void *)b, c}))
WRAP_OUTPUT(sendto, (&(struct iovec){(void *)b, c}))
WRAP_OUTPUT(writev, (const struct iovec *)b)
WRAP_OUTPUT(sendmsg, ((const struct msghdr *)b)->msg_iov)

static bool may_lead_back_here(int socket) {
    union {
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } own = {0};
    /* Unlike the address that `connect` was given, the socket's own is sure to be readable. */
    cgc_syscall4(SYS_getsockname, socket, (long)&own, (long)&(socklen_t){sizeof own}, 0);
    const struct in6_addr *six = &own.six.sin6_addr;
    struct ucred peer = {0};
    switch (own.four.sin_family) {
    case AF_INET:
        return ntohl(own.four.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    case AF_INET6:
        return IN6_IS_ADDR_LOOPBACK(six) || (IN6_IS_ADDR_V4MAPPED(six) && six->s6_addr[12] == IN_LOOPBACKNET);
    case AF_UNIX:
        cgc_syscall(SYS_getsockopt, socket, SOL_SOCKET, SO_PEERCRED, (long)&peer, (long)&(socklen_t){sizeof peer}, 0);
        return peer.pid == cgc_syscall4(SYS_getpid, 0, 0, 0, 0);
    default:
        return false;
    }
}

WRAP(int, connect, int socket, const struct sockaddr *address, socklen_t size) {
    int result = STAMPED(has_socket_timeouts, NEXT(connect)(socket, address, size));
    if (!has_loopback_connection && may_lead_back_here(socket)) has_loopback_connection = true;
    return result;
}
