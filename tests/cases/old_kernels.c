/* Situations that differ on the kernels of older distributions. */
#include "sandbox.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <stddef.h>
#include <sys/socket.h>

static char *volatile *slots;

static void *map_file(size_t file_size, size_t size, int *file) {
    *file = open("data", O_RDWR | O_CREAT, 0666);
    REQUIRE(*file >= 0 && ftruncate(*file, file_size) == 0);
    void *area = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, *file, 0);
    REQUIRE(area != MAP_FAILED);
    return area;
}

/* No handler runs, so only the kernel can tell the child that its page tables lack the file. */
SCENARIO(forked_by_a_system_call) {
    int file;
    fill(slots = map_file(32 * MIB, 32 * MIB, &file));
    provoke();
    pid_t child = syscall(SYS_fork);
    if (child == 0) leak_all(), verify(slots), _exit(0);
    reap(child);
}

/* Starts the scenario again, with a call that fails if its argument `index` is at least `least` and
 * at most `most`. */
static void restart_without(unsigned call, int index, unsigned least, unsigned most) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 4),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * index),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, least, 0, 2),
        BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, most, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EOPNOTSUPP),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    if (restarted()) return;
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) == 0);
    restart();
}

/* Whoever cannot ask about swap must assume that it is in use. */
static void seem_to_have_swap(void) { restart_without(SYS_sysinfo, 0, 0, ~0u); }

/* A page past the end of its file faults as a protected one does, but must keep its rights. */
SCENARIO(file_that_grows_in_a_chroot) {
    int file;
    seem_to_have_swap(), provoke(), gain_rights();
    char *area = map_file(PAGE, 4 * PAGE, &file);
    fill(slots = (char **)area);
    enter_empty_root(), leak_all(), verify(slots);
    REQUIRE(ftruncate(file, 4 * PAGE) == 0);
    escape(memset(area + PAGE, 1, 3 * PAGE));
}

/* Before Linux 4.7, UDP has no peek offset to ask about. */
SCENARIO(datagrams_behind_the_first) {
    restart_without(SYS_getsockopt, 2, SO_PEEK_OFF, SO_PEEK_OFF);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    int in = socket(AF_INET, SOCK_DGRAM, 0), out = socket(AF_INET, SOCK_DGRAM, 0);
    NEEDS(bind(in, (void *)&address, length) == 0, "local sockets");
    REQUIRE(getsockname(in, (void *)&address, &length) == 0 && connect(out, (void *)&address, length) == 0);
    char *volatile job;
    EACH(i) job = victim(i), (void)!write(out, (void *)&job, sizeof job);
    leak_all();
    EACH(i) REQUIRE(recv(in, (void *)&job, sizeof job, MSG_DONTWAIT) == sizeof job && intact(job, i));
}

/* Debian's and Red Hat's kernels back each touch of a sparse mapping with 2 MiB of zeros. Were the
 * heap to grow in step with those, it would pass the bound. */
SCENARIO(zeros_of_huge_pages) {
    char *area = map_anonymous(84 * MIB, MAP_PRIVATE);
    fill(slots = memset(area, 0, 84 * MIB)), leak_all(), verify(slots);
}
