/* System calls whose numbers no code shows, as those of Go's runtime. */
#include "probe.h"
#include <poll.h>

/* It has no unwinding table, and the result replaces the only copy of the number. */
long bare_call(long first, long second, long third, long number);
__asm__(".pushsection .text\n"
        "bare_call: mov %rcx, %rax; syscall; ret\n"
        ".popsection");

enum { CLOSE_RANGE = 436, SECONDS = 2 };

static int sleeper_ids[2], ends[2];

static void *sleep_barely(void *unused) {
    __atomic_store_n(&sleeper_ids[0], syscall(SYS_gettid), __ATOMIC_RELEASE);
    REQUIRE(bare_call((long)&(struct timespec){SECONDS, 0}, 0, 0, SYS_nanosleep) == 0);
    return unused;
}

static void *poll_barely(void *unused) {
    __atomic_store_n(&sleeper_ids[1], syscall(SYS_gettid), __ATOMIC_RELEASE);
    REQUIRE(bare_call((long)&(struct pollfd){ends[0], POLLIN, 0}, 1, -1, SYS_poll) == 1);
    return unused;
}

static void wait_until_asleep(int *id) {
    char path[64], text[256] = "running";
    while (!__atomic_load_n(id, __ATOMIC_ACQUIRE)) sched_yield();
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", *id);
    while (atoi(text) != SYS_nanosleep && atoi(text) != SYS_poll) usleep(1000), read_text(path, text, sizeof text);
}

SCENARIO(sleeps_go_on) {
    NEEDS(inline_call(CLOSE_RANGE, INT32_MAX, INT32_MAX, 0, 0) == 0, "close_range, from Linux 5.9");
    char *volatile held[VICTIMS];
    fill(held);
    REQUIRE(pipe(ends) == 0);
    pthread_t poller = spawn(poll_barely, NULL);
    wait_until_asleep(&sleeper_ids[1]);
    pthread_t sleeper = spawn(sleep_barely, NULL);
    wait_until_asleep(&sleeper_ids[0]), leak(64);
    REQUIRE(write(ends[1], "", 1) == 1);
    REQUIRE(pthread_join(poller, NULL) == 0 && pthread_join(sleeper, NULL) == 0);
    verify(held);
    REQUIRE(stats().reclaimed_bytes > 16 * MIB);
}
