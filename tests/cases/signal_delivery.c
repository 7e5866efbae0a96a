/* Linux gives a signal for the process to a main thread that does not block it. Programs with idle
 * pool threads count on that, whichever thread collects. */
#include "scenario.h"
#include <poll.h>
#include <sys/time.h>

static int wake[2];
static __thread bool is_main;
static atomic_int ticks, strays;

static void on_tick(int number) {
    (void)number;
    strays += !is_main;
    ticks++;
}

static void *idle(void *unused) {
    while (poll(&(struct pollfd){wake[0], POLLIN, 0}, 1, -1) != 1) {}
    return unused;
}

static void start_pool(void) {
    is_main = true;
    REQUIRE(pipe(wake) == 0);
    for (int i = 0; i < 4; i++) spawn(idle, NULL);
    usleep(50000);
}

/* One signal at a time, so that none comes while its handler blocks it. */
static void leak_under_ticks(void) {
    for (int mib = 0; mib < LEAK_MIB; mib++) {
        int before = ticks;
        setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 400}}, NULL);
        leak(1);
        while (ticks == before) sched_yield();
    }
}

SCENARIO(while_the_main_thread_collects) {
    start_pool(), on_signal(SIGALRM, on_tick, SA_NODEFER), hold_on_stack(leak_under_ticks);
    /* It blocks signals only to start a thread, and the one that takes a signal then may be slow to hand it over. */
    REQUIRE(strays <= ticks / 100);
}

/* Here the main thread has to stop, and for some microseconds cannot take a signal. */
static void *leak_and_wake(void *unused) {
    hold_on_stack(leak_under_ticks);
    REQUIRE(write(wake[1], "", 1) == 1);
    return unused;
}
SCENARIO(while_another_thread_collects) {
    start_pool(), on_signal(SIGALRM, on_tick, SA_NODEFER);
    pthread_t leaker = spawn(leak_and_wake, NULL);
    idle(NULL), join(leaker);
    REQUIRE(strays <= ticks / 50);
}

/* Queued signals keep their number, order and values, and the blocks that those point to. */
enum { QUEUED = 2000 };
static pthread_t main_thread;
static void on_value(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    REQUIRE(is_main && intact(info->si_value.sival_ptr, ticks++));
}
static void *queue_values(void *unused) {
    for (int i = 0; i < QUEUED; i++) {
        struct sigaction shown;
        REQUIRE(sigaction(SIGRTMIN, NULL, &shown) == 0 && shown.sa_sigaction == on_value);
        REQUIRE(pthread_sigqueue(main_thread, SIGRTMIN, (union sigval){.sival_ptr = victim(i)}) == 0);
        if (i % 100 == 99) wait_for(&ticks, i + 1);
    }
    return unused;
}
SCENARIO(queued_signals_to_a_collecting_main_thread) {
    struct sigaction action = {.sa_sigaction = on_value, .sa_flags = SA_SIGINFO};
    is_main = true, main_thread = pthread_self(), alarm(60);
    REQUIRE(sigaction(SIGRTMIN, &action, NULL) == 0);
    pthread_t sender = spawn(queue_values, NULL);
    do provoke();
    while (ticks < QUEUED);
    join(sender);
}

/* libcurl sets a handler anew for each request, in whichever thread makes that. */
static char *main_frame;
static void check_stack(int number) {
    on_tick(number);
    REQUIRE(!is_main || (size_t)(main_frame - (char *)__builtin_frame_address(0)) < MIB);
}
static void *set_handler_and_signal(void *unused) {
    while (!finished) on_signal(SIGUSR1, check_stack, 0), bump(&ready), pthread_kill(main_thread, SIGUSR1), usleep(20);
    return unused;
}
SCENARIO(handler_set_by_another_thread_runs_outside_the_collector) {
    is_main = true, main_thread = pthread_self(), main_frame = __builtin_frame_address(0);
    pthread_t thread = spawn(set_handler_and_signal, NULL);
    for (int i = 0; i < 300; i++) wait_for(&ready, ready + 2), provoke();
    bump(&finished), join(thread);
}
