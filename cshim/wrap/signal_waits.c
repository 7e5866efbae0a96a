/* Wrappers that keep the stop signals out of sets that a program filled by hand. glibc does that
 * for `pthread_sigmask`, but not for the calls that wait, and an old one not for `sigprocmask`. */
#include "wrap.h"

const sigset_t *cgc_without_stop(const sigset_t *set, sigset_t *room) {
    if (!set || !(set->__val[0] & CGC_STOP_BITS)) return set;
    *room = (sigset_t){{set->__val[0] & ~CGC_STOP_BITS}};
    return room;
}

WRAP(int, sigprocmask, int how, const sigset_t *set, sigset_t *old) {
    sigset_t copy;
    return NEXT(sigprocmask)(how, how == SIG_UNBLOCK ? set : cgc_without_stop(set, &copy), old);
}

WRAP(int, sigwait, const sigset_t *set, int *signal) {
    sigset_t copy;
    return NEXT(sigwait)(cgc_without_stop(set, &copy), signal);
}

WRAP(int, sigwaitinfo, const sigset_t *set, siginfo_t *info) {
    sigset_t copy;
    return NEXT(sigwaitinfo)(cgc_without_stop(set, &copy), info);
}

WRAP(int, sigtimedwait, const sigset_t *set, siginfo_t *info, const struct timespec *timeout) {
    sigset_t copy;
    return STAMPED(timeout, NEXT(sigtimedwait)(cgc_without_stop(set, &copy), info, timeout));
}

WRAP(int, sigsuspend, const sigset_t *mask) {
    sigset_t copy;
    return NEXT(sigsuspend)(cgc_without_stop(mask, &copy));
}

WRAP(int, signalfd, int descriptor, const sigset_t *set, int flags) {
    sigset_t copy;
    return NEXT(signalfd)(descriptor, cgc_without_stop(set, &copy), flags);
}
