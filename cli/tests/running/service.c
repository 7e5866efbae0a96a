/* service ACTIVITY [SURROUNDINGS...]: drops 48 MiB, keeps a block, hides another, prints "ready" and
 * then waits or works until SIGUSR1. It prints "intact" if no call ended early and both blocks live. */
#define _GNU_SOURCE
#include <asm/prctl.h>
#include <dlfcn.h>
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s (%m)\n", __LINE__, #condition), _exit(1)))
#define NOINLINE __attribute__((noinline, noclone))

enum { BLOCK = 4000, DROPPED_BLOCKS = 48 * 256, MILLISECONDS = 40, NOBODY = 65534 };

static const char *activity;
static volatile sig_atomic_t is_ending;
static char *volatile kept;
static volatile uintptr_t hidden;
static void *volatile dropped[DROPPED_BLOCKS];
static __thread void *volatile sink;
static int quiet[2], poller;

static int is(const char *name) { return strcmp(activity, name) == 0; }

static void on_end(int signal) { is_ending = signal; }

static void say(const char *line) { CHECK(write(1, line, strlen(line)) > 0); }

static NOINLINE void make_blocks(void) {
    kept = memset(malloc(BLOCK), 'k', BLOCK);
    hidden = ~(uintptr_t)memset(malloc(BLOCK), 'h', BLOCK);
    for (int i = 0; i < DROPPED_BLOCKS; i++) dropped[i] = memset(malloc(BLOCK), 'd', BLOCK);
    for (int i = 0; i < DROPPED_BLOCKS; i++) dropped[i] = NULL;
}

static void finish(void) {
    /* These would take the place of either block, had it been reclaimed. */
    for (int i = 0; i < DROPPED_BLOCKS; i++) dropped[i] = memset(malloc(BLOCK), 'n', BLOCK);
    for (int i = 0; i < BLOCK; i++) CHECK(kept[i] == 'k' && ((char *)~hidden)[i] == 'h');
    say("intact\n");
    _exit(0);
}

static long inline_call(long number, long a, long b, long c, long d) {
    register long fourth __asm__("r10") = d, zero __asm__("r8") = 0;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(fourth), "r"(zero)
                     : "rcx", "r11", "memory");
    return number;
}

/* Go's runtime points fs into its own data, where glibc would have the thread's variables. */
static NOINLINE long wait_with_foreign_fs(void) {
    static char data[8192];
    struct epoll_event event;
    long own;
    memset(data, 'f', sizeof data);
    inline_call(SYS_arch_prctl, ARCH_GET_FS, (long)&own, 0, 0);
    inline_call(SYS_arch_prctl, ARCH_SET_FS, (long)data + sizeof data / 2, 0, 0);
    long result = inline_call(SYS_epoll_wait, poller, (long)&event, 1, -1);
    inline_call(SYS_arch_prctl, ARCH_SET_FS, own, 0, 0);
    for (size_t i = 0; i < sizeof data; i++) CHECK(data[i] == 'f');
    return errno = -result, -1;
}

static long wait_for_ring(void) {
    enum { SETUP = 425, ENTER, GET_EVENTS = 1, REQUESTS = 0x10000000 };
    int ring = syscall(SETUP, 4, (uint32_t[30]){0});
    CHECK(mmap(NULL, 4096, PROT_READ, MAP_SHARED, ring, 0) != MAP_FAILED);
    CHECK(mmap(NULL, 4096, PROT_READ, MAP_SHARED, ring, REQUESTS) != MAP_FAILED);
    return syscall(ENTER, ring, 0, 1, GET_EVENTS, NULL, 0);
}

/* Every register is the program's across a system call. */
static NOINLINE long pause_with_vectors(void) {
    static const char pattern[32] = "the upper half must live as well";
    char found[32] = {0};
    long result = SYS_pause;
    if (!__builtin_cpu_supports("avx")) return pause();
    __asm__ volatile("vmovdqu %2, %%ymm0; syscall; vmovdqu %%ymm0, %1; vzeroupper"
                     : "+a"(result), "=m"(found)
                     : "m"(pattern)
                     : "rcx", "r11", "xmm0", "memory");
    CHECK(memcmp(found, pattern, sizeof found) == 0);
    return errno = -result, -1;
}

static NOINLINE long pause_while_rounding(void) {
    enum { TOWARDS_ZERO = 0x7F80, RAISED_EXCEPTIONS = 0x3F };
    if (__builtin_cpu_supports("avx")) __asm__ volatile("vzeroupper");
    __builtin_ia32_ldmxcsr(TOWARDS_ZERO);
    long result = inline_call(SYS_pause, 0, 0, 0, 0);
    CHECK((__builtin_ia32_stmxcsr() & ~RAISED_EXCEPTIONS) == TOWARDS_ZERO);
    return errno = -result, -1;
}

static void wait_for_ever(void) {
    struct epoll_event event;
    sigset_t none;
    sem_t never;
    sigemptyset(&none), sem_init(&never, 0, 0);
    long result = is("read")         ? read(quiet[0], &event, 1)
                  : is("epoll")      ? epoll_wait(poller, &event, 1, -1)
                  : is("long-epoll") ? epoll_wait(poller, &event, 1, 1000000)
                  : is("poll")       ? poll(NULL, 0, -1)
                  : is("select")     ? select(0, NULL, NULL, NULL, NULL)
                  : is("sleep")      ? nanosleep(&(struct timespec){1000, 0}, NULL)
                  : is("sigsuspend") ? sigsuspend(&none)
                  : is("sigwait")    ? sigwaitinfo(&none, NULL)
                  : is("semaphore")  ? sem_wait(&never)
                  : is("ring")       ? wait_for_ring()
                  : is("foreign-fs") ? wait_with_foreign_fs()
                  : is("vectors")    ? pause_with_vectors()
                  : is("rounding")   ? pause_while_rounding()
                                     : pause();
    CHECK(result == -1 && errno == EINTR && is_ending);
}

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void wait_briefly(int kind) {
    struct timespec span = {0, MILLISECONDS * 1000000}, left = {7, 7};
    struct epoll_event event;
    sigset_t none;
    sigemptyset(&none);
    int64_t started = now();
    int timed_out = kind == 0   ? epoll_wait(poller, &event, 1, MILLISECONDS) == 0
                    : kind == 1 ? poll(NULL, 0, MILLISECONDS) == 0
                    : kind == 2 ? nanosleep(&span, &left) == 0 && left.tv_sec == 7
                    : kind == 3 ? select(0, NULL, NULL, NULL, &(struct timeval){0, MILLISECONDS * 1000}) == 0
                    : kind == 4 ? sigtimedwait(&none, NULL, &span) == -1 && errno == EAGAIN
                                : recv(quiet[1], &event, 1, 0) == -1 && errno == EAGAIN;
    /* A socket's timeout is counted in ticks. */
    int64_t waited = now() - started;
    if (!is_ending && (!timed_out || waited < (MILLISECONDS - (kind == 5) * 10) * 1000000))
        fprintf(stderr, "wait %d %s after %ld ns (%m)\n", kind, timed_out ? "timed out" : "failed", waited), _exit(1);
}

NOINLINE void lose_request(void) { sink = memset(malloc(1000), 0, 1000), sink = NULL; }

NOINLINE void serve_request(void) { sink = malloc(300), free(sink); }

void **volatile sessions;

NOINLINE void remember_session(void) {
    void **session = calloc(1, 8000);
    *session = sessions, sessions = session;
}

static void compute(void) {
    for (int64_t started = now(); now() - started < 20000000;) continue;
}

static void *work(void *unused) {
    for (int round = 0; !is_ending; round++) {
        if (is("timeouts")) wait_briefly(round % 6);
        if (is("leak") || is("allocate")) serve_request();
        if (is("leak")) lose_request(), usleep(1000);
        if (is("grow")) remember_session(), serve_request(), usleep(1000);
        if (is("compute")) serve_request(), compute();
    }
    return unused;
}

static void *idle_thread(void *unused) {
    struct epoll_event event;
    CHECK(epoll_wait(poller, &event, 1, -1) > 0);
    return unused;
}

static void act(void) {
    say("ready\n");
    if (is("timeouts") || is("leak") || is("allocate") || is("grow") || is("compute") || is("spin")) work(NULL);
    else wait_for_ever();
}

static void act_in_handler(int signal) { (void)signal, act(); }

static void act_in_handler_above_a_wrapper(void) {
    struct epoll_event event;
    sigset_t one, none;
    sigemptyset(&none), sigemptyset(&one), sigaddset(&one, SIGUSR2), sigprocmask(SIG_BLOCK, &one, NULL);
    signal(SIGUSR2, act_in_handler), raise(SIGUSR2);
    CHECK(epoll_pwait(poller, &event, 1, 1000000, &none) == -1 && errno == EINTR);
}

/* The handler waits with little of its signal stack left, too little for a signal or the loader. */
static struct {
    char below[16384], stack[32768];
} signal_area;

static void act_deep_in_handler(int signal) {
    volatile char filler[(char *)__builtin_frame_address(0) - signal_area.stack - 1024];
    uint64_t ending = 1 << (SIGUSR1 - 1);
    stack_t after = {0};
    filler[0] = signal;
    inline_call(SYS_rt_sigprocmask, SIG_BLOCK, (long)&ending, 0, sizeof ending);
    inline_call(SYS_write, 1, (long)"ready\n", 6, 0);
    CHECK(inline_call(SYS_rt_sigtimedwait, (long)&ending, 0, 0, sizeof ending) == SIGUSR1);
    inline_call(SYS_sigaltstack, 0, (long)&after, 0, 0);
    CHECK(after.ss_flags == SS_ONSTACK && filler[0] == signal);
}

static void run_on_signal_stack(void (*handler)(int), size_t size) {
    CHECK(sigaltstack(&(stack_t){.ss_sp = signal_area.stack, .ss_size = size}, NULL) == 0);
    sigaction(SIGUSR2, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_ONSTACK}, NULL);
    raise(SIGUSR2);
}

static void act_on_full_signal_stack(void) {
    memset(signal_area.below, 'b', sizeof signal_area.below);
    run_on_signal_stack(act_deep_in_handler, sizeof signal_area.stack);
    for (size_t i = 0; i < sizeof signal_area.below; i++) CHECK(signal_area.below[i] == 'b');
}

static void act_on_small_signal_stack(void) { run_on_signal_stack(act_in_handler, 16384); }

static void grow_on_signal(int signal) {
    for (int i = 0; i < 256; i++) remember_session(), memset(sessions + 1, signal, 7000);
    say("grown\n");
}

/* No signal ends a wait for this mutex, so a visit finds nothing to restart. */
static pthread_mutex_t inheriting;

static void *wait_for_mutex(void *unused) { return pthread_mutex_lock(&inheriting), unused; }

static void hold_inheriting_mutex(void) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes), pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    CHECK(pthread_mutex_init(&inheriting, &attributes) == 0 && pthread_mutex_lock(&inheriting) == 0);
}

static void *act_and_finish(void *unused) {
    sigset_t none;
    sigemptyset(&none), pthread_sigmask(SIG_SETMASK, &none, NULL);
    return act(), finish(), unused;
}

static void start_thread(void *(*body)(void *)) {
    pthread_t thread;
    sigset_t all, old;
    sigfillset(&all), pthread_sigmask(SIG_SETMASK, &all, &old);
    CHECK(pthread_create(&thread, NULL, body, NULL) == 0);
    pthread_sigmask(SIG_SETMASK, &old, NULL);
}

static void act_in_coroutine(void) {
    static char stack[16 * 1024];
    static ucontext_t caller, coroutine;
    getcontext(&coroutine);
    coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack}, coroutine.uc_link = &caller;
    makecontext(&coroutine, act, 0), swapcontext(&caller, &coroutine);
}

static void install_filter(int is_seen, unsigned forbidden) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, forbidden, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    CHECK(inline_call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0) == 0);
    CHECK((is_seen ? prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)
                   : inline_call(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, (long)&filter, 0)) == 0);
}

static void *never_stop(void *ready) {
    uint64_t all = UINT64_MAX;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, NULL, sizeof all);
    for (;;) pause();
    return ready;
}

static void fork_on_signal(int signal) {
    pid_t child = fork();
    if (child) return;
    (void)signal, prctl(PR_SET_PDEATHSIG, SIGKILL);
    dprintf(1, "%d\n", getpid());
}

static void become_worker(void) {
    prctl(PR_SET_PDEATHSIG, SIGKILL), prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    prctl(PR_SET_NAME, "w\xe2\x80\xaeker\xc2\x9b");
    CHECK(freopen("/dev/null", "w", stdout));
}

/* Waits as a master does. Each SIGHUP replaces its two workers, whose IDs it prints, and SIGWINCH
 * also runs the program anew. Returns in the workers. */
static void keep_workers(char **words) {
    sigset_t reloads;
    sigemptyset(&reloads), sigaddset(&reloads, SIGHUP), sigaddset(&reloads, SIGWINCH);
    sigprocmask(SIG_BLOCK, &reloads, NULL);
    for (;;) {
        pid_t workers[2];
        char ignored[64];
        for (int i = 0; i < 2; i++) {
            int started[2];
            CHECK(pipe(started) == 0 && (workers[i] = fork()) >= 0);
            if (workers[i] == 0) return become_worker(), (void)close(started[1]);
            close(started[1]);
            CHECK(read(started[0], ignored, sizeof ignored) == 0 && close(started[0]) == 0);
        }
        dprintf(1, "ready\n%d %d\n", workers[0], workers[1]);
        int reload = sigwaitinfo(&reloads, NULL);
        for (int i = 0, status; i < 2; i++)
            CHECK(kill(workers[i], SIGUSR1) == 0 && waitpid(workers[i], &status, 0) > 0 && status == 0);
        if (reload == SIGWINCH) execv("/proc/self/exe", words);
        if (reload < 0) CHECK(is_ending), finish();
    }
}

int main(int count, char **words) {
    void (*start)(void) = act;
    activity = words[1];
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_end}, NULL);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, quiet) == 0 && (poller = epoll_create1(0)) >= 0);
    setsockopt(quiet[1], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, MILLISECONDS * 1000}, sizeof(struct timeval));
#define GIVEN(name) (strcmp(words[i], name) == 0)
    for (int i = 2; i < count; i++) {
        if (GIVEN("unseen-filter")) install_filter(0, SYS_statx), kept = malloc(1);
        if (GIVEN("unseen-filter") || GIVEN("no-heap")) act(), say("intact\n"), _exit(0);
    }
    make_blocks();
    for (int i = 2; i < count; i++) {
        if (GIVEN("threads")) start_thread(idle_thread), start_thread(idle_thread);
        if (GIVEN("worker")) start_thread(work);
        if (GIVEN("deaf-thread")) start_thread(never_stop);
        if (GIVEN("priority-mutex")) hold_inheriting_mutex(), start_thread(wait_for_mutex);
        if (GIVEN("chroot")) CHECK(chroot(".") == 0);
        if (GIVEN("nobody")) CHECK(setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
        if (GIVEN("filter")) install_filter(1, SYS_rt_tgsigqueueinfo);
        if (GIVEN("mild-filter")) install_filter(1, SYS_statx);
        if (GIVEN("paused")) ((void (*)(void))dlsym(RTLD_DEFAULT, "cgc_pause"))();
        if (GIVEN("odd-name")) prctl(PR_SET_NAME, "a\"b\\c\n\033}\xff");
        if (GIVEN("forks")) signal(SIGUSR2, fork_on_signal);
        if (GIVEN("master")) keep_workers(words);
        if (GIVEN("coroutine")) start = act_in_coroutine;
        if (GIVEN("full-signal-stack")) start = act_on_full_signal_stack;
        if (GIVEN("small-signal-stack")) start = act_on_small_signal_stack;
        if (GIVEN("steps")) signal(SIGUSR2, grow_on_signal);
        if (GIVEN("handler")) signal(SIGUSR2, act_in_handler), raise(SIGUSR2), finish();
        if (GIVEN("handler-in-wrapper")) start = act_in_handler_above_a_wrapper;
        if (GIVEN("main-ended")) start_thread(act_and_finish), pthread_exit(NULL);
    }
    start();
    finish();
}
