/* Wrappers of the sleeps that report the time left. The kernel writes that as soon as any signal
 * comes, a stop too, so it gets a structure of ours, which is passed on only if the sleep fails. */
#include "wrap.h"
#include <errno.h>
#include <threads.h>

enum { UNWRITTEN = -1 };

/* Evaluates `call`, which names `remainder` and gives 0 for a whole sleep. */
#define SPARING(remainder, call)                                       \
    (!(remainder) ? (call) : ({                                        \
        struct timespec *programs = remainder, ours = {UNWRITTEN, 0};  \
        remainder = &ours;                                             \
        __typeof__(call) result = (call);                              \
        if (result != 0 && ours.tv_sec != UNWRITTEN) *programs = ours; \
        result;                                                        \
    }))

WRAP(int, nanosleep, const struct timespec *span, struct timespec *left) {
    return SPARING(left, NEXT(nanosleep)(span, left));
}

WRAP(int, clock_nanosleep, clockid_t clock, int flags, const struct timespec *span, struct timespec *left) {
    return SPARING(left, NEXT(clock_nanosleep)(clock, flags, span, left));
}

WRAP(int, thrd_sleep, const struct timespec *span, struct timespec *left) {
    return SPARING(left, NEXT(thrd_sleep)(span, left));
}

long cgc_sleep(long number, long a, long b, long c, long d) {
    struct timespec *left = (struct timespec *)(number == SYS_nanosleep ? b : d);
    long outcome = SPARING(left, cgc_syscall4(number, a, number == SYS_nanosleep ? (long)left : b, c, (long)left));
    return outcome < 0 ? (errno = -outcome, -1) : 0;
}
