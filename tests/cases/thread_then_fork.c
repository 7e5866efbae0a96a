/* A daemon has a thread, and forks a worker that leaks. From glibc 2.42 on, each thread's stack has a
 * guard page, which Linux 6.13 and 6.14 show as swapped. The worker inherits that stack without its thread. */
#include "case.h"

static void *idle(void *unused) {
    for (;;) pause();
    return unused;
}

int main(void) {
    spawn(idle, NULL);
    if (!fork()) hold_on_stack(leak_all), _exit(0);
    int status;
    REQUIRE(wait(&status) > 0 && status == 0);
    hold_on_stack(leak_all);
}
