/* Before glibc 2.34, threads and timers are in libraries of their own, which a plugin may bring.
 * So this program names none of their functions, and a linker with --as-needed leaves them out. */
#include "scenario.h"
#include <gnu/lib-names.h>

#define FROM(library, name) ((__typeof__(&name))symbol(library, #name))

static void *symbol(void *library, const char *name) {
    void *found = dlsym(library, name);
    REQUIRE(found);
    return found;
}

static void *load(const char *name) {
    void *library = dlopen(name, RTLD_NOW);
    REQUIRE(library);
    return library;
}

static void *leak_a_little(void *unused) { return leak(1), unused; }

static void leak_beside_late_threads(void) {
    void *libpthread = load(LIBPTHREAD_SO);
    pthread_t holder, passing;
    REQUIRE(FROM(libpthread, pthread_create)(&holder, NULL, hold_during, (void *)wait_until_finished) == 0);
    wait_for(&ready, 1);
    for (int i = 0; i < LEAK_MIB; i++) {
        REQUIRE(FROM(libpthread, pthread_create)(&passing, NULL, leak_a_little, NULL) == 0);
        REQUIRE(FROM(libpthread, pthread_join)(passing, NULL) == 0);
    }
    leak_all();
    finished = 1;
    REQUIRE(FROM(libpthread, pthread_join)(holder, NULL) == 0);
}

SCENARIO(threads_after_collections) {
    hold_on_stack(leak_all);
    hold_on_stack(leak_beside_late_threads);
}

static timer_t timers[VICTIMS];

NOINLINE static void make_timers(void *librt) {
    EACH(i) {
        struct sigevent event = {.sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = victim(0)};
        REQUIRE(FROM(librt, timer_create)(CLOCK_MONOTONIC, &event, &timers[i]) == 0);
    }
}

SCENARIO(timers_that_come_and_go) {
    sigset_t signals;
    sigemptyset(&signals), sigaddset(&signals, SIGRTMIN);
    REQUIRE(sigprocmask(SIG_BLOCK, &signals, NULL) == 0);
    for (int round = 0; round < 2; round++) {
        void *librt = load(LIBRT_SO);
        make_timers(librt), leak_all();
        EACH(i) {
            siginfo_t info;
            REQUIRE(FROM(librt, timer_settime)(timers[i], 0, &(struct itimerspec){.it_value = {0, 1}}, NULL) == 0);
            REQUIRE(sigwaitinfo(&signals, &info) == SIGRTMIN && intact(info.si_value.sival_ptr, 0));
            REQUIRE(FROM(librt, timer_delete)(timers[i]) == 0);
        }
        REQUIRE(dlclose(librt) == 0);
    }
}

static __typeof__(&timer_create) create_timer;
static __typeof__(&pthread_create) create_thread;
static __typeof__(&pthread_join) join_thread;

static void *make_a_timer(void *unused) {
    REQUIRE(create_timer(CLOCK_MONOTONIC, NULL, timers) == 0);
    return unused;
}

static void wait_for_a_timer_maker(void) {
    pthread_t thread;
    REQUIRE(create_thread(&thread, NULL, make_a_timer, NULL) == 0 && join_thread(thread, NULL) == 0);
}

/* A constructor runs under the loader's lock, so the first call of a wrapper must not want that. */
SCENARIO(first_timer_while_a_constructor_waits) {
    char hook[32];
    REQUIRE(dlopen(LIBRT_SO, RTLD_NOW | RTLD_GLOBAL));
    create_timer = FROM(RTLD_DEFAULT, timer_create);
    create_thread = FROM(RTLD_DEFAULT, pthread_create), join_thread = FROM(RTLD_DEFAULT, pthread_join);
    snprintf(hook, sizeof hook, "%p", (void *)wait_for_a_timer_maker);
    REQUIRE(setenv("TEST_PLUGIN_CALLS", hook, 1) == 0);
    alarm(10), load(getenv("TEST_PLUGIN")), alarm(0);
    hold_on_stack(leak_all);
}
