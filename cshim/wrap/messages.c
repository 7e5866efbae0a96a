/* The record of what a program sends to itself where a peek would not show it: in a TCP sender, in a
 * connection that is not yet accepted, behind a descriptor, or behind another datagram. It starts
 * with the first call that makes one of those possible. */
#include "wrap.h"
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/uio.h>

/* Longer writes to a stream are taken for data, unless a peek at it may end early. */
enum { SMALL_MESSAGE = 4096 };

volatile bool cgc_records_sends, cgc_has_datagram_socket;
static volatile bool may_have_cut_streams;

void cgc_record_sends(void) {
    if (!cgc_records_sends) cgc_start_recording(), cgc_records_sends = true;
}

void cgc_note_cut_stream(void) { may_have_cut_streams = true, cgc_record_sends(); }

static int option_or(int otherwise, int socket, int name) {
    cgc_own_call(SYS_getsockopt, socket, SOL_SOCKET, name, (long)&otherwise, (long)&(socklen_t){sizeof otherwise});
    return otherwise;
}

static bool carries_datagrams(int socket) { return option_or(SOCK_STREAM, socket, SO_TYPE) != SOCK_STREAM; }

static bool hides_long_writes(int socket) {
    return (cgc_has_datagram_socket && carries_datagrams(socket)) ||
           (may_have_cut_streams && option_or(AF_UNSPEC, socket, SO_DOMAIN) == AF_UNIX);
}

static void note_receiver(int socket) {
    /* A filter that is being installed may yet be refused. */
    if (!cgc_has_datagram_socket && (carries_datagrams(socket) || cgc_is_sandboxed()))
        cgc_has_datagram_socket = true, cgc_record_sends();
}

WRAP(int, socketpair, int domain, int type, int protocol, int *ends) {
    int result = NEXT(socketpair)(domain, type, protocol, ends);
    if (result == 0) note_receiver(ends[0]);
    return result;
}

WRAP(int, bind, int socket, const struct sockaddr *address, socklen_t size) {
    note_receiver(socket);
    return NEXT(bind)(socket, address, size);
}

static bool may_lead_back_here(int socket) {
    union {
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } own = {0};
    /* Unlike the address that `connect` was given, the socket's own is sure to be readable. */
    long error = cgc_own_call(SYS_getsockname, socket, (long)&own, (long)&(socklen_t){sizeof own}, 0, 0);
    if (error) return error != -EBADF && error != -ENOTSOCK;
    const struct in6_addr *six = &own.six.sin6_addr;
    struct ucred peer = {0};
    switch (own.four.sin_family) {
    case AF_INET: return ntohl(own.four.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    case AF_INET6:
        return IN6_IS_ADDR_LOOPBACK(six) || (IN6_IS_ADDR_V4MAPPED(six) && six->s6_addr[12] == IN_LOOPBACKNET);
    case AF_UNIX:
        error =
            cgc_own_call(SYS_getsockopt, socket, SOL_SOCKET, SO_PEERCRED, (long)&peer, (long)&(socklen_t){sizeof peer});
        return error || peer.pid == cgc_own_call(SYS_getpid, 0, 0, 0, 0, 0);
    default: return false;
    }
}

void cgc_note_connect(int socket) {
    if (!cgc_records_sends && (may_lead_back_here(socket) || cgc_is_sandboxed())) cgc_record_sends();
}

#define FOR_EACH_PART(part, total, size)                                                                    \
    for (size_t left = total, size; left > 0 && (size = part->iov_len < left ? part->iov_len : left, true); \
         left -= size, part++)

void cgc_note_send(int socket, const struct iovec *part, long sent) {
    if (sent <= 0 || (sent > SMALL_MESSAGE && !hides_long_writes(socket))) return;
    FOR_EACH_PART(part, sent, size) cgc_note_sent(CGC_CHANNEL_SOCKET, socket, part->iov_base, size);
}

void cgc_note_send_batch(int socket, const struct mmsghdr *batch, long count) {
    for (long i = 0; i < count; i++) cgc_note_send(socket, batch[i].msg_hdr.msg_iov, batch[i].msg_len);
}

void cgc_note_receipt(int socket, const struct iovec *part, long received, int flags, size_t epoch) {
    /* With MSG_TRUNC the count may exceed the buffers. What is not noted leaves the record later. */
    if (received <= 0 || flags & (MSG_PEEK | MSG_TRUNC | MSG_ERRQUEUE)) return;
    FOR_EACH_PART(part, received, size) cgc_note_received(CGC_CHANNEL_SOCKET, socket, part->iov_base, size, epoch);
}
