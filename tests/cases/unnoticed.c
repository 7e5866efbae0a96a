/* Collections take nothing from the program: no signal, descriptor, errno value or thread. */
#include "scenario.h"
#include <setjmp.h>
#include <sys/time.h>

static atomic_int deliveries[NSIG];
static void count(int number) { deliveries[number]++; }
static bool is_catchable(int number) { return number != SIGKILL && number != SIGSTOP && (number < 32 || number >= 34); }

SCENARIO(every_signal_is_the_programs) {
    REQUIRE(SIGRTMIN == 34 && SIGRTMAX == 64);
    for (int number = 1; number < NSIG; number++)
        if (is_catchable(number)) on_signal(number, count, 0);
    beside_a_thread(leak_all);
    for (int number = 1; number < NSIG; number++)
        if (is_catchable(number)) REQUIRE(deliveries[number] == 0 && raise(number) == 0 && deliveries[number] == 1);
}

static void *check_mask(void *meanwhile) {
    sigset_t mask, pending;
    block_signal(SIGUSR2);
    hold_during(meanwhile);
    pthread_sigmask(SIG_BLOCK, NULL, &mask), sigpending(&pending);
    for (int number = 1; number < NSIG; number++)
        REQUIRE(sigismember(&mask, number) == (number == SIGUSR2) && !sigismember(&pending, number));
    return NULL;
}

SCENARIO(handlers_and_masks_are_unchanged) {
    beside(spawn(check_mask, (void *)wait_until_finished), leak_all);
    check_mask((void *)leak_all);
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action;
        if (!is_catchable(number)) continue;
        REQUIRE(sigaction(number, NULL, &action) == 0 &&
                (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN));
    }
}

/* A handler that ran while the world is stopped could move a pointer past the marker. */
static char *volatile *here, *volatile *there;
static void move_victims(int number) {
    char *volatile *from = here;
    EACH(i) there[i] = from[i], from[i] = NULL;
    here = there, there = from, deliveries[number]++;
}
static void *leak_in_thread(void *unused) { return leak_all(), unused; }
static void move_on_every_tick(void) {
    fill(here = map_anonymous(PAGE, MAP_PRIVATE));
    there = calloc(VICTIMS, sizeof *there);
    on_signal(SIGALRM, move_victims, SA_RESTART);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 100}, {0, 100}}, NULL);
}
SCENARIO(handlers_move_pointers_in_the_collecting_thread) {
    move_on_every_tick(), leak_all(), block_signal(SIGALRM);
    REQUIRE(deliveries[SIGALRM] > 0);
    verify(here);
}
SCENARIO(handlers_move_pointers_in_a_stopped_thread) {
    block_signal(SIGALRM);
    pthread_t leaker = spawn(leak_in_thread, NULL);
    sigset_t ticks = block_signal(SIGALRM);
    move_on_every_tick();
    pthread_sigmask(SIG_UNBLOCK, &ticks, NULL);
    join(leaker), block_signal(SIGALRM);
    verify(here);
}

static sigjmp_buf recovery;
static void recover(int number) { siglongjmp(recovery, number); }
SCENARIO(own_fault_handler_sees_only_its_own_faults) {
    char *volatile guard = aligned_alloc(PAGE, PAGE);
    REQUIRE(mprotect(guard, PAGE, PROT_NONE) == 0);
    on_signal(SIGSEGV, recover, 0), on_signal(SIGBUS, recover, 0);
    if (sigsetjmp(recovery, 1) == 0) {
        leak_all(), bump(&finished);
        *(volatile char *)guard = 1;
        REQUIRE(!"the guard page became writable");
    }
    REQUIRE(finished);
}

SCENARIO(low_descriptors_are_free) {
    closefrom(3);
    if (!restarted()) restart();
    beside_a_thread(leak_all);
    for (int expected = 3; expected < 200; expected++) REQUIRE(dup(2) == expected);
}

/* Not even for a moment before or after a pause, when other threads would see it. */
static void open_and_close(void) {
    for (double start = seconds(); seconds() < start + 0.15;) REQUIRE(dup(2) == 3 && close(3) == 0);
}
SCENARIO(low_descriptors_are_not_borrowed) { closefrom(3), amid_collections(open_and_close); }

SCENARIO(no_descriptor_survives_exec) {
    closefrom(3), leak_all();
    for (int file = 3; file < getdtablesize() && file < 1 << 16; file++) REQUIRE(fcntl(file, F_GETFD) != 0);
}

static void *watch_errno(void *unused) {
    volatile int *error = &errno;
    for (*error = EDOM, ready++; !finished;) REQUIRE(*error == EDOM);
    return unused;
}
SCENARIO(errno_of_a_stopped_thread) { beside(spawn(watch_errno, NULL), leak_all); }

static void leak_watching_errno(void) {
    volatile int *error = &errno;
    *error = EDOM;
    leak_all();
    REQUIRE(*error == EDOM);
}
SCENARIO(errno_of_the_collecting_thread) { beside_a_thread(leak_watching_errno); }

static void sleep_watching_errno(void) {
    volatile int *error = &errno;
    *error = EDOM;
    REQUIRE(usleep(50000) == 0 && select(0, NULL, NULL, NULL, &(struct timeval){0, 50000}) == 0 && *error == EDOM);
}
SCENARIO(errno_of_a_resumed_call) { amid_collections(sleep_watching_errno); }

/* glibc makes every thread take part in these, by a signal of its own. */
static void set_ids(void) {
    for (int round = 0; round < 100; round++) {
        REQUIRE(setuid(getuid()) == 0 && setgid(getgid()) == 0);
        usleep(500);
    }
}
static void set_ids_amid_collections(void) { amid_collections(set_ids); }
SCENARIO(setuid_races_with_collections) { provoke(), beside_a_thread(set_ids_amid_collections); }

/* The live heap is large enough to invite parallel marking. */
SCENARIO(no_thread_or_child_is_left_behind) {
    void **volatile chain = NULL;
    setenv("CGC_MARKERS", "4", 1);
    if (!restarted()) restart();
    on_signal(SIGCHLD, count, 0);
    for (int i = 0; i < 10000; i++) {
        void **link = filled(4000, 0);
        *link = chain, chain = link;
    }
    leak_all();
    /* A cycle that runs beside the program may be under way. */
    for (int i = 0; i < 1000 && process_status("Threads:") > 1; i++) usleep(10000);
    REQUIRE(process_status("Threads:") == 1 && deliveries[SIGCHLD] == 0);
    REQUIRE(waitpid(-1, NULL, WNOHANG | __WALL) == -1 && errno == ECHILD);
    for (int i = 0; i < 10000; i++) chain = *chain;
    REQUIRE(!chain);
}

SCENARIO(alarm_keeps_counting) {
    alarm(1000);
    beside_a_thread(leak_all);
    REQUIRE(alarm(0) > 800);
}
