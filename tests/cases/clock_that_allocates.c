/* libfaketime replaces `clock_gettime` with one that allocates while it sets itself up. */
#include "case.h"
#include <sys/syscall.h>
#include <time.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    static char *volatile setting;
    if (!setting) setting = strdup("+0");
    return syscall(SYS_clock_gettime, clock, time);
}

int main(void) {
    REQUIRE(clock_gettime(CLOCK_REALTIME, &(struct timespec){0}) == 0);
    hold_on_stack(leak_all);
}
