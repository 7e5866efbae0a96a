/* Calls that have written an argument, or done part of their work, by the time a stop shows. */
#include "scenario.h"
#include <arpa/inet.h>
#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <poll.h>
#include <sys/socket.h>
#include <threads.h>

/* Timer threads write `while (nanosleep(&period, &period) && errno == EINTR);` in their loop. */
static void sleep_in_place(void) {
    struct timespec period = {0, 40000000};
    REQUIRE(nanosleep(&period, &period) == 0 && period.tv_nsec == 40000000);
    REQUIRE(clock_nanosleep(CLOCK_MONOTONIC, 0, &period, &period) == 0 && period.tv_nsec == 40000000);
    REQUIRE(thrd_sleep(&period, &period) == 0 && period.tv_nsec == 40000000);
    REQUIRE(syscall(SYS_nanosleep, &period, &period) == 0 && period.tv_nsec == 40000000);
    REQUIRE(syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &period, &period) == 0 && period.tv_nsec == 40000000);
}
SCENARIO(nanosleep_remainder) { amid_collections(sleep_in_place); }

/* Some moments are too rare to wait for. Once a collection has stopped a thread, this sends the
 * library's signal for a pause that is already over, if the library is there. */
static void imitate_stop(pid_t thread) {
    siginfo_t info = {.si_signo = 33, .si_code = SI_TIMER};
    info.si_value.sival_ptr = (void *)INT32_MAX;
    if (dlsym(RTLD_DEFAULT, "cgc_collect")) REQUIRE(syscall(SYS_rt_tgsigqueueinfo, getpid(), thread, 33, &info) == 0);
}

/* As glibc 2.17 makes `epoll_pwait`, and 2.28 `sigtimedwait`. The call destroys rcx. */
static void wait_with_number_from_rcx(void) {
    sigset_t set = block_signal(SIGUSR1);
    register long size __asm__("r10") = 8;
    long result;
    __asm__ volatile("mov %1, %%ecx; xor %%esi, %%esi; mov %%ecx, %%eax; syscall"
                     : "=&a"(result)
                     : "i"(SYS_rt_sigtimedwait), "D"(&set), "d"(&(struct timespec){0, 200000000}), "r"(size)
                     : "rcx", "rsi", "r11", "memory", "cc");
    REQUIRE(result == -EAGAIN);
}
SCENARIO(number_passed_through_rcx) { amid_collections(wait_with_number_from_rcx); }

/* Functions in assembly, for shapes that compilers make but cannot be asked for. */
#define ASSEMBLY(name, code)                                                                      \
    __asm__(".pushsection .text; " #name ": .cfi_startproc;" code "; .cfi_endproc; .popsection"); \
    long name(struct timespec *span)

/* As in glibc 2.44: one function makes every call, and the number is only in its caller's code. */
ASSEMBLY(bridge, "mov %rsi, %rax; xor %esi, %esi; syscall; ret");
ASSEMBLY(sleep_by_bridge, "mov $35, %esi; push $0; push $0; call bridge; add $16, %rsp; ret");
/* As in 2.41, where it is on the caller's stack. */
ASSEMBLY(relay, "push $231; mov 16(%rsp), %rsi; call bridge; pop %rdx; ret");
ASSEMBLY(sleep_by_relay, "push $35; call relay; pop %rdx; ret");
ASSEMBLY(sleep_by_either_path,
         "mov $35, %eax; test %rdi, %rdi; jnz 1f; mov $35, %eax; 1: xor %esi, %esi; syscall; ret");

static void sleep_in_each_way(void) {
    struct timespec span = {0, 100000000};
    REQUIRE(sleep_by_bridge(&span) == 0);
    REQUIRE(sleep_by_relay(&span) == 0);
    REQUIRE(sleep_by_either_path(&span) == 0);
}
SCENARIO(number_from_a_caller) { amid_collections(sleep_in_each_way); }

/* Each sleeps, but looks at first sight as if it called `exit_group` with a status that is not 0. */
ASSEMBLY(shared_instruction, "xor %esi, %esi; mov $35, %eax; jmp 1f; mov $231, %eax; 1: syscall; ret");
ASSEMBLY(jump_from_behind, "xor %esi, %esi; test %rdi, %rdi; jnz 2f; mov $231, %eax; 1: syscall; ret;"
                           "2: mov $35, %eax; jmp 1b");
ASSEMBLY(inside_a_constant, "xor %esi, %esi; mov $35, %eax; movabs $0xE7B8000000, %rdx; syscall; ret");
ASSEMBLY(slot_reused, "xor %esi, %esi; push $35; mov (%rsp), %eax; movl $231, (%rsp); syscall; pop %rdx; ret");
ASSEMBLY(detour, "mov $35, %esi; jmp bridge");
ASSEMBLY(changed_on_the_way, "mov $231, %esi; call detour; ret");

static void sleep_in_disguise(void) {
    long (*const sleeps[])(struct timespec *) = {shared_instruction, jump_from_behind, inside_a_constant, slot_reused,
                                                 changed_on_the_way};
    struct timespec spans[2] = {{0, 100000000}, {0, 100000000}};
    for (size_t i = 0; i < COUNT(sleeps); i++) {
        long result = sleeps[i](&spans[(uint8_t)(uintptr_t)spans == 0]);
        REQUIRE(result == 0 || result == -EINTR);
    }
}
SCENARIO(no_call_is_made_on_a_guess) { amid_collections(sleep_in_disguise); }

/* ---- io_uring ---- */

static int ring;
static unsigned *submitted, *completed;
static struct io_uring_sqe *entries;

/* liburing makes its calls inline, and hands EINTR to its caller. */
static long enter(long submit, long complete, long flags, const void *extra, long size) {
    register long r10 __asm__("r10") = flags, r8 __asm__("r8") = (long)extra, r9 __asm__("r9") = size;
    long result;
    __asm__ volatile("mov $426, %%eax; or $1, %%r10; syscall"
                     : "=&a"(result), "+r"(r10)
                     : "D"((long)ring), "S"(submit), "d"(complete), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory", "cc");
    return result;
}

static void open_ring(void) {
    struct io_uring_params layout = {0};
    NEEDS((ring = syscall(SYS_io_uring_setup, 4, &layout)) >= 0, "io_uring");
    NEEDS(layout.features & IORING_FEAT_EXT_ARG, "io_uring with timeouts");
    char *queues = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    entries = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
    submitted = (unsigned *)(queues + layout.sq_off.tail), completed = (unsigned *)(queues + layout.cq_off.tail);
}

static void queue_poll(int descriptor) {
    entries[0] = (struct io_uring_sqe){.opcode = IORING_OP_POLL_ADD, .fd = descriptor, .poll_events = POLLIN};
    __atomic_add_fetch(submitted, 1, __ATOMIC_RELEASE);
}

static int ends[2];
static void *write_late(void *unused) {
    REQUIRE(usleep(60000) == 0 && write(ends[1], "", 1) == 1);
    return unused;
}
static pthread_t start_late_writer(void) {
    REQUIRE(pipe(ends) == 0);
    return spawn(write_late, NULL);
}

static void wait_on_ring(void) {
    struct io_uring_getevents_arg limit = {.ts = (uintptr_t)&(struct timespec){0, 60000000}};
    double start = seconds();
    REQUIRE(enter(0, 1, IORING_ENTER_EXT_ARG, &limit, sizeof limit) == -ETIME && seconds() > start + 0.055);

    pthread_t writer = start_late_writer();
    queue_poll(ends[0]);
    REQUIRE(syscall(SYS_io_uring_enter, ring, 1, 0, 0, NULL, 0l) == 1);
    REQUIRE(enter(0, 1, 0, NULL, 0) == 0 && *completed == 1);
    join(writer), writer = start_late_writer(), queue_poll(ends[0]);
    REQUIRE(enter(1, 2, 0, NULL, 0) == 1 && *completed == 2);
    join(writer);
}
static void *stop_main_thread(void *unused) {
    while (!finished) imitate_stop(getpid()), usleep(3000);
    return unused;
}
/* A collection stops a ring's waiter only if the ring was opened just as it began. */
SCENARIO(io_uring_wait) {
    beside_a_thread(provoke), open_ring();
    pthread_t stopper = spawn(stop_main_thread, NULL);
    wait_on_ring(), bump(&finished), join(stopper);
}

/* ---- Others ---- */

static void wait_for_two_events(void) {
    aio_context_t context = 0;
    struct io_event events[2];
    int at_once[2];
    NEEDS(syscall(SYS_io_setup, 2l, &context) == 0, "Linux aio");
    REQUIRE(syscall(SYS_io_pgetevents, context, 1l, 1l, events, &(struct timespec){0, 40000000}, NULL) == 0);
    REQUIRE(pipe(at_once) == 0 && write(at_once[1], "", 1) == 1);
    pthread_t writer = start_late_writer();
    struct iocb first = {.aio_data = 1, .aio_lio_opcode = IOCB_CMD_POLL, .aio_fildes = at_once[0], .aio_buf = POLLIN};
    struct iocb second = first;
    second.aio_data = 2, second.aio_fildes = ends[0];
    REQUIRE(syscall(SYS_io_submit, context, 2l, (struct iocb *[]){&first, &second}) == 2);
    REQUIRE(syscall(SYS_io_getevents, context, 2l, 2l, events, NULL) == 2);
    REQUIRE(events[0].data == 1 && events[1].data == 2);
    join(writer);
}
SCENARIO(aio_waits_for_its_minimum) { amid_collections(wait_for_two_events); }

static void copy_whole_files(void) {
    enum { SIZE = 24 << 20 };
    int from = memfd_create("from", 0), to = memfd_create("to", 0);
    REQUIRE(fallocate(from, 0, 0, SIZE) == 0);
    for (int round = 0; round < 4; round++)
        REQUIRE(copy_file_range(from, &(off64_t){0}, to, &(off64_t){0}, 2 * SIZE, 0) == SIZE);
}
SCENARIO(copy_file_range_copies_it_all) { amid_collections(copy_whole_files); }

/* The receiver shares the processor and never preempts, so it wakes to both the error and
 * the stop. */
enum { ROUNDS = 20 };
static void *fail_in_mid_batch(void *unused) {
    for (int round = 1; round <= ROUNDS; round++) {
        wait_for(&ready, round), usleep(2000);
        REQUIRE(send(ends[0], "", 1, 0) == 1);
        imitate_stop(getpid());
    }
    return unused;
}
static void stay_on_this_processor(void) {
    cpu_set_t processors;
    CPU_ZERO(&processors);
    CPU_SET(sched_getcpu(), &processors);
    REQUIRE(sched_setaffinity(0, sizeof processors, &processors) == 0);
}
static struct sockaddr_in bind_to_loopback(int socket) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    NEEDS(bind(socket, (struct sockaddr *)&address, sizeof address) == 0, "the loopback interface");
    REQUIRE(getsockname(socket, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0);
    return address;
}
static void connect_to(int socket, struct sockaddr_in address) {
    REQUIRE(connect(socket, (struct sockaddr *)&address, sizeof address) == 0);
}
SCENARIO(recvmmsg_keeps_an_error_for_the_next_call) {
    struct mmsghdr batch[2] = {0};
    struct sockaddr_in elsewhere = bind_to_loopback(socket(AF_INET, SOCK_DGRAM, 0));
    beside_a_thread(provoke), stay_on_this_processor();
    pthread_t thread = spawn(fail_in_mid_batch, NULL);
    REQUIRE(sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}) == 0);
    for (int round = 1; round <= ROUNDS; round++) {
        /* The peer sends one message, and then turns to another, so that ours is refused. */
        ends[0] = socket(AF_INET, SOCK_DGRAM, 0), ends[1] = socket(AF_INET, SOCK_DGRAM, 0);
        connect_to(ends[1], bind_to_loopback(ends[0]));
        struct sockaddr_in peer;
        REQUIRE(getsockname(ends[1], (struct sockaddr *)&peer, &(socklen_t){sizeof peer}) == 0);
        connect_to(ends[0], peer);
        REQUIRE(send(ends[1], "", 1, 0) == 1);
        connect_to(ends[1], elsewhere), bump(&ready);
        int received = recvmmsg(ends[0], batch, 2, 0, NULL);
        if (received == 1) received = recvmmsg(ends[0], batch, 2, MSG_DONTWAIT, NULL);
        REQUIRE(received == -1 && errno == ECONNREFUSED);
        close(ends[0]), close(ends[1]);
    }
    join(thread);
}
