/* What the program does at the very moment at which threads stop or resume. */
#include "scenario.h"

static void ignore(int number) { (void)number; }

static bool is_asleep(pid_t thread) {
    char path[64], text[1024];
    snprintf(path, sizeof path, "/proc/self/task/%d/stat", thread);
    read_text(path, text, sizeof text);
    return strrchr(text, ')')[2] == 'S';
}

/* ---- One signal ends one wait, however soon after a stop it comes ---- */

enum { WAITS = 1500 };
static _Atomic pid_t waiter;
static int ends[2];

static void *wait_again_and_again(void *wait) {
    waiter = gettid();
    for (int i = 0; i < WAITS; i++) {
        bump(&ready);
        REQUIRE(((long (*)(void))wait)() == -1 && errno == EINTR);
    }
    return NULL;
}

static void interrupt_after_stops(long (*wait)(void), int flags) {
    /* Once there has been a collection, this is a stop whose pause is already over. */
    siginfo_t stop = {.si_signo = 33, .si_code = SI_TIMER, .si_value.sival_ptr = (void *)INT32_MAX};
    bool can_stop = dlsym(RTLD_DEFAULT, "cgc_collect");
    uint64_t seed = 1;
    alarm(100), beside_a_thread(provoke), on_signal(SIGUSR1, ignore, flags);
    pthread_t thread = spawn(wait_again_and_again, (void *)wait);
    for (int i = 1; i <= WAITS; i++) {
        while (ready < i || !is_asleep(waiter)) usleep(20);
        if (can_stop) REQUIRE(syscall(SYS_rt_tgsigqueueinfo, getpid(), waiter, 33, &stop) == 0);
        for (double end = seconds() + next_random(&seed) % 40000 / 1e9; seconds() < end;) {}
        REQUIRE(pthread_kill(thread, SIGUSR1) == 0);
    }
    join(thread);
}

static long read_nothing(void) { return read(ends[0], &(char){0}, 1); }
SCENARIO(signal_ends_a_rewound_wait) {
    REQUIRE(pipe(ends) == 0);
    interrupt_after_stops(read_nothing, 0);
}

static long wait_for_another_signal(void) {
    sigset_t set = block_signal(SIGUSR2);
    return sigwaitinfo(&set, NULL);
}
SCENARIO(signal_ends_a_restarted_wait) { interrupt_after_stops(wait_for_another_signal, SA_RESTART); }

/* ---- A child that was forked past the fork handlers ---- */

/* Leaks only once, since without a collector each fork would be slower than the last. */
static void *collect_until_finished(void *unused) {
    int (*collect)(void) = (int (*)(void))dlsym(RTLD_DEFAULT, "cgc_collect");
    for (provoke(); !finished; usleep(2000))
        if (collect) collect();
    return unused;
}

static void fork_and_drop_signal_stack(void) {
    alarm(100);
    for (int i = 0; i < 400; i++) {
        pid_t child = syscall(SYS_fork);
        if (child == 0) alarm(100), _exit(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL));
        reap(child);
    }
}
static void *hold_up_stops(void *unused) {
    while (!finished) {
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &(uint64_t){UINT64_MAX}, NULL, 8), usleep(1000);
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &(uint64_t){0}, NULL, 8);
    }
    return unused;
}
SCENARIO(raw_child_sets_its_signal_stack) {
    /* With a handler, the main thread is the last to be stopped. */
    on_signal(SIGUSR1, ignore, 0);
    pthread_t thread = spawn(hold_up_stops, NULL), collector = spawn(collect_until_finished, NULL);
    hold_on_stack(fork_and_drop_signal_stack), bump(&finished), join(thread), join(collector);
}

/* The main thread keeps the process's signals for itself while it collects, but not a child's. */
static volatile sig_atomic_t was_signalled;
static void note_signal(int number) { was_signalled = number; }
static void *fork_and_signal(void *unused) {
    for (int i = 0; i < 200; i++) {
        /* Holds up any stop that begins meanwhile. */
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &(uint64_t){3UL << 31}, NULL, 8), usleep(1000);
        pid_t child = syscall(SYS_fork);
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &(uint64_t){0}, NULL, 8);
        if (child == 0) kill(getpid(), SIGUSR1), _exit(!was_signalled);
        reap(child);
    }
    return bump(&finished), unused;
}
SCENARIO(raw_child_gets_its_own_signals) {
    on_signal(SIGUSR1, note_signal, 0);
    pthread_t thread = spawn(fork_and_signal, NULL);
    collect_until_finished(NULL), join(thread);
}
