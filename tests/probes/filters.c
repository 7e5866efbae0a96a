/* Programs that install a seccomp filter, which kills them for some calls that glibc would not make. */
#include "probe.h"
#include <arpa/inet.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <spawn.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#define LOAD(offset) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset)
#define END(action) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_##action)
#define ON(call, action) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), END(action)
#define ALLOW(call) ON(call, ALLOW)
#define ALLOW_ONLY(call, argument, value)                                           \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 4), LOAD(16 + 8 * argument), \
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1), END(ALLOW), END(KILL_PROCESS)
#define FILTER(...)                                                              \
    (&(struct sock_fprog){COUNT(((struct sock_filter[]){LOAD(0), __VA_ARGS__})), \
                          (struct sock_filter[]){LOAD(0), __VA_ARGS__}})

/* All that glibc's malloc needs in a program with one thread. */
#define MALLOC ALLOW(brk), ALLOW(munmap), ALLOW(mremap), ALLOW(getrandom), ALLOW(exit_group)
#define PLAIN_MAPS ALLOW_ONLY(mmap, 3, MAP_PRIVATE | MAP_ANONYMOUS)
#define LEAST FILTER(MALLOC, PLAIN_MAPS, END(KILL_PROCESS))

static void give_up_privileges(void) { REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0); }

static void install(struct sock_fprog *filter) {
    give_up_privileges();
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter) == 0);
}

static void use_the_heap(void) {
    leak(32);
    for (size_t size = 1000; size < 100 * MIB; size *= 3) {
        char *block = realloc(filled(size, 1), 2 * size);
        REQUIRE(block && all_bytes(block, size, 1));
        free(block);
        REQUIRE((block = calloc(size, 1)) && all_bytes(block, size, 0));
        free(block);
    }
}

SCENARIO(by_prctl) { install(LEAST), hold_on_stack(use_the_heap); }

SCENARIO(freeing_much) {
    install(LEAST);
    for (int i = 0; i < 500000; i++) free(filled(1000, 1));
}

SCENARIO(with_no_room_in_files) { limit(RLIMIT_FSIZE, 0), by_prctl(); }

SCENARIO(after_leaking) { leak_all(), install(LEAST), hold_on_stack(use_the_heap); }

SCENARIO(for_all_threads) {
    give_up_privileges();
    spawn(collect_until, &finished), usleep(20000);
    REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC,
                    FILTER(MALLOC, ALLOW(mmap), ALLOW(mprotect), ALLOW(futex), ALLOW(clock_nanosleep),
                           ALLOW(rt_sigprocmask), ALLOW(rt_sigreturn), ALLOW(restart_syscall),
                           ALLOW_ONLY(madvise, 2, MADV_DONTNEED), END(KILL_PROCESS))) == 0);
    hold_on_stack(use_the_heap);
}

SCENARIO(with_an_invalid_free) {
    char *block = filled(64, 1);
    install(LEAST);
    free(opaque(block + 16));
    REQUIRE(stats().invalid_frees == 1);
}

SCENARIO(strict_mode) {
    NEEDS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0, "a process without a filter");
    for (size_t size = 8; size < 40000; size *= 2) free(filled(size, 1));
    syscall(SYS_exit, 0);
}

static void *allocate_on_thread(void *unused) { return use_the_heap(), unused; }
static void fork_and_allocate(void) { in_child(use_the_heap); }
static void ignore(int signal) { (void)signal; }

/* The filter allows the program's own calls, and none that the wrappers would add. */
SCENARIO(with_threads_forks_and_sockets) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int ends[] = {socket(AF_INET, SOCK_DGRAM, 0), socket(AF_INET, SOCK_DGRAM, 0)};
    REQUIRE(bind(ends[0], (void *)&address, sizeof address) == 0);
    REQUIRE(getsockname(ends[0], (void *)&address, &(socklen_t){sizeof address}) == 0);
    install(FILTER(MALLOC, ALLOW(mmap), ALLOW(mprotect), ALLOW(futex), ALLOW(clone), ALLOW(clone3), ALLOW(exit),
                   ALLOW(rseq), ALLOW(set_robust_list), ALLOW(rt_sigprocmask), ALLOW(wait4), ALLOW(rt_sigaction),
                   ALLOW(connect), ALLOW(write), ALLOW(read), ALLOW_ONLY(madvise, 2, MADV_DONTNEED),
                   END(KILL_PROCESS)));
    on_signal(SIGUSR1, ignore, 0);
    join(spawn(allocate_on_thread, NULL));
    hold_on_stack(fork_and_allocate);
    char *job = victim(1);
    REQUIRE(connect(ends[1], (void *)&address, sizeof address) == 0);
    REQUIRE(write(ends[1], &job, sizeof job) == sizeof job);
    REQUIRE(read(ends[0], &job, sizeof job) == sizeof job && intact(job, 1));
}

#define LOADER                                                                                                 \
    ALLOW(execve), ALLOW(access), ALLOW(openat), ALLOW(read), ALLOW(pread64), ALLOW(newfstatat), ALLOW(fstat), \
        ALLOW(close), ALLOW(mmap), ALLOW(mprotect), ALLOW(arch_prctl), ALLOW(rseq), ALLOW(set_tid_address),    \
        ALLOW(set_robust_list), ALLOW(prlimit64)

SCENARIO(inherited_across_exec) {
    if (!restarted()) install(FILTER(MALLOC, LOADER, END(KILL_PROCESS))), restart();
    hold_on_stack(use_the_heap);
}

SCENARIO(inherited_behind_a_lenient_one) {
    if (!restarted()) install(FILTER(ON(reboot, KILL_PROCESS), END(ALLOW)));
    inherited_across_exec();
}

SCENARIO(inherited_and_failing_calls) {
    if (!restarted()) install(FILTER(MALLOC, LOADER, ALLOW(write), END(ERRNO | ENOSYS))), restart();
    hold_on_stack(use_the_heap);
}

/* Kills for some values of one argument. */
#define ON_ARGUMENT(call, argument, test, value)                                    \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 4), LOAD(16 + 8 * argument), \
        BPF_JUMP(BPF_JMP | BPF_##test | BPF_K, value, 0, 1), END(KILL_PROCESS), END(ALLOW)

SCENARIO(forbidding_one_advice) {
    install(FILTER(ON_ARGUMENT(madvise, 2, JEQ, MADV_HUGEPAGE), END(ALLOW))), hold_on_stack(use_the_heap);
}

#define MILD FILTER(ON(reboot, KILL_PROCESS), END(ALLOW))
#define NO_SURVEY FILTER(ON(getpid, KILL_PROCESS), ON(pselect6, KILL_PROCESS), END(ALLOW))

SCENARIO(stacked_on_a_mild_one) { install(MILD), install(LEAST), hold_on_stack(use_the_heap); }
SCENARIO(under_a_mild_one) { install(NO_SURVEY), install(MILD), hold_on_stack(use_the_heap); }

static void *confine_and_allocate(void *unused) { return install(NO_SURVEY), use_the_heap(), unused; }
SCENARIO(for_one_thread) { install(MILD), join(spawn(confine_and_allocate, NULL)); }

/* Starts this scenario again in each way that there is. */
static void launch_all(void) {
    char command[PAGE];
    pid_t child;
    snprintf(command, sizeof command, "exec '%s' %s", arguments[0], arguments[1]);
    REQUIRE(setenv("TEST_RESTARTED", "1", 1) == 0);
    REQUIRE(posix_spawn(&child, arguments[0], NULL, NULL, arguments, environ) == 0);
    reap(child);
    if ((child = vfork()) == 0) execl(arguments[0], arguments[0], arguments[1], NULL), _exit(1);
    reap(child);
    if ((child = fork()) == 0) execvp(arguments[0], arguments), _exit(1);
    reap(child);
    REQUIRE(!getenv("_CGC_SECCOMP") && system(command) == 0);
}

#define NO_SELECT FILTER(ON(pselect6, KILL_PROCESS), END(ALLOW))

SCENARIO(inherited_under_a_limit_on_locks) {
    if (restarted()) return provoke();
    limit(RLIMIT_LOCKS, 100), install(NO_SELECT), launch_all();
}

SCENARIO(inherited_after_a_limit_on_locks) {
    if (restarted()) return provoke();
    install(NO_SELECT), limit(RLIMIT_LOCKS, 100), launch_all();
}

SCENARIO(inherited_behind_a_ban_on_limits) {
    if (restarted()) return provoke();
    install(FILTER(ON(prlimit64, ERRNO | EPERM), END(ALLOW))), install(NO_SELECT), launch_all();
}

SCENARIO(inherited_from_a_child_of_vfork) {
    if (restarted()) return provoke();
    struct sock_fprog *filter = NO_SELECT;
    limit(RLIMIT_LOCKS, 100), setenv("TEST_RESTARTED", "1", 1);
    pid_t child = vfork();
    if (child == 0) install(filter), execv(arguments[0], arguments), _exit(1);
    reap(child);
}

static void install_inline(struct sock_fprog *filter) {
    long number = SYS_seccomp;
    give_up_privileges();
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(SECCOMP_SET_MODE_FILTER), "S"(0), "d"(filter)
                     : "rcx", "r11", "memory");
    REQUIRE(number == 0);
}

SCENARIO(by_an_inline_call) {
    NEEDS(prctl(PR_GET_SECCOMP) == 0, "a process without a filter");
    install_inline(FILTER(ON(process_vm_readv, KILL_PROCESS), ON(openat, KILL_PROCESS), END(ALLOW)));
    hold_on_stack(use_the_heap);
}

static void stack_inline(void) {
    char status[2 * PAGE];
    read_text("/proc/self/status", status, sizeof status);
    NEEDS(strstr(status, "Seccomp_filters:"), "Linux 5.9");
    install_inline(
        FILTER(ON(tgkill, KILL_PROCESS), ON(rt_tgsigqueueinfo, KILL_PROCESS), ON(ioctl, KILL_PROCESS), END(ALLOW)));
    beside_a_thread(use_the_heap);
}

SCENARIO(by_an_inline_call_on_a_mild_one) { install(MILD), provoke(), stack_inline(); }

SCENARIO(by_an_inline_call_on_an_inherited_one) {
    if (!restarted()) install(MILD), restart();
    stack_inline();
}

/* In the rest, collection must go on. */

static void *wait_on_pipe(void *end) {
    char *job;
    wait_until_finished();
    REQUIRE(read(*(int *)end, &job, sizeof job) == sizeof job && intact(job, 1));
    return NULL;
}

NOINLINE static void send_job(int end) { REQUIRE(write(end, &(char *){victim(1)}, sizeof(char *)) == sizeof(char *)); }

/* Makes the collector stop a thread, and look into a pipe and a shared mapping. */
static void leak_with_all_roots(void) {
    int ends[2];
    char *volatile *slots = map_anonymous(MIB, MAP_SHARED);
    uint64_t skipped = stats().skipped_collections;
    REQUIRE(pipe(ends) == 0);
    send_job(ends[1]), fill(slots), beside(spawn(wait_on_pipe, ends), leak_all), verify(slots);
    REQUIRE(skipped == 0 && stats().skipped_collections == 0);
}

SCENARIO(mild) { install(MILD), leak_with_all_roots(); }
SCENARIO(mild_and_stacked) { install(MILD), install(MILD), in_child(leak_with_all_roots), leak_all(); }

SCENARIO(mild_on_an_inherited_one) {
    if (!restarted()) install(MILD), restart();
    mild();
}

SCENARIO(mild_by_its_arguments) {
    install(FILTER(ON_ARGUMENT(ioctl, 1, JEQ, TIOCSTI), ON_ARGUMENT(clone, 0, JSET, CLONE_NEWUSER),
                   ON_ARGUMENT(mprotect, 2, JSET, PROT_EXEC), END(ALLOW)));
    leak_with_all_roots();
}

SCENARIO(mild_but_for_calls_with_substitutes) {
    if (!restarted()) {
        install(FILTER(ON(process_vm_readv, KILL_PROCESS), ON(statx, KILL_PROCESS), ON(close_range, KILL_PROCESS),
                       ON(mincore, KILL_PROCESS), ON(sysinfo, KILL_PROCESS), ON(prctl, KILL_PROCESS), END(ALLOW)));
        leak_with_all_roots(), restart();
    }
    leak_with_all_roots();
}

SCENARIO(mild_for_all_threads) {
    pthread_t thread = spawn(collect_until, &finished);
    for (int round = 0; round < 20; round++) {
        usleep(1000), give_up_privileges();
        REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, MILD) == 0);
    }
    finished = 1;
    join(thread), finished = 0;
    leak_with_all_roots();
}

static void confine_and_wait(void) { install(MILD), give_up_privileges(), wait_until_finished(); }
SCENARIO(mild_for_one_thread) { give_up_privileges(), beside(spawn(hold_during, (void *)confine_and_wait), leak_all); }

SCENARIO(mild_from_a_child_of_vfork) {
    if (restarted()) return leak_with_all_roots();
    struct sock_fprog *filter = MILD;
    setenv("TEST_RESTARTED", "1", 1);
    pid_t child = vfork();
    if (child == 0) install(filter), execv(arguments[0], arguments), _exit(1);
    reap(child), leak_all();
}

SCENARIO(probes_and_failures) {
    struct rlimit before, after;
    REQUIRE(getrlimit(RLIMIT_LOCKS, &before) == 0);
    give_up_privileges();
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, NULL) == -1 && errno == EFAULT);
    REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_STRICT, 1, NULL) == -1 && errno == EINVAL);
    REQUIRE(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 1 << 20, LEAST) == -1 && errno == EINVAL);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, FILTER(LOAD(0))) == -1 && errno == EINVAL);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){1, (void *)-PAGE}) == -1 &&
            errno == EFAULT);
    REQUIRE(getrlimit(RLIMIT_LOCKS, &after) == 0 && after.rlim_cur == before.rlim_cur);
    hold_on_stack(leak_all);
}

SCENARIO(lenient_and_inherited) {
    if (!restarted()) install(FILTER(ON(reboot, KILL_PROCESS), ON(mincore, KILL_PROCESS), END(ALLOW))), restart();
    char *volatile *slots = map_anonymous(MIB, MAP_SHARED);
    fill(slots), leak_all(), verify(slots);
}

static void *use_locks(void *unused) {
    for (int round = 0; !finished; round++) {
        free(opaque(malloc(4 * MIB)));
        if (round % 64 == 0) cgc_collect();
    }
    return unused;
}

/* As container tools do. The child has copies of the locks that other threads held. */
SCENARIO(in_children_that_ran_no_fork_handlers) {
    pthread_t thread = spawn(use_locks, NULL);
    for (int round = 0; round < 100; round++) {
        pid_t child = syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
        if (child == 0) alarm(20), _exit(syscall(SYS_setuid, getuid()) || (install(LEAST), 0));
        reap(child);
    }
    finished = 1;
    join(thread), hold_on_stack(leak_all);
}

SCENARIO(in_a_child_of_vfork) {
    struct sock_fprog *filter = LEAST;
    provoke();
    pid_t child = vfork();
    if (child == 0) install(filter), _exit(0);
    reap(child);
    hold_on_stack(leak_all);
}
