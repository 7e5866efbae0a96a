/* The program's own signal handlers do what they would without collections. */
#include "scenario.h"
#include <execinfo.h>
#include <setjmp.h>
#include <sys/socket.h>
#include <sys/time.h>

static atomic_int handled, woken;
static int ends[2];
static void count(int number) { (void)number, handled++; }

static void await_wakes(int wakes) {
    for (double start = seconds(); woken < wakes; sched_yield()) REQUIRE(seconds() < start + 20);
}

static void *suspend_for_ever(void *unused) {
    sigset_t none;
    sigemptyset(&none);
    for (;;) sigsuspend(&none), woken++;
    return unused;
}

static pthread_t start_sleeper(void) {
    block_signal(SIGUSR1);
    return spawn(suspend_for_ever, NULL);
}

static void wake_again_and_again(void) {
    pthread_t sleeper = start_sleeper();
    for (double start = seconds(); seconds() < start + 0.5;) {
        int wakes = woken + 1;
        pthread_kill(sleeper, SIGUSR1), await_wakes(wakes);
    }
}
SCENARIO(no_wake_up_is_lost) { on_signal(SIGUSR1, count, 0), amid_collections(wake_again_and_again); }

static bool stop_is_pending(void) {
    uint64_t pending = 0;
    syscall(SYS_rt_sigpending, &pending, 8l);
    return pending >> 32 & 1;
}

/* Holds a stop back until the very moment at which the handler returns. */
static void return_into_a_stop(int number) {
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &(uint64_t){~0ul}, NULL, 8l);
    count(number);
    for (double start = seconds(); !stop_is_pending() && seconds() < start + 0.1;) sched_yield();
}

/* The second wake-up ends a wait that a collection has interrupted before. */
static void wake_twice(void) {
    pthread_t sleeper = start_sleeper();
    for (int wakes = 1; wakes <= 2; wakes++) {
        pthread_kill(sleeper, SIGUSR1), wait_for(&handled, wakes);
        provoke(), await_wakes(wakes);
        usleep(10000), provoke(), usleep(10000);
    }
}
SCENARIO(stop_as_a_handler_returns) { on_signal(SIGUSR1, return_into_a_stop, 0), wake_twice(); }
SCENARIO(stop_as_a_bsd_handler_returns) { signal(SIGUSR1, return_into_a_stop), wake_twice(); }

static void wait_in_handler(int number) { (void)number, wait_until_finished(); }
SCENARIO(handler_with_a_full_mask) {
    struct sigaction action = {.sa_handler = wait_in_handler};
    memset(&action.sa_mask, 0xFF, sizeof action.sa_mask);
    REQUIRE(sigaction(SIGUSR1, &action, NULL) == 0);
    pthread_kill(start_sleeper(), SIGUSR1), wait_for(&ready, 1);
    leak_all(), bump(&finished), await_wakes(1);
}

static void *wanted_frame;
static void find_frame(int number) {
    void *frames[32];
    for (int i = backtrace(frames, COUNT(frames)); i-- > 0;)
        if (frames[i] == wanted_frame) count(number);
}
NOINLINE static void raise_from_here(void) {
    wanted_frame = __builtin_return_address(0);
    REQUIRE(raise(SIGUSR1) == 0 && handled == 1);
}
SCENARIO(backtrace_from_a_handler) { on_signal(SIGUSR1, find_frame, 0), raise_from_here(), provoke(); }

static void *write_too_much(void *unused) {
    static char bytes[MIB];
    ssize_t written = write(ends[1], bytes, sizeof bytes);
    pthread_testcancel();
    REQUIRE(written > 0 && written < (ssize_t)sizeof bytes);
    return unused;
}
static pthread_t start_stuck_writer(void) {
    REQUIRE(pipe(ends) == 0);
    pthread_t writer = spawn(write_too_much, NULL);
    REQUIRE(read(ends[0], &(char){0}, 1) == 1);
    usleep(20000), provoke(), usleep(50000), alarm(20);
    return writer;
}
SCENARIO(sa_restart_ends_a_partial_write) {
    on_signal(SIGUSR1, count, SA_RESTART);
    pthread_t writer = start_stuck_writer();
    pthread_kill(writer, SIGUSR1), join(writer);
}
SCENARIO(cancelling_ends_a_partial_write) {
    pthread_t writer = start_stuck_writer();
    REQUIRE(pthread_cancel(writer) == 0 && join(writer) == PTHREAD_CANCELED);
}

static void *wait_with_a_tiny_signal_stack(void *unused) {
    NEEDS(sigaltstack(&(stack_t){malloc(2048), 0, 2048}, NULL) == 0, "signal stacks of 2 KiB");
    return hold_on_stack(wait_until_finished), unused;
}
SCENARIO(tiny_signal_stack) { beside(spawn(wait_with_a_tiny_signal_stack, NULL), provoke); }
SCENARIO(tiny_signal_stack_after_a_collection) {
    beside_a_thread(provoke), beside(spawn(wait_with_a_tiny_signal_stack, NULL), provoke);
}

static void *volatile job;
static void queue_job(int number) { count(number), sigqueue(getpid(), SIGURG, (union sigval){.sival_ptr = job}); }
static void fork_under_signals(void) {
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL);
    sigset_t ticks = block_signal(SIGALRM), mask;
    pthread_sigmask(SIG_UNBLOCK, &ticks, NULL);
    for (int i = 0; i < 200; i++) {
        pid_t child = fork();
        pthread_sigmask(SIG_BLOCK, NULL, &mask);
        REQUIRE(!sigismember(&mask, SIGALRM));
        if (child == 0) _exit(0);
        reap(child);
    }
}
SCENARIO(handler_sends_a_pointer_during_fork) {
    job = victim(0), on_signal(SIGALRM, queue_job, SA_RESTART), block_signal(SIGALRM);
    beside_a_thread(fork_under_signals), provoke();
    REQUIRE(handled > 0);
}

/* The stream's read is made inside glibc, a little below where the abandoned one was. */
static sigjmp_buf escape_route;
static void jump_out(int number) { siglongjmp(escape_route, number); }
NOINLINE static void read_until_signalled(void) {
    if (sigsetjmp(escape_route, 1) == 0) REQUIRE(read(ends[0], &(char){0}, 1) > 1);
}
static void time_out_after_a_jump(void) {
    FILE *stream = fdopen(ends[0], "r");
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGUSR1};
    event._sigev_un._tid = gettid();
    REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){20, 0}, sizeof(struct timeval));
    timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 200000000}}, NULL);
    read_until_signalled();
    setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 200000}, sizeof(struct timeval));
    double start = seconds();
    REQUIRE(fgetc(stream) == EOF && errno == EAGAIN && seconds() > start + 0.18);
}
SCENARIO(timeout_after_a_jump_from_a_handler) {
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    on_signal(SIGUSR1, jump_out, 0), amid_collections(time_out_after_a_jump);
}
