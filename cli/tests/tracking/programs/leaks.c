/* Leaks known amounts, in the way that its first argument names. */
#include "shared.h"
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <ucontext.h>

static void *volatile reachable;

static inline __attribute__((always_inline)) void *inlined_helper(size_t size) {
    return malloc(size); /* LINE OF THE LEAK */
}

static FRAME void leak(size_t size, int count) {
    while (count--) {
        void *block = inlined_helper(size);
        USE(block);
    }
    wipe_stack();
}

#define LEAKER(name, size, count)  \
    static FRAME void name(void) { \
        leak(size, count);         \
        USE(0);                    \
    }
LEAKER(leak_small, 10, 300)
LEAKER(leak_large, 100000, 2)
LEAKER(leak_in_thread, 24, 50)
LEAKER(leak_in_child, 40, 7)
LEAKER(leak_in_handler, 56, 3)
LEAKER(leak_in_coroutine, 72, 5)

static FRAME void churn(int count) {
    while (count--) {
        void *block = malloc(16 + count % 200);
        REQUIRE(block);
        USE(block);
        free(block);
    }
}

static FRAME void leak_by_every_call(void) {
    void *block;
    USE(calloc(3, 5));
    USE(realloc(malloc(20), 21));
    USE(realloc(malloc(20), 5000));
    USE(realloc(malloc(3 << 20), 2 << 20));
    USE(aligned_alloc(256, 512));
    USE(strdup("seven b"));
    REQUIRE(posix_memalign(&block, 4096, 100) == 0);
    explicit_bzero(&block, sizeof block);
}

static FRAME void leak_cycle(void) {
    void **first = malloc(32), **second = malloc(32);
    *first = second, *second = first;
    USE(first);
}

static void *thread_main(void *argument) {
    churn(1000);
    leak_in_thread();
    return argument;
}

static void handler(int number) {
    leak_in_handler();
    USE(number);
}

static FRAME void everywhere(void) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) REQUIRE(pthread_create(&threads[i], NULL, thread_main, NULL) == 0);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
    leak_small();
    for (int i = 0; i < 3; i++) {
        if (fork() == 0) leak_in_child(), exit(0);
        wait(NULL);
    }
    signal(SIGUSR1, handler);
    raise(SIGUSR1);

    /* A walk that read past the top of this stack would fault. */
    static ucontext_t coroutine, back;
    char *stack = mmap(NULL, 17 << 12, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack + (16 << 12), 1 << 12, PROT_NONE);
    getcontext(&coroutine);
    coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = 16 << 12};
    coroutine.uc_link = &back;
    makecontext(&coroutine, leak_in_coroutine, 0);
    swapcontext(&back, &coroutine);
    munmap(stack, 17 << 12);
}

/* As a server's worker that runs a command. */
static FRAME void leak_after_a_command(void) {
    if (fork() == 0) {
        if (vfork() == 0) execlp("true", "true", NULL), _exit(1);
        wait(NULL), leak_in_child(), exit(0);
    }
    wait(NULL);
}

static FRAME void call_plugins(char **paths) {
    for (; *paths; paths++) {
        void *plugin = dlopen(*paths, RTLD_NOW);
        REQUIRE(plugin);
        void *(*make)(size_t) = (void *(*)(size_t))dlsym(plugin, "plugin_make");
        for (int i = 0; i < 10; i++) make(64);
        dlclose(plugin);
    }
}

/* Not async-signal-safe, but common. */
static void tidy_up_and_exit(int number) {
    reachable = malloc(16);
    free(reachable);
    exit(number);
}

static FRAME void end_by(const char *way) {
    char *const arguments[] = {"true", NULL};
    if (!strcmp(way, "exit")) exit(3);
    if (!strcmp(way, "_exit")) _exit(3);
    if (!strcmp(way, "quick_exit")) quick_exit(3);
    if (!strcmp(way, "execvp")) execvp("true", arguments);
    if (!strcmp(way, "execl")) execl("/bin/sh", "sh", "-c", "exit $4", "0", "1", "2", "3", "4", NULL);
    if (!strcmp(way, "abort")) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}), abort();
    if (!strcmp(way, "kill")) raise(SIGKILL);
    if (!strcmp(way, "confined")) {
        /* Without the privilege to change root, using up the descriptors is left. */
        if (chroot("/proc/self/fdinfo") != 0) setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, 3});
        leak_in_child();
        exit(3);
    }
    if (!strcmp(way, "handler")) {
        signal(SIGALRM, tidy_up_and_exit);
        setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 20000}, NULL);
        for (;;) {
            reachable = malloc(8);
            free(reachable);
        }
    }
    struct sigaction action;
    REQUIRE(sigaction(SIGTERM, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
    puts("ready"), fflush(stdout);
    while (!strcmp(way, "busy")) churn(1000);
    while (!strcmp(way, "serving")) leak_in_thread(), usleep(1000);
    for (;;) pause();
}

/* Every floating-point exception traps, and none may be raised. */
static FRAME void leak_after_failures(void) {
    static volatile size_t hopeless = (size_t)1 << 40;
    struct rlimit limit = {(rlim_t)1 << 36, (rlim_t)1 << 36};
    REQUIRE(setrlimit(RLIMIT_AS, &limit) == 0);
    __builtin_ia32_ldmxcsr(0);
    for (int i = 0; i < 10; i++) {
        churn(30000);
        REQUIRE(!(reachable = malloc(hopeless)));
        leak(0, 1);
    }
    REQUIRE(__builtin_ia32_stmxcsr() == 0);
}

int main(int count, char **arguments) {
    const char *what = count > 1 ? arguments[1] : "";
    reachable = malloc(12345);
    churn(100);
    if (!strcmp(what, "plain")) {
        leak_small();
        leak_large();
        leak_cycle();
        puts("done");
    } else if (!strcmp(what, "churn")) {
        churn(500000);
    } else if (!strcmp(what, "failures")) {
        leak_after_failures();
    } else if (!strcmp(what, "calls")) {
        leak_by_every_call();
    } else if (!strcmp(what, "everywhere")) {
        everywhere();
    } else if (!strcmp(what, "command")) {
        leak_after_a_command();
    } else if (!strcmp(what, "plugins")) {
        call_plugins(arguments + 2);
    } else if (!strcmp(what, "many")) {
        for (int i = 0; i < 4000; i++) leak_small(), churn(300), leak(1000, 12);
    } else if (!strcmp(what, "end")) {
        leak_small();
        end_by(arguments[2]);
    }
    wipe_stack();
    return 0;
}
