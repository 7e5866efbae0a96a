/* Wrappers of epoll, `ppoll` and `pselect`: they record epoll data, note when a timeout began, and
 * keep the stop signal out of masks. */
#include "wrap.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>

void cgc_note_epoll_ctl(int set, int operation, int descriptor, const struct epoll_event *event) {
    cgc_note_epoll(set, descriptor, operation == EPOLL_CTL_DEL ? 0 : event->data.u64);
}

WRAP(int, epoll_ctl, int set, int operation, int descriptor, struct epoll_event *event) {
    int result = NEXT(epoll_ctl)(set, operation, descriptor, event);
    if (result == 0) cgc_note_epoll_ctl(set, operation, descriptor, event);
    return result;
}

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

WRAP(int, ppoll, struct pollfd *requests, nfds_t count, const struct timespec *timeout, const sigset_t *mask) {
    sigset_t copy;
    return NEXT(ppoll)(requests, count, timeout, cgc_without_stop(mask, &copy));
}

WRAP(int, __ppoll_chk, struct pollfd *requests, nfds_t count, const struct timespec *timeout, const sigset_t *mask,
     size_t room) {
    sigset_t copy;
    return NEXT(__ppoll_chk)(requests, count, timeout, cgc_without_stop(mask, &copy), room);
}

WRAP(int, pselect, int count, fd_set *in, fd_set *out, fd_set *odd, const struct timespec *timeout,
     const sigset_t *mask) {
    sigset_t copy;
    return NEXT(pselect)(count, in, out, odd, timeout, cgc_without_stop(mask, &copy));
}
