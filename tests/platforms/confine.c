/* Runs a program in surroundings that cgc has not seen being made.
 *
 * usage: confine SURROUNDINGS PROGRAM [ARGUMENT ...]
 *
 *   linux-3.10  Calls, flags and /proc files that came later are missing.
 *   linux-6.14  Guard pages can be made, but a scan of the page map cannot tell them from swapped ones.
 *   docker      No capabilities, and the calls that Docker's default filter refuses fail.
 *   old-docker  Both, as Docker's filter is on that kernel.
 *   process-1   As docker, and the first process of a PID namespace with its own /proc.
 *   service     Calls that systemd's @system-service leaves out, of those we make, are fatal.
 *
 * The program gets $TEST_CONFINED_PRELOAD as its LD_PRELOAD. */
#include "case.h"
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#define FAILS(error) (SECCOMP_RET_ERRNO | (error))
#define ADD(...) (rules[rule_count++] = (struct sock_filter)__VA_ARGS__)

enum { IO_URING_SETUP = 425, OPEN_TREE = 428, MOVE_MOUNT = 429, FSPICK = 433, CLONE3 = 435 };
enum { PIDFD_GETFD = 438, PROCESS_MADVISE = 440 };

static struct sock_filter rules[512];
static unsigned short rule_count;

/* Gives `verdict` to calls with a number from `first` to `last`. */
static void on_calls(unsigned first, unsigned last, unsigned verdict) {
    ADD(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)));
    ADD(BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, first, 0, 2));
    ADD(BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, last, 1, 0));
    ADD(BPF_STMT(BPF_RET | BPF_K, verdict));
}

/* Gives `verdict` to call `number` if the bits of `mask` in an argument are from `first` to `last`. */
static void on_argument(unsigned number, int index, unsigned mask, unsigned first, unsigned last, unsigned verdict) {
    ADD(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)));
    ADD(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 5));
    ADD(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * index));
    ADD(BPF_STMT(BPF_ALU | BPF_AND | BPF_K, mask));
    ADD(BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, first, 0, 2));
    ADD(BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, last, 1, 0));
    ADD(BPF_STMT(BPF_RET | BPF_K, verdict));
}

static void write_line(const char *path, const char *format, unsigned id) {
    int file = open(path, O_WRONLY);
    REQUIRE(dprintf(file, format, id, id) > 0 && close(file) == 0);
}

/* Without root, a user namespace supplies the rights. */
static void enter_namespaces(int kinds) {
    unsigned user = geteuid(), group = getegid();
    if (unshare(CLONE_NEWNS | kinds) != 0) {
        NEEDS(unshare(CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWCGROUP | kinds) == 0, "root or user namespaces");
        write_line("/proc/self/setgroups", "deny", 0);
        write_line("/proc/self/uid_map", "%u %u 1", user);
        write_line("/proc/self/gid_map", "%u %u 1", group);
    }
    NEEDS(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0, "the right to mount");
}

/* Covers the link with one that leads nowhere. Only these calls can mount on a link. */
static void hide_thread_self(void) {
    enum { CLONE = 1, FROM_DESCRIPTOR = 4 };
    enter_namespaces(0);
    /* A link that has been removed cannot be mounted, so it lies in a file system of its own. */
    char folder[] = "/tmp/confine-XXXXXX", link[32];
    REQUIRE(mkdtemp(folder) && mount("none", folder, "tmpfs", 0, NULL) == 0);
    REQUIRE(sprintf(link, "%s/link", folder) > 0 && symlink("missing", link) == 0);
    int cover = syscall(OPEN_TREE, AT_FDCWD, link, CLONE | AT_SYMLINK_NOFOLLOW);
    long covered = syscall(MOVE_MOUNT, cover, "", AT_FDCWD, "/proc/thread-self", FROM_DESCRIPTOR);
    REQUIRE(umount2(folder, MNT_DETACH) == 0 && rmdir(folder) == 0);
    NEEDS(covered == 0, "Linux 5.2");
    REQUIRE(close(cover) == 0 && access("/proc/thread-self/maps", F_OK) != 0);
}

static void like_linux_3_10(void) {
    enum { DONTUNMAP = 4, NOREPLACE = 0x100000 };
    const unsigned proc_requests = 'f' << 8;
    hide_thread_self();
    on_calls(SYS_finit_module + 1, ~0u, FAILS(ENOSYS));
    on_argument(SYS_madvise, 2, ~0u, MADV_FREE, MADV_FREE, FAILS(EINVAL));
    on_argument(SYS_madvise, 2, ~0u, MADV_DODUMP + 1, ~0u, FAILS(EINVAL));
    on_argument(SYS_mremap, 3, ~0u, DONTUNMAP, ~0u, FAILS(EINVAL));
    on_argument(SYS_ioctl, 1, 0xFF00, proc_requests, proc_requests, FAILS(ENOTTY));
    /* The flag was ignored, which leaves a mapping of no type invalid wherever it is. */
    on_argument(SYS_mmap, 3, NOREPLACE | MAP_TYPE, NOREPLACE, NOREPLACE, FAILS(EINVAL));
}

static void like_docker(void) {
    static const unsigned refused[] = {SYS_acct,
                                       SYS_add_key,
                                       SYS_bpf,
                                       SYS_get_mempolicy,
                                       SYS_kcmp,
                                       SYS_keyctl,
                                       SYS_mbind,
                                       SYS_migrate_pages,
                                       SYS_mount,
                                       SYS_move_pages,
                                       SYS_open_by_handle_at,
                                       SYS_perf_event_open,
                                       SYS_pivot_root,
                                       SYS_request_key,
                                       SYS_set_mempolicy,
                                       SYS_setns,
                                       SYS_swapon,
                                       SYS_sysfs,
                                       SYS_umount2,
                                       SYS_unshare,
                                       SYS_userfaultfd,
                                       SYS_ustat,
                                       PIDFD_GETFD,
                                       PROCESS_MADVISE};
    for (size_t i = 0; i < sizeof refused / sizeof *refused; i++) on_calls(refused[i], refused[i], FAILS(EPERM));
    on_calls(IO_URING_SETUP, FSPICK, FAILS(EPERM));
    on_calls(CLONE3, CLONE3, FAILS(ENOSYS));
    on_argument(SYS_clone, 0, 0x7E020000 /* every CLONE_NEW* */, 1, ~0u, FAILS(EPERM));
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    REQUIRE(syscall(SYS_capset, &header, (struct __user_cap_data_struct[2]){0}) == 0);
}

static void end_with(pid_t child) {
    int status;
    REQUIRE(waitpid(child, &status, 0) == child);
    _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
}

/* A filter cannot read the request, so this thread is asked about each scan. */
static void *answer_scans(void *argument) {
    enum { PAGE_IS_GUARD = 1 << 8, FIRST_MASK = 8 * sizeof(uint64_t) };
    for (int listener = (intptr_t)argument;;) {
        struct seccomp_notif call = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call) != 0) continue;
        uint64_t masks[4] = {0};
        process_vm_readv(call.pid, &(struct iovec){masks, sizeof masks}, 1,
                         &(struct iovec){(char *)call.data.args[2] + FIRST_MASK, sizeof masks}, 1, 0);
        struct seccomp_notif_resp answer = {.id = call.id};
        if ((masks[0] | masks[1] | masks[2] | masks[3]) & PAGE_IS_GUARD) answer.error = -EINVAL;
        else answer.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
        ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &answer);
    }
    return NULL;
}

static void like_linux_6_14(void) {
    const unsigned pagemap_scan = _IOWR('f', 16, uint64_t[12]);
    on_argument(SYS_ioctl, 1, ~0u, pagemap_scan, pagemap_scan, SECCOMP_RET_USER_NOTIF);
    ADD(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    intptr_t listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER,
                                &(struct sock_fprog){rule_count, rules});
    NEEDS(listener >= 0, "seccomp's notifications");
    pid_t child = fork();
    if (child != 0) spawn(answer_scans, (void *)listener), end_with(child);
    REQUIRE(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
    rule_count = 0;
}

static void become_process_1(void) {
    enter_namespaces(CLONE_NEWPID);
    pid_t child = fork();
    if (child != 0) end_with(child);
    NEEDS(mount("proc", "/proc", "proc", 0, NULL) == 0, "the right to mount /proc");
    REQUIRE(getpid() == 1 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
}

int main(int argc, char **argv) {
    REQUIRE(argc > 2);
    /* The tests may themselves be run by a service, and cgc would then expect systemd's filter. */
    (void)!unshare(CLONE_NEWCGROUP);
    if (strcmp(argv[1], "linux-3.10") == 0) {
        like_linux_3_10();
    } else if (strcmp(argv[1], "linux-6.14") == 0) {
        like_linux_6_14();
    } else if (strcmp(argv[1], "docker") == 0) {
        like_docker();
    } else if (strcmp(argv[1], "old-docker") == 0) {
        like_linux_3_10(), like_docker();
        on_calls(SYS_process_vm_readv, SYS_process_vm_writev, FAILS(EPERM));
        on_calls(SYS_ptrace, SYS_ptrace, FAILS(EPERM));
    } else if (strcmp(argv[1], "process-1") == 0) {
        become_process_1(), like_docker();
    } else {
        REQUIRE(strcmp(argv[1], "service") == 0 && setenv("INVOCATION_ID", "1", 1) == 0);
        on_calls(SYS_mincore, SYS_mincore, SECCOMP_RET_KILL_PROCESS);
        on_calls(SYS_move_pages, SYS_move_pages, SECCOMP_RET_KILL_PROCESS);
        /* The systemd that comes with an old glibc may not have heard of later calls. */
        if (!__GLIBC_PREREQ(2, 34)) on_calls(SYS_rseq + 1, ~0u, SECCOMP_RET_KILL_PROCESS);
    }
    ADD(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    NEEDS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){rule_count, rules}) == 0, "seccomp");
    const char *preload = getenv("TEST_CONFINED_PRELOAD");
    if (preload) setenv("LD_PRELOAD", preload, 1);
    execvp(argv[2], argv + 2);
    REQUIRE(!"exec");
}
