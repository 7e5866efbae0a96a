/* What the program does while its memory is on the way to a file, or on the way back. */
#include "spill.h"
#include <linux/filter.h>
#include <linux/io_uring.h>
#include <linux/seccomp.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/time.h>

/* Has `call` answered with `action`, by a filter that cgc knows nothing of. */
static int intercept(int call, unsigned action, int flags) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, action),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT(steps), steps};
    inline_call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0);
    int outcome = inline_call(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, (long)&filter, 0);
    NEEDS(outcome >= 0, "seccomp filters that notify");
    return outcome;
}

static char *volatile block;
static char *page_at(size_t offset) { return page_in(block, offset); }

static int listener;

/* Plays the disk, which takes as long over its first sync as `meanwhile` runs. */
static void *answer_syncs(void *meanwhile) {
    for (;;) {
        struct seccomp_notif request = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &request) != 0) continue;
        if (meanwhile) ((void (*)(void))meanwhile)();
        meanwhile = NULL, bump(&ready);
        ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &(struct seccomp_notif_resp){.id = request.id});
    }
    return NULL;
}

/* Spills a new block, and runs `meanwhile` between its write and its replacement. */
static void while_writing(void (*meanwhile)(void)) {
    listener = intercept(SYS_fdatasync, SECCOMP_RET_USER_NOTIF, SECCOMP_FILTER_FLAG_NEW_LISTENER);
    spawn(answer_syncs, (void *)meanwhile);
    block = filled(6 * MIB, 'b');
    spill();
    REQUIRE(ready);
}

static int ring;
static struct io_uring_params layout;
static char *queues;
static struct io_uring_sqe *requests;

/* As liburing does in a busy server, in assembly. The kernel holds on to the page from here on. */
static void register_page(void) {
    enum { HIGH = 5000 };
    ring = inline_call(SYS_io_uring_setup, 1, (long)&layout, 0, 0);
    NEEDS(ring >= 0, "io_uring");
    NEEDS(inline_call(SYS_setrlimit, RLIMIT_NOFILE, (long)&(struct rlimit){HIGH + 1, HIGH + 1}, 0, 0) == 0,
          "many descriptors");
    REQUIRE(dup2(ring, HIGH) == HIGH && close(ring) == 0);
    ring = HIGH;
    queues = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    requests = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
    REQUIRE(queues != MAP_FAILED && requests != MAP_FAILED);
    struct iovec page = {page_at(3 * MIB), PAGE};
    NEEDS(inline_call(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, (long)&page, 1) == 0,
          "registered buffers in private mappings of files");
}

static void read_into_page(void) {
    int ends[2];
    REQUIRE(pipe(ends) == 0 && write(ends[1], "new", 3) == 3);
    *requests = (struct io_uring_sqe){
        .opcode = IORING_OP_READ_FIXED, .fd = ends[0], .addr = (uintptr_t)page_at(3 * MIB), .len = 3};
    ++*(atomic_uint *)(queues + layout.sq_off.tail);
    REQUIRE(inline_call(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS) == 1);
    REQUIRE(((struct io_uring_cqe *)(queues + layout.cq_off.cqes))->res == 3);
    REQUIRE(memcmp(page_at(3 * MIB), "newb", 4) == 0);
}

SCENARIO(a_new_ring_stops_the_replacement) { while_writing(register_page), read_into_page(); }

SCENARIO(a_new_ring_stops_the_return) {
    block = filled(6 * MIB, 'b'), spill();
    REQUIRE(stats().spilled_bytes > 5 * MIB);
    register_page();
    REQUIRE(madvise(page_at(3 * MIB), PAGE, MADV_DONTFORK) == 0);
    read_into_page();
}

static void protect_page(void) { REQUIRE(inline_call(SYS_mprotect, (long)page_at(MIB), PAGE, PROT_NONE, 0) == 0); }

SCENARIO(a_new_protection_stays) {
    while_writing(protect_page);
    REQUIRE(stats().spilled_bytes > 4 * MIB);
    REQUIRE(write(memfd_create("sink", 0), page_at(MIB), 1) == -1 && errno == EFAULT);
}

/* Spills a block, then installs a filter that kills for `call` if its fourth argument has `bits`. */
static void spill_and_forbid(int call, unsigned bits) {
    block = filled(16 * MIB, 'b'), spill();
    REQUIRE(stats().spilled_bytes > 15 * MIB);
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 4),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[3])),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, bits),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, bits, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    NEEDS(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
              prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(steps), steps}) == 0,
          "seccomp filters");
}

static volatile size_t emptied = MIB;

static void empty_pages(void) {
    for (; emptied < 15 * MIB; emptied += MIB / 4) {
        char *page = page_at(emptied);
        REQUIRE(madvise(page, PAGE, MADV_DONTNEED) == 0 && all_bytes(page, PAGE, 0) && page[PAGE] == 'b');
    }
}

static void check_neighbours(int signal) {
    (void)signal;
    for (int i = 1; i < 32; i++) REQUIRE(*page_at(emptied + i * PAGE) == 'b' && *page_at(emptied - i * PAGE) == 'b');
}

SCENARIO(handlers_behind_a_filter_see_it_whole) {
    on_signal(SIGALRM, check_neighbours, SA_RESTART);
    spill_and_forbid(SYS_rt_tgsigqueueinfo, 0);
    REQUIRE(setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL) == 0);
    empty_pages();
}

static void empty_on_signal(int signal) { (void)signal, empty_pages(); }

SCENARIO(page_calls_need_little_stack) {
    enum { STACK = 24 * 1024 };
    static char room[MIB / 4];
    memset(room, 'r', sizeof room);
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = room + sizeof room - STACK, .ss_size = STACK}, NULL) == 0);
    on_signal(SIGUSR1, empty_on_signal, SA_ONSTACK);
    spill_and_forbid(SYS_rt_tgsigqueueinfo, 0), raise(SIGUSR1);
    REQUIRE(emptied == 15 * MIB && all_bytes(room, sizeof room - STACK, 'r'));
}

SCENARIO(no_new_call_behind_a_filter) {
    on_signal(SIGALRM, check_neighbours, 0);
    spawn(hold_during, (void *)wait_until_finished), wait_for(&ready, 1);
    spill_and_forbid(SYS_gettid, 0), empty_pages();
}

SCENARIO(emptying_needs_no_fixed_mapping) { spill_and_forbid(SYS_mmap, MAP_FIXED), empty_pages(); }

static int channel[2];
static void close_channel(void) { REQUIRE(close(channel[1]) == 0 && read(channel[0], &(char){0}, 1) == 0); }

SCENARIO(close_takes_effect) {
    REQUIRE(pipe2(channel, O_NONBLOCK) == 0);
    while_writing(close_channel);
}

SCENARIO(close_takes_effect_on_old_kernels) {
    enum { CLOSE_RANGE = 436 };
    intercept(CLOSE_RANGE, SECCOMP_RET_ERRNO | ENOSYS, 0);
    close_takes_effect();
}

static char *volatile spilled_page;
static pthread_t mover;

static void *grow_page(void *unused) {
    char *grown = mremap(spilled_page, PAGE, 2 * PAGE, MREMAP_MAYMOVE);
    REQUIRE(grown != MAP_FAILED && all_bytes(grown, PAGE, 's') && all_bytes(grown + PAGE, PAGE, 0));
    return unused;
}

static void spill_a_page(void) {
    block = filled(2 * MIB, 's'), spill();
    REQUIRE(stats().spilled_bytes > MIB);
    spilled_page = page_at(MIB);
}

/* For longer than a call waits for a collection. */
static void dawdle(void) { mover = spawn(grow_page, NULL), sleep(4); }

SCENARIO(page_calls_wait_for_a_slow_disk) { spill_a_page(), while_writing(dawdle), join(mover); }

/* Makes each read of a chunk take 10 ms. That is done in a pause, so it takes another process. */
static void slow_down_reads(void) {
    enum { CONTINUE = 1 };
    listener = intercept(SYS_madvise, SECCOMP_RET_USER_NOTIF, SECCOMP_FILTER_FLAG_NEW_LISTENER);
    long child = inline_call(SYS_fork, 0, 0, 0, 0);
    REQUIRE(child >= 0);
    if (child) return;
    inline_call(SYS_prctl, PR_SET_PDEATHSIG, SIGKILL, 0, 0);
    for (;;) {
        struct seccomp_notif request = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &request) != 0) continue;
        if (request.data.args[1] && request.data.args[2] == MADV_WILLNEED) usleep(10000);
        ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &(struct seccomp_notif_resp){.id = request.id, .flags = CONTINUE});
    }
}

static void *grow_page_once_below(void *spilled_bytes) {
    while (stats().spilled_bytes >= (size_t)spilled_bytes) usleep(1000);
    return grow_page(NULL);
}

/* Each rewritten chunk comes back in a pause of its own, since no new file can be written. */
SCENARIO(page_calls_wait_for_a_long_return) {
    enum { PAUSES = 400, STRIDE = 8 * MIB, CHUNK = MIB / 4 };
    char *sparse = malloc((PAUSES + 1L) * STRIDE), *first = (char *)((uintptr_t)(sparse + MIB) & -MIB);
    NEEDS(sparse, "4 GiB of address space");
    for (size_t i = 0; i < PAUSES; i++) memset(first + i * STRIDE, 'a', CHUNK);
    spill_a_page();
    REQUIRE(stats().spilled_bytes > PAUSES * CHUNK);
    for (size_t i = 0; i < PAUSES; i++) memset(first + i * STRIDE, 'b', CHUNK);
    limit(RLIMIT_FSIZE, 65536), slow_down_reads();
    mover = spawn(grow_page_once_below, (void *)(stats().spilled_bytes - 2 * MIB));
    spill(), join(mover);
    REQUIRE(stats().spilled_bytes < 4 * MIB);
    for (size_t i = 0; i < PAUSES; i++) REQUIRE(all_bytes(first + i * STRIDE, CHUNK, 'b'));
    free(sparse);
}

static void notify_after_spilling(void) {
    sigset_t set = block_signal(SIGWINCH);
    mqd_t queue = private_queue(8);
    REQUIRE(mq_notify(queue, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGWINCH}) == 0);
    block = filled(2 * MIB, 'b'), spill();
    REQUIRE(mq_send(queue, "", 1, 0) == 0 && sigtimedwait(&set, NULL, &(struct timespec){0}) == SIGWINCH);
}

SCENARIO(a_queue_keeps_its_notification) { block_signal(SIGWINCH), beside_a_thread(notify_after_spilling); }
