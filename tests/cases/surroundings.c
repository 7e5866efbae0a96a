/* Leaks stay bounded in a process that has confined itself or run short of something. */
#include "sandbox.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>

/* The thread and the mapping are new, so nothing remembered from earlier can find them. */
static void leak_with_new_roots(void) {
    char *volatile *pool = map_anonymous(MIB, MAP_PRIVATE);
    fill(pool), beside_a_thread(leak_all), verify(pool);
}

/* Where a scenario collects first, that is so that the log has a line before it is out of reach. */
SCENARIO(after_chroot) { provoke(), gain_rights(), enter_empty_root(), leak_with_new_roots(); }
SCENARIO(after_dropping_privileges) { provoke(), drop_privileges(), leak_with_new_roots(); }
SCENARIO(after_chroot_and_setuid) {
    provoke(), gain_rights(), enter_empty_root(), drop_privileges(), leak_with_new_roots();
}

/* A server's workers are forked from a parent that is already confined. */
SCENARIO(forked_after_dropping_privileges) { provoke(), drop_privileges(), in_child(leak_with_new_roots); }
SCENARIO(forked_after_chroot) { provoke(), gain_rights(), enter_empty_root(), in_child(leak_with_new_roots); }

static void confine_and_leak(void) { gain_rights(), enter_empty_root(), drop_privileges(), leak_with_new_roots(); }
SCENARIO(confined_before_any_collection) {
    pid_t child = fork();
    int status;
    if (child == 0) confine_and_leak(), _exit(0);
    REQUIRE(waitpid(child, &status, 0) == child && WIFEXITED(status));
    provoke();
    _exit(WEXITSTATUS(status));
}

/* For where the log could not be reopened, which rightly earns a warning. The peak is the proof. */
static void restart_without_log(void) {
    if (!restarted()) provoke(), unsetenv("CGC_STATS"), restart();
}

SCENARIO(closefrom_then_chroot) { restart_without_log(), provoke(), closefrom(3), confine_and_leak(); }
SCENARIO(chroot_then_closefrom) {
    restart_without_log();
    provoke(), gain_rights(), enter_empty_root(), closefrom(3), leak_with_new_roots();
}

SCENARIO(no_directory_leads_out_of_a_chroot) {
    closefrom(3), provoke(), gain_rights(), enter_empty_root(), leak_all();
    for (int file = 3; file < getdtablesize() && file < 1 << 16; file++) {
        struct stat status;
        REQUIRE(fstat(file, &status) == -1 || !S_ISDIR(status.st_mode));
    }
}

SCENARIO(after_closing_by_raw_syscall) {
    provoke();
    NEEDS(syscall(SYS_close_range, 3, ~0u, 0) == 0, "close_range");
    leak_with_new_roots();
}

/* The library must not read, move, write or close what now has its numbers. */
SCENARIO(open_descriptors_taken_over) {
    enum { MOST = 1024 };
    bool taken[MOST];
    struct stat status;
    limit(RLIMIT_NOFILE, MOST);
    if (!restarted()) restart();
    provoke();
    int mine = open("mine", O_RDWR | O_CREAT, 0600);
    REQUIRE(pwrite(mine, "mine", 4, 0) == 4);
    for (int file = 3; file < MOST; file++)
        if ((taken[file] = fcntl(file, F_GETFD) != -1)) REQUIRE(dup2(mine, file) == file);
    leak_with_new_roots();
    REQUIRE(lseek(mine, 0, SEEK_CUR) == 0);
    for (int file = 3; file < MOST; file++)
        if (taken[file]) REQUIRE(fstat(file, &status) == 0 && status.st_size == 4);
}

static void use_up_descriptors(void) {
    limit(RLIMIT_NOFILE, 256);
    while (dup(2) >= 0) {}
    REQUIRE(errno == EMFILE);
}
SCENARIO(descriptors_used_up) { use_up_descriptors(), leak_with_new_roots(), closefrom(3), provoke(); }
SCENARIO(descriptors_used_up_after_closefrom) {
    restart_without_log();
    provoke(), closefrom(3), use_up_descriptors(), leak_with_new_roots();
}
SCENARIO(no_descriptors_allowed) { provoke(), limit(RLIMIT_NOFILE, 0), leak_with_new_roots(); }

NOINLINE static void watch(int set, int id) {
    struct epoll_event event = {EPOLLIN | EPOLLONESHOT, {.ptr = victim(id)}};
    long file = eventfd(1, 0);
    REQUIRE((id % 2 ? syscall(SYS_epoll_ctl, (long)set, (long)EPOLL_CTL_ADD, file, &event)
                    : epoll_ctl(set, EPOLL_CTL_ADD, file, &event)) == 0);
}
SCENARIO(event_loop_in_a_chroot) {
    struct epoll_event event;
    provoke(), gain_rights(), enter_empty_root(), drop_privileges();
    int set = epoll_create1(0);
    EACH(i) watch(set, i);
    leak_all();
    EACH(i) REQUIRE(epoll_wait(set, &event, 1, 0) == 1 && intact(event.data.ptr, i));
}

/* The statistics must not go to whatever is opened in place of the standard streams. */
SCENARIO(standard_streams_closed) {
    close(0), close(1);
    leak_with_new_roots();
    REQUIRE(dup(2) == 0 && dup(2) == 1);
}

SCENARIO(environment_cleared_and_folder_changed) {
    REQUIRE(clearenv() == 0 && chdir("/") == 0);
    leak_with_new_roots();
}

SCENARIO(name_that_confuses_parsers) {
    REQUIRE(prctl(PR_SET_NAME, ") Z 1 (\nState:Z") == 0);
    leak_with_new_roots();
}

/* The process is number 1 in its own eyes, and something else in the /proc that it sees. */
SCENARIO(in_a_pid_namespace) {
    gain_rights();
    provoke();
    NEEDS(unshare(CLONE_NEWPID) == 0, "pid namespaces");
    in_child(leak_with_new_roots);
}

SCENARIO(tight_address_limit) {
    limit(RLIMIT_AS, 160 * MIB);
    if (!restarted()) restart();
    escape(filled(32 * MIB, 0));
    /* The full leak would not fit on glibc. */
    hold_on_stack(dlsym(RTLD_DEFAULT, "cgc_collect") ? leak_all : provoke);
}

/* What the heap has reserved must leave the program its share. */
SCENARIO(address_limit_set_later) {
    provoke(), limit(RLIMIT_AS, 1024 * MIB);
    escape(map_anonymous(256 * MIB, MAP_PRIVATE));
    leak_with_new_roots();
}

SCENARIO(data_limit) {
    limit(RLIMIT_DATA, 512 * MIB);
    if (!restarted()) restart();
    leak_with_new_roots();
}

SCENARIO(unlimited_stack) {
    NEEDS(setrlimit(RLIMIT_STACK, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}) == 0, "an unlimited stack");
    if (!restarted()) restart();
    leak_with_new_roots();
}

/* systemd's usual system-call filter kills a service that asks which pages are resident. */
SCENARIO(under_a_service_filter) {
    if (!restarted()) {
        struct sock_filter rules[] = {
            BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
            BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mincore, 2, 0),
            BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_move_pages, 1, 0),
            BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
            BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        };
        REQUIRE(setenv("INVOCATION_ID", "1", 1) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
        REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) == 0);
        restart();
    }
    char *volatile *small = map_anonymous(MIB, MAP_SHARED), *volatile *large = map_anonymous(32 * MIB, MAP_SHARED);
    fill(small), fill(large);
    REQUIRE(madvise((void *)large, MIB, MADV_DONTNEED) == 0);
    leak_all(), verify(small), verify(large);
}

/* A freed block must not hold on to address space, even with a live one beyond it. */
SCENARIO(address_space_comes_back) {
    REQUIRE(setrlimit(RLIMIT_AS, &(struct rlimit){1024 * MIB, 1024 * MIB}) == 0);
    for (size_t size = 600 * MIB; size <= 700 * MIB; size += 50 * MIB) {
        void *volatile vast = malloc(size), *volatile beyond = malloc(40000);
        REQUIRE(vast && beyond);
        free(vast);
        REQUIRE(munmap(map_anonymous(size, MAP_PRIVATE), size) == 0);
    }
    hold_on_stack(leak_all);
}
