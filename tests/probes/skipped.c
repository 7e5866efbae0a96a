/* Cycles that cannot see everything. They must reclaim nothing, and be counted. */
#include "probe.h"
#include "registers.h"
#include "relay.h"
#include "sandbox.h"
#include <linux/io_uring.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

static void leak_unseen(void) {
    struct cgc_stats before = stats();
    leak(24);
    REQUIRE(cgc_collect() == -1 && cgc_collect() == -1);
    REQUIRE(stats().collections == before.collections && stats().reclaimed_bytes == before.reclaimed_bytes);
    REQUIRE(stats().skipped_collections >= before.skipped_collections + 2);
}

static void collect_again(void) {
    uint64_t before = stats().reclaimed_bytes;
    REQUIRE(cgc_collect() == 0 && stats().reclaimed_bytes > before + 16 * MIB);
}

SCENARIO(no_proc) {
    if (!restarted()) hide_proc(), restart();
    char *volatile *pool = map_anonymous(PAGE, MAP_PRIVATE);
    fill(pool), hold_on_stack(leak_unseen), verify(pool);
}

/* Without threads, cgc needs nothing of glibc's records. */
SCENARIO(unfamiliar_glibc) {
    leak(24);
    REQUIRE(cgc_collect() == 0 && stats().reclaimed_bytes > 16 * MIB);
    beside_a_thread(leak_unseen);
}

static atomic_int interruptions;
static void *count_interruptions(void *unused) {
    for (bump(&ready); !finished;)
        if (poll(NULL, 0, 50) != 0) bump(&interruptions);
    return unused;
}
static void stop_a_wait_and_leak(void) {
    leak(1);
    while (cgc_collect() == 0) usleep(1000);
    leak_unseen();
}
SCENARIO(unfamiliar_calls) {
    alarm(60), beside(spawn(count_interruptions, NULL), stop_a_wait_and_leak);
    REQUIRE(interruptions == 1);
}

static void set_kernel_mask(uint64_t mask) {
    register long size __asm__("r10") = sizeof mask;
    long number = SYS_rt_sigprocmask;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(SIG_SETMASK), "S"(&mask), "d"(0l), "r"(size)
                     : "rcx", "r11", "memory");
}

/* The requests to stop that it then receives are stale, and must not stop it for good. */
static void *refuse_to_stop(void *unused) {
    set_kernel_mask(~0ul), hold_in_registers(), set_kernel_mask(0);
    return wait_until_finished(), unused;
}

SCENARIO(thread_that_will_not_stop) {
    prepare_victims();
    pthread_t thread = spawn(refuse_to_stop, NULL);
    while_held(GENERAL_REGISTERS, leak_unseen);
    beside(thread, collect_again);
}

/* The parent of a vfork takes no signal until its child is done. */
static int gate[2];
static void wait_for_vfork_child(void) {
    pid_t child = vfork();
    if (child == 0) bump(&holding), _exit(read(gate[0], &(char){0}, 1) != 1);
    reap(child), wait_until_finished();
}

SCENARIO(thread_stuck_in_vfork) {
    REQUIRE(pipe(gate) == 0);
    pthread_t thread = spawn(hold_during, (void *)wait_for_vfork_child);
    wait_for(&holding, 1);
    leak_unseen();
    REQUIRE(write(gate[1], "", 1) == 1);
    beside(thread, collect_again);
}

static void *map_ring(int ring, off_t part) {
    void *area = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, ring, part);
    REQUIRE(area != MAP_FAILED);
    return area;
}

/* One submission slot is used again and again, so only the kernel has the requests' data. */
SCENARIO(io_uring) {
    struct io_uring_params layout = {.flags = IORING_SETUP_CQSIZE, .cq_entries = VICTIMS};
    int files[VICTIMS], ring = inline_call(SYS_io_uring_setup, 1, (long)&layout, 0, 0);
    NEEDS(ring >= 0, "io_uring");
    char *queues = map_ring(ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *request = map_ring(ring, IORING_OFF_SQES);
    EACH(i) {
        files[i] = eventfd(0, 0);
        *request = (struct io_uring_sqe){
            .opcode = IORING_OP_POLL_ADD, .fd = files[i], .poll_events = POLLIN, .user_data = (uintptr_t)victim(i)};
        bump((atomic_int *)(queues + layout.sq_off.tail));
        REQUIRE(inline_call(SYS_io_uring_enter, ring, 1, 0, 0) == 1);
    }
    leak_unseen();
    struct io_uring_cqe *completions = (void *)(queues + layout.cq_off.cqes);
    EACH(i) {
        eventfd_write(files[i], 1);
        REQUIRE(inline_call(SYS_io_uring_enter, ring, 0, i + 1, IORING_ENTER_GETEVENTS) == 0);
        REQUIRE(intact((char *)(uintptr_t)completions[i].user_data, i));
    }
}

/* Closing a socket with unread input leaves an error with its peer, ahead of the messages. */
SCENARIO(messages_behind_an_error) {
    int ends[2];
    char *job;
    REQUIRE(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) == 0 && write(ends[0], "", 1) == 1);
    queue_victims(ends[1]), close(ends[1]);
    leak_unseen();
    REQUIRE(read(ends[0], &job, sizeof job) == -1 && errno == ECONNRESET);
    collect_again(), leak(24);
    verify_queued(ends[0]);
}
