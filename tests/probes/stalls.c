/* Cycles that would have to wait for someone else, or that are sure to be skipped. */
#include "probe.h"
#include "relay.h"
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

static void collect_soon(void) {
    for (int tries = 0; cgc_collect() != 0; tries++) {
        REQUIRE(tries < 5000);
        usleep(1000);
    }
}

SCENARIO(locked_pipe_with_input) {
    int jobs[2], other[2];
    REQUIRE(pipe(jobs) == 0);
    queue_victims(jobs[1]);
    struct relay relay = start_relay(jobs[1]);
    REQUIRE(pipe(other) == 0);
    leak(24);
    REQUIRE(cgc_collect() == -1 && stats().collections == 0);
    /* The thread that was left behind holds no other file open. */
    REQUIRE(close(other[1]) == 0 && read(other[0], &(char){0}, 1) == 0);
    finish_relay(relay), collect_soon(), leak_all(), verify_queued(jobs[0]);
}

/* The page is cached, but a fault on it waits for a handler that never answers. */
SCENARIO(page_behind_a_fault_handler) {
    int faults = syscall(SYS_userfaultfd, 0), file = memfd_create("pool", 0);
    struct uffdio_api api = {.api = UFFD_API, .features = UFFD_FEATURE_MINOR_SHMEM};
    NEEDS(faults >= 0 && ioctl(faults, UFFDIO_API, &api) == 0, "userfaultfd with minor faults");
    REQUIRE(pwrite(file, "x", 1, PAGE - 1) == 1);
    void *page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    struct uffdio_register range = {{(uintptr_t)page, PAGE}, UFFDIO_REGISTER_MODE_MINOR, 0};
    REQUIRE(ioctl(faults, UFFDIO_REGISTER, &range) == 0);
    REQUIRE(cgc_collect() == -1 && cgc_collect() == -1);
    close(faults), collect_soon(), hold_on_stack(leak_all);
}

static atomic_int sleeper;
static int gate[2];
static void *sleep_at_gate(void *unused) {
    sleeper = gettid();
    REQUIRE(read(gate[0], &(char){0}, 1) == 1);
    return unused;
}

/* How often the sleeper has gone to sleep, once it is asleep. */
static long naps(void) {
    char path[48], text[8192] = "";
    snprintf(path, sizeof path, "/proc/self/task/%d/status", sleeper);
    while (!strstr(text, "State:\tS")) usleep(20000), read_text(path, text, sizeof text);
    return atol(strstr(text, "\nvoluntary_ctxt_switches:") + sizeof "\nvoluntary_ctxt_switches:");
}

static void skip_without_stopping(void) {
    REQUIRE(pipe(gate) == 0);
    pthread_t thread = spawn(sleep_at_gate, NULL);
    wait_for(&sleeper, 1);
    long before = naps();
    leak(24);
    REQUIRE(cgc_collect() == -1 && naps() == before);
    REQUIRE(write(gate[1], "", 1) == 1);
    join(thread);
}

SCENARIO(ring_by_an_inline_call) {
    int ring = inline_call(SYS_io_uring_setup, 4, (long)&(struct io_uring_params){0}, 0, 0);
    NEEDS(ring >= 0, "io_uring");
    skip_without_stopping();
    close(ring), collect_soon(), hold_on_stack(leak_all);
}

SCENARIO(aio_seen_last_time) {
    aio_context_t context = 0;
    NEEDS(inline_call(SYS_io_setup, 4, (long)&context, 0, 0) == 0, "kernel aio");
    REQUIRE(cgc_collect() == -1);
    skip_without_stopping();
    REQUIRE(inline_call(SYS_io_destroy, context, 0, 0, 0) == 0);
    hold_on_stack(leak_all);
}

SCENARIO(socket_error_seen_last_time) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) == 0 && write(ends[0], "", 1) == 1);
    queue_victims(ends[1]), close(ends[1]);
    REQUIRE(cgc_collect() == -1);
    skip_without_stopping();
    REQUIRE(read(ends[0], &(char){0}, 1) == -1 && errno == ECONNRESET);
    collect_soon(), leak_all(), verify_queued(ends[0]);
}

SCENARIO(locked_standard_input) {
    if (restarted()) return hold_on_stack(leak_all);
    int input[2];
    REQUIRE(pipe2(input, O_CLOEXEC) == 0 && write(input[1], "never read", 10) == 10);
    struct relay relay = start_relay(input[1]);
    pid_t child = fork();
    if (child == 0) dup2(input[0], 0), restart();
    reap(child), finish_relay(relay), leak_all();
}

SCENARIO(feeds_its_own_standard_input) {
    int input[2];
    if (!restarted()) {
        REQUIRE(pipe(input) == 0 && dup2(input[0], 0) == 0 && dup2(input[1], 50) == 50);
        restart();
    }
    queue_victims(50), leak_all(), verify_queued(0);
}
