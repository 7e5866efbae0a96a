/* Maps pages at moments when `malloc` would not be safe, but `mmap` is. The argument names one. */
#include "shared.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <ucontext.h>

enum { PAGE = 4096, ROUNDS = 20 };

static volatile bool is_done;
static sem_t arrived, may_go;
static sigjmp_buf restart;

/* Ends a hang. The second signal is for a process that has put the first one off. */
static void limit_time(void) { setitimer(ITIMER_REAL, &(struct itimerval){{1, 0}, {60, 0}}, NULL); }

static void *map(size_t bytes) {
    void *pages = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(pages != MAP_FAILED);
    return pages;
}

static void map_and_unmap(__attribute__((unused)) int signal) { REQUIRE(munmap(map(PAGE), PAGE) == 0); }

static void *allocate(void *unused) {
    do {
        void *block = malloc(100);
        USE(block);
        free(block);
    } while (!is_done);
    return unused;
}

static pthread_t start_allocating(void) {
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, allocate, NULL) == 0);
    return thread;
}

static void stand_still(__attribute__((unused)) int signal) {
    sem_post(&arrived);
    while (sem_wait(&may_go) != 0) {}
}

/* As the collectors of Boehm and Mono do. */
static void with_a_thread_suspended(void) {
    signal(SIGUSR1, stand_still);
    pthread_t thread = start_allocating();
    for (int round = 0; round < ROUNDS; round++) {
        usleep(2000);
        pthread_kill(thread, SIGUSR1);
        while (sem_wait(&arrived) != 0) {}
        map_and_unmap(0);
        sem_post(&may_go);
    }
    is_done = true;
    pthread_join(thread, NULL);
}

static void after_bare_forks(void) {
    for (int round = 0, status; round < ROUNDS; round++) {
        usleep(2000);
        pid_t child = syscall(SYS_fork);
        if (child == 0) limit_time(), map_and_unmap(0), _exit(0);
        REQUIRE(waitpid(child, &status, 0) == child && status == 0);
    }
}

static void after_bare_forks_beside_a_thread(void) {
    pthread_t thread = start_allocating();
    after_bare_forks();
    is_done = true;
    pthread_join(thread, NULL);
}

static void jump(__attribute__((unused)) int signal) { siglongjmp(restart, 1); }

static void until_a_handler_jumps(void) {
    signal(SIGPROF, jump);
    for (volatile int round = 0; round < ROUNDS; round++) {
        if (sigsetjmp(restart, 1)) continue;
        setitimer(ITIMER_PROF, &(struct itimerval){.it_value = {0, 1000}}, NULL);
        for (;;) map_and_unmap(0);
    }
    is_done = true;
    pthread_join(start_allocating(), NULL);
}

static char *handler_frame;

static void note_frame(__attribute__((unused)) int signal) { handler_frame = __builtin_frame_address(0); }

static void raise_on(char *stack, size_t bytes, void (*handler)(int)) {
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = bytes}, NULL) == 0);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handler, .sa_flags = SA_ONSTACK}, NULL);
    raise(SIGUSR1);
}

/* The kernel's frame differs between processors, so it is measured first. */
static void on_a_small_signal_stack(void) {
    enum { BYTES = 16 * PAGE, ROOM = 2048 };
    char *guard = map(PAGE + BYTES), *stack = guard + PAGE;
    REQUIRE(mprotect(guard, PAGE, PROT_NONE) == 0);
    map_and_unmap(0);
    raise_on(stack, BYTES, note_frame);
    size_t bytes = stack + BYTES - handler_frame + ROOM;
    for (int round = 0; round < ROUNDS; round++) {
        map(PAGE), usleep(2000);
        raise_on(stack, bytes, map_and_unmap);
    }
}

static void keep_mapping(void) {
    for (int round = 0; round < ROUNDS; round++) map(PAGE), usleep(2000);
}

static void in_a_small_coroutine(void) {
    static ucontext_t caller, coroutine;
    char *guard = map(3 * PAGE);
    REQUIRE(mprotect(guard, PAGE, PROT_NONE) == 0 && getcontext(&coroutine) == 0);
    /* Lazy binding takes much stack too. */
    usleep(1);
    coroutine.uc_stack = (stack_t){.ss_sp = guard + PAGE, .ss_size = 2 * PAGE};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, keep_mapping, 0);
    REQUIRE(swapcontext(&caller, &coroutine) == 0);
}

static void behind_an_inline_filter(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_rt_sigprocmask, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    long result = SYS_prctl;
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    /* cgc notices such a filter only if it is the first. */
    if (prctl(PR_GET_SECCOMP) != 0) return;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(PR_SET_SECCOMP), "S"(SECCOMP_MODE_FILTER), "d"(&filter)
                     : "rcx", "r11", "memory");
    REQUIRE(result == 0);
    map_and_unmap(0);
}

int main(int count, char **arguments) {
    REQUIRE(count == 2);
    limit_time();
    if (!strcmp(arguments[1], "suspended")) with_a_thread_suspended();
    if (!strcmp(arguments[1], "fork")) after_bare_forks_beside_a_thread();
    if (!strcmp(arguments[1], "lone_fork")) is_done = true, allocate(NULL), after_bare_forks();
    if (!strcmp(arguments[1], "jump")) until_a_handler_jumps();
    if (!strcmp(arguments[1], "small")) on_a_small_signal_stack();
    if (!strcmp(arguments[1], "coroutine")) in_a_small_coroutine();
    if (!strcmp(arguments[1], "filter")) behind_an_inline_filter();
    puts("done");
}
