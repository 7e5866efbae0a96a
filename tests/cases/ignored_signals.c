/* Signals that are ignored rewind a sleep in the kernel. A collection at that moment must not end it. */
#include "scenario.h"
#include <poll.h>

static atomic_bool done;

static void *doze(void *unused) {
    while (!done) REQUIRE(poll(NULL, 0, 1) == 0 && usleep(1000) == 0);
    return unused;
}

/* Sent through a thread that blocks it, the signal is queued and wakes one of the others. */
static void *send_ignored(void *unused) {
    while (!done) kill(getpid(), SIGWINCH), sched_yield();
    return unused;
}

SCENARIO(during_sleeps) {
    pthread_t threads[9];
    for (int i = 0; i < 8; i++) threads[i] = spawn(doze, NULL);
    block_signal(SIGWINCH);
    threads[8] = spawn(send_ignored, NULL);
    for (int round = 0; round < 4; round++) hold_on_stack(leak_all);
    done = true;
    for (int i = 0; i < 9; i++) join(threads[i]);
}
