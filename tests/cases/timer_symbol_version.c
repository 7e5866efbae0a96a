/* POSIX timers made and deleted in turn. A wrapper that forwards to the oldest version of
 * `timer_create`, as `dlsym` gave before glibc 2.36, breaks them. */
#include "case.h"
#include <time.h>

int main(void) {
    for (int i = 0; i < 2; i++) {
        timer_t timer = NULL;
        REQUIRE(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_NONE}, &timer) == 0);
        REQUIRE(timer_settime(timer, 0, &(struct itimerspec){.it_value = {100, 0}}, NULL) == 0);
        hold_on_stack(leak_all);
        REQUIRE(timer_delete(timer) == 0);
    }
}
