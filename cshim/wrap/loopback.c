/* The record of what a program sends to itself. Bytes cannot be peeked at before they leave a TCP
 * sender, nor before their connection is accepted. */
#include "wrap.h"
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/uio.h>

/* Longer writes are taken for data, not for messages. */
enum { SMALL_MESSAGE = 4096 };

volatile bool cgc_has_loopback_connection;

static bool may_lead_back_here(int socket) {
    union {
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } own = {0};
    /* Unlike the address that `connect` was given, the socket's own is sure to be readable. */
    cgc_own_call(SYS_getsockname, socket, (long)&own, (long)&(socklen_t){sizeof own}, 0, 0);
    const struct in6_addr *six = &own.six.sin6_addr;
    struct ucred peer = {0};
    switch (own.four.sin_family) {
    case AF_INET:
        return ntohl(own.four.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    case AF_INET6:
        return IN6_IS_ADDR_LOOPBACK(six) || (IN6_IS_ADDR_V4MAPPED(six) && six->s6_addr[12] == IN_LOOPBACKNET);
    case AF_UNIX:
        cgc_own_call(SYS_getsockopt, socket, SOL_SOCKET, SO_PEERCRED, (long)&peer, (long)&(socklen_t){sizeof peer});
        return peer.pid == cgc_own_call(SYS_getpid, 0, 0, 0, 0, 0);
    default:
        return false;
    }
}

void cgc_note_connect(int socket) {
    /* A filter that is being installed may yet be refused. */
    if (!cgc_has_loopback_connection && (may_lead_back_here(socket) || cgc_is_sandboxed())) cgc_has_loopback_connection = true;
}

void cgc_note_loopback_send(int socket, const struct iovec *part, long sent) {
    for (size_t left = sent <= SMALL_MESSAGE ? sent : 0, size; left > 0; left -= size, part++) {
        size = part->iov_len < left ? part->iov_len : left;
        cgc_note_sent(CGC_SOCKET, socket, part->iov_base, size);
    }
}
