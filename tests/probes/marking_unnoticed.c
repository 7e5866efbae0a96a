/* The program cannot tell that it is being marked. See tests/suites/marking.rs. */
#include "marking.h"
#include "sandbox.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <spawn.h>
#include <stddef.h>
#include <sys/ioctl.h>

static void nothing(void) {}

/* Does `action` between all the steps of some cycles. */
static void in_every_stage(void (*action)(void), unsigned cycles) {
    char *volatile held[VICTIMS];
    need_write_tracking();
    for (fill(held); stats().collections < cycles; usleep(300)) escape(filled(70000, 0xEE)), action();
    verify(held);
}

static char *block, *mapping;
static int zeros;
static void have_kernel_write(void) {
    REQUIRE(read(zeros, block, MIB) == MIB && read(zeros, mapping, MIB) == MIB);
    REQUIRE(getcwd(block + PAGE, PAGE) && syscall(SYS_clock_gettime, CLOCK_MONOTONIC, mapping) == 0);
}
SCENARIO(calls_can_write) {
    block = filled(MIB, 1), mapping = map_anonymous(MIB, MAP_PRIVATE), zeros = open("/dev/zero", O_RDONLY);
    in_every_stage(have_kernel_write, 5);
}

static void look_for_traces(void) {
    sigset_t pending;
    for (int descriptor = 3; descriptor < 32; descriptor++) REQUIRE(fcntl(descriptor, F_GETFD) == -1);
    REQUIRE(sigpending(&pending) == 0 && sigisemptyset(&pending));
    REQUIRE(waitpid(-1, NULL, WNOHANG | __WALL) == -1 && errno == ECHILD);
}
SCENARIO(no_descriptor_signal_or_child) {
    sigset_t all;
    closefrom(3), sigfillset(&all), sigprocmask(SIG_BLOCK, &all, NULL);
    in_every_stage(look_for_traces, 5);
}

/* The marker starts with the program's descriptors, and must not keep a file open by a copy. */
SCENARIO(closing_takes_effect_at_once) {
    need_write_tracking();
    while (stats().collections < 40) {
        int ends[16][2];
        for (int i = 0; i < 16; i++) REQUIRE(pipe2(ends[i], O_NONBLOCK) == 0);
        escape(filled(70000, 0xEE));
        for (int i = 0; i < 16; i++) {
            REQUIRE(close(ends[i][1]) == 0 && read(ends[i][0], &(char){0}, 1) == 0 && close(ends[i][0]) == 0);
            for (double until = seconds() + 5e-6; seconds() < until;) {}
        }
    }
}

static void take_own_signal(void) {
    sigset_t set = block_signal(SIGUSR1);
    REQUIRE(kill(getpid(), SIGUSR1) == 0 && sigtimedwait(&set, NULL, &(struct timespec){0}) == SIGUSR1);
}
SCENARIO(signals_reach_the_program) { in_every_stage(take_own_signal, 5); }

SCENARIO(no_thread_between_cycles) {
    amid_cycle(nothing);
    while (count_threads() > 1) usleep(1000);
}

SCENARIO(no_thread_in_an_idle_program) {
    amid_cycle(nothing), begin_cycle();
    while (count_threads() > 1) usleep(10000);
    finish_cycles(1);
}

static char *volatile slots[VICTIMS];
static void go_on_in_child(void) { finish_cycles(1), verify(slots); }
static void fork_in_both_ways(void) {
    static int calls;
    /* Others are for while there is no marker. */
    if (count_threads() < 3 && calls++ % 8) return;
    in_child(go_on_in_child);
    pid_t child = syscall(SYS_fork);
    if (child == 0) go_on_in_child(), _exit(0);
    reap(child);
}
static void fork_in_every_stage(void) { in_every_stage(fork_in_both_ways, 2); }
SCENARIO(forks) { fill(slots), beside_a_thread(fork_in_every_stage); }

static void count_threads_after_fork(void) {
    in_child(nothing);
    REQUIRE(count_threads() == 1);
}
SCENARIO(lone_thread_is_alone_as_it_forks) { amid_cycle(count_threads_after_fork); }

static void run_programs(void) {
    pid_t child = vfork();
    if (child == 0) execl("/bin/true", "true", NULL), _exit(1);
    reap(child);
    REQUIRE(posix_spawn(&child, "/bin/true", NULL, NULL, (char *[]){"true", NULL}, NULL) == 0);
    reap(child);
    REQUIRE(system("exit 3") == 3 << 8);
}
SCENARIO(spawns) { amid_cycle(run_programs); }

SCENARIO(execs) {
    if (!restarted()) closefrom(3), amid_cycle(restart);
    REQUIRE(count_threads() == 1);
    look_for_traces(), amid_cycle(nothing);
}

static void exit_alone(void) { begin_cycle(), syscall(SYS_exit, 7); }
SCENARIO(only_thread_exits) {
    int status;
    amid_cycle(nothing);
    if (fork() == 0) exit_alone();
    REQUIRE(wait(&status) > 0 && status == 7 << 8);
}

/* It needs no rights and changes nothing, but fails if there is a second thread. */
static void unshare_memory(void) { REQUIRE(unshare(CLONE_VM) == 0); }
SCENARIO(unshares) { amid_cycle(unshare_memory); }

static void enter_own_namespace(void) { REQUIRE(setns(open("/proc/self/ns/mnt", O_RDONLY), CLONE_NEWNS) == 0); }
SCENARIO(enters_a_namespace) {
    gain_rights();
    NEEDS(unshare(CLONE_NEWNS) == 0, "mount namespaces");
    amid_cycle(enter_own_namespace);
}

static void drop_and_look(void) {
    drop_privileges();
    REQUIRE(count_threads() == 1);
}
SCENARIO(drops_privileges) { gain_rights(), amid_cycle(drop_and_look); }

SCENARIO(enters_a_chroot) { gain_rights(), amid_cycle(enter_empty_root); }

static void forbid_threads(void) {
    drop_privileges(), limit(RLIMIT_NPROC, 1);
    REQUIRE(prctl(PR_SET_DUMPABLE, 1) == 0);
}
SCENARIO(can_have_no_thread) { amid_cycle(forbid_threads); }

static void use_up_descriptors(void) {
    REQUIRE(setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 64}) == 0);
    while (dup(0) >= 0) {}
}
SCENARIO(has_no_descriptor_left) { amid_cycle(use_up_descriptors); }

SCENARIO(has_one_processor) { keep_to_one_processor(), amid_cycle(nothing); }

static void set_up_aio(void) { NEEDS(syscall(SYS_io_setup, 1, &(long){0}) == 0, "aio"); }
SCENARIO(sets_up_aio) { amid_cycle(set_up_aio); }

/* It binds every thread, and kills for one call. */
static void install_filter(long (*call)(long, long, long, long, long), unsigned forbidden) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, forbidden, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    struct sock_fprog program = {COUNT(rules), rules};
    NEEDS(call(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, (long)&program, 0) == 0, "seccomp");
}

static long seen_call(long number, long a, long b, long c, long d) { return syscall(number, a, b, c, d); }
static void forbid_tracking(void) { install_filter(seen_call, SYS_userfaultfd); }
SCENARIO(installs_a_filter) { amid_cycle(forbid_tracking); }

SCENARIO(installs_a_filter_unseen) {
    fill(slots), amid_cycle(nothing), begin_cycle();
    install_filter(inline_call, SYS_ioctl), let_marker_catch_up(), leak(16), verify(slots);
}

SCENARIO(installs_a_filter_unseen_between_cycles) {
    fill(slots), amid_cycle(nothing);
    while (count_threads() > 1) usleep(1000);
    install_filter(inline_call, SYS_ioctl), leak(16), verify(slots);
}

static int tracker;
static void track_mapping(void) {
    REQUIRE(inline_call(SYS_ioctl, tracker, UFFD_REGISTER, (long)(uint64_t[4]){(uintptr_t)mapping, MIB, 2}, 0) == 0);
}
static void amid_cycle_with_mapping(void (*action)(void)) {
    mapping = memset(map_anonymous(MIB, MAP_PRIVATE), 1, MIB);
    amid_cycle(action);
    /* This fails if the mapping is no longer the tracker's. */
    REQUIRE(inline_call(SYS_ioctl, tracker, UFFD_PROTECT, (long)(uint64_t[3]){(uintptr_t)mapping, MIB, 1}, 0) == 0);
}

static void track_by_wrapped_call(void) {
    let_marker_catch_up();
    tracker = syscall(SYS_userfaultfd, USER_MODE_ONLY);
    REQUIRE(inline_call(SYS_ioctl, tracker, UFFD_HANDSHAKE, (long)(uint64_t[3]){0xAA, TRACKS_WRITES}, 0) == 0);
    track_mapping();
}
SCENARIO(own_userfaultfd) { amid_cycle_with_mapping(track_by_wrapped_call); }

/* As with one from /dev/userfaultfd. */
static void track_by_wrapped_request(void) {
    let_marker_catch_up();
    tracker = inline_call(SYS_userfaultfd, USER_MODE_ONLY, 0, 0, 0);
    REQUIRE(ioctl(tracker, UFFD_HANDSHAKE, (uint64_t[3]){0xAA, TRACKS_WRITES}) == 0);
    track_mapping();
}
SCENARIO(own_userfaultfd_from_elsewhere) { amid_cycle_with_mapping(track_by_wrapped_request); }

static void track_unseen(void) {
    mapping = memset(map_anonymous(MIB, MAP_PRIVATE), 1, MIB), tracker = unseen_tracker();
    track_mapping();
}
SCENARIO(own_userfaultfd_unseen) { amid_cycle_with_mapping(track_unseen); }

static void *remap_and_hold(void *id) {
    REQUIRE(gettid() == (intptr_t)id);
    REQUIRE(mremap(map_anonymous(PAGE, MAP_PRIVATE), PAGE, MIB, MREMAP_MAYMOVE) != MAP_FAILED);
    return hold_during((void *)wait_until_finished);
}
static void two_cycles(void) { finish_cycles(2); }

/* Ids go round, which a namespace of its own lets this hasten. */
static void get_the_markers_id(void) {
    char last[16];
    NEEDS(mount("proc", "/proc", "proc", 0, NULL) == 0, "the right to mount /proc");
    begin_cycle(), read_text("/proc/sys/kernel/ns_last_pid", last, sizeof last), finish_cycles(1);
    while (count_threads() > 1) usleep(1000);
    int file = open("/proc/sys/kernel/ns_last_pid", O_WRONLY);
    cgc_pause();
    NEEDS(dprintf(file, "%d", atoi(last) - 1) > 0, "the right to choose an id in its own namespace");
    pthread_t thread = spawn(remap_and_hold, (void *)atol(last));
    cgc_resume(), beside(thread, two_cycles);
}
SCENARIO(thread_gets_the_id_of_a_marker) {
    amid_cycle(nothing), gain_rights();
    NEEDS(unshare(CLONE_NEWNS | CLONE_NEWPID) == 0, "namespaces");
    REQUIRE(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0);
    int status;
    if (fork() == 0) get_the_markers_id(), _exit(0);
    REQUIRE(wait(&status) > 0 && WIFEXITED(status));
    _exit(WEXITSTATUS(status));
}

/* For surroundings in which no cycle can run beside the program. */
SCENARIO(leaks) { fill(slots), finish_cycles(3), verify(slots); }
