/* Pointers handed to the kernel as values to give back: with events, signals and completions. */
#include "scenario.h"
#include <aio.h>
#include <linux/aio_abi.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>

/* Every event of the set carries a different one of the victims 0 to VICTIMS - 1. */
static void leak_then_take_events(int set) {
    int seen[26] = {0};
    leak_all();
    EACH(i) {
        struct epoll_event event;
        REQUIRE(epoll_wait(set, &event, 1, 0) == 1);
        int id = *(char *)event.data.ptr - 'a';
        REQUIRE(id >= 0 && id < 26 && intact(event.data.ptr, id));
        seen[id]++;
    }
    EACH(i) REQUIRE(seen[i % 26]-- > 0);
}

NOINLINE static int control(int set, int operation, int file, int id) {
    return epoll_ctl(set, operation, file, &(struct epoll_event){EPOLLIN | EPOLLONESHOT, {.ptr = victim(id)}});
}

SCENARIO(epoll_data_replaced) {
    int set = epoll_create1(0);
    EACH(i) {
        int file = eventfd(1, 0);
        REQUIRE(control(set, EPOLL_CTL_ADD, file, i + 1) == 0 && control(set, EPOLL_CTL_MOD, file, i) == 0);
    }
    leak_then_take_events(set);
}

SCENARIO(epoll_data_after_a_failed_change) {
    int set = epoll_create1(0);
    EACH(i) {
        int file = eventfd(1, 0);
        REQUIRE(control(set, EPOLL_CTL_ADD, file, i) == 0);
        REQUIRE(control(set, EPOLL_CTL_ADD, file, i + 1) == -1 && errno == EEXIST);
    }
    leak_then_take_events(set);
}

/* A registration lasts as long as the open file, so one number is used for all of them. */
SCENARIO(epoll_data_outlives_its_descriptors) {
    int set = epoll_create1(0);
    EACH(i) {
        int file = eventfd(1, 0);
        REQUIRE(control(set, EPOLL_CTL_ADD, file, i) == 0 && dup(file) >= 0 && close(file) == 0);
    }
    int copy = dup(set);
    close(set);
    leak_then_take_events(copy);
}

NOINLINE static void add_by_syscall(long set, int id) {
    struct epoll_event event = {EPOLLIN | EPOLLONESHOT, {.ptr = victim(id)}};
    REQUIRE(syscall(SYS_epoll_ctl, set, (long)EPOLL_CTL_ADD, (long)eventfd(1, 0), &event) == 0);
}
SCENARIO(epoll_data_by_raw_syscall) {
    int set = epoll_create1(0);
    EACH(i) add_by_syscall(set, i);
    leak_then_take_events(set);
}

SCENARIO(epoll_data_inherited_by_fork) {
    int set = epoll_create1(0);
    EACH(i) REQUIRE(control(set, EPOLL_CTL_ADD, eventfd(1, 0), i) == 0);
    pid_t child = fork();
    if (child == 0) leak_then_take_events(set), _exit(0);
    reap(child);
}

NOINLINE static timer_t new_timer(int notify, void (*function)(union sigval), int id) {
    struct sigevent event = {.sigev_notify = notify, .sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = victim(id)};
    if (function) event.sigev_notify_function = function;
    timer_t timer;
    REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    return timer;
}
static void fire(timer_t timer) {
    REQUIRE(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 1}}, NULL) == 0);
}

NOINLINE static void take_signal(int id) {
    sigset_t set = block_signal(SIGRTMIN);
    siginfo_t info;
    REQUIRE(sigwaitinfo(&set, &info) == SIGRTMIN && intact(info.si_value.sival_ptr, id));
}

/* A timer gives its value back each time it fires. */
SCENARIO(timer_values) {
    timer_t timers[VICTIMS];
    block_signal(SIGRTMIN);
    EACH(i) timers[i] = new_timer(SIGEV_SIGNAL, NULL, i);
    for (int round = 0; round < 2; round++) {
        leak(LEAK_MIB / 2);
        EACH(i) fire(timers[i]), take_signal(i);
    }
}

static atomic_int calls;
static void on_timer(union sigval value) {
    REQUIRE(intact(value.sival_ptr, calls));
    calls++;
}
SCENARIO(timer_callback_values) {
    timer_t timers[VICTIMS];
    EACH(i) timers[i] = new_timer(SIGEV_THREAD, on_timer, i);
    leak_all();
    EACH(i) fire(timers[i]), wait_for(&calls, i + 1);
}

NOINLINE static void queue_to_process(int id) {
    REQUIRE(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_ptr = victim(id)}) == 0);
}
NOINLINE static void queue_to_thread(int id) {
    REQUIRE(pthread_sigqueue(pthread_self(), SIGRTMIN, (union sigval){.sival_ptr = victim(id)}) == 0);
}

/* Those still queued outlive the delivery of the first half. */
static void keep_queued(void (*queue)(int)) {
    block_signal(SIGRTMIN);
    EACH(i) queue(i);
    EACH(i) {
        if (i % (VICTIMS / 2) == 0) leak(LEAK_MIB / 2);
        take_signal(i);
    }
}
SCENARIO(signals_queued_to_the_process) { keep_queued(queue_to_process); }
SCENARIO(signals_queued_to_a_thread) { keep_queued(queue_to_thread); }

static void on_queued(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    REQUIRE(intact(info->si_value.sival_ptr, calls++));
}
SCENARIO(signals_queued_for_a_handler) {
    sigaction(SIGRTMIN, &(struct sigaction){.sa_sigaction = on_queued, .sa_flags = SA_SIGINFO}, NULL);
    sigset_t set = block_signal(SIGRTMIN);
    EACH(i) queue_to_process(i);
    leak_all();
    sigprocmask(SIG_UNBLOCK, &set, NULL);
    REQUIRE(calls == VICTIMS);
}

SCENARIO(signals_queued_for_a_signalfd) {
    sigset_t set = block_signal(SIGRTMIN);
    int signals = signalfd(-1, &set, 0);
    EACH(i) queue_to_process(i);
    leak_all();
    EACH(i) {
        struct signalfd_siginfo info;
        REQUIRE(read(signals, &info, sizeof info) == sizeof info && intact((char *)info.ssi_ptr, i));
    }
}

NOINLINE static mqd_t notifying_queue(int notify, void (*function)(union sigval), int id) {
    struct sigevent event = {.sigev_notify = notify, .sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = victim(id)};
    if (function) event.sigev_notify_function = function;
    mqd_t queue = private_queue(1);
    bool is_raw = notify == SIGEV_SIGNAL && id % 2;
    REQUIRE((is_raw ? syscall(SYS_mq_notify, (long)queue, &event) : mq_notify(queue, &event)) == 0);
    return queue;
}
SCENARIO(message_queue_notifications) {
    mqd_t by_signal[8], by_thread[8];
    block_signal(SIGRTMIN);
    for (int i = 0; i < 8; i++)
        by_signal[i] = notifying_queue(SIGEV_SIGNAL, NULL, i),
        by_thread[i] = notifying_queue(SIGEV_THREAD, on_timer, i);
    leak_all();
    /* The signals go first, since a callback's thread does not block them. */
    for (int i = 0; i < 8; i++) {
        REQUIRE(mq_send(by_signal[i], "", 1, 0) == 0);
        take_signal(i);
    }
    for (int i = 0; i < 8; i++) {
        REQUIRE(mq_send(by_thread[i], "", 1, 0) == 0);
        wait_for(&calls, i + 1);
    }
}

/* Closing any descriptor of a queue cancels its notification, so the collector must close no copy
 * of one as it looks into a pipe. */
SCENARIO(notification_beside_a_pipe_with_input) {
    int channel[2];
    sigset_t set = block_signal(SIGRTMIN), waiting;
    mqd_t queue = notifying_queue(SIGEV_SIGNAL, NULL, 0);
    REQUIRE(pipe(channel) == 0 && write(channel[1], &set, sizeof set) == sizeof set);
    leak(32);
    REQUIRE(mq_send(queue, "", 1, 0) == 0);
    REQUIRE(sigpending(&waiting) == 0 && sigismember(&waiting, SIGRTMIN));
    take_signal(0);
}

/* The request, its buffer and its value are all forgotten by the program. */
NOINLINE static void start_posix_read(int file, int id) {
    struct aiocb *request = filled(sizeof *request, 0);
    request->aio_fildes = file, request->aio_buf = malloc(VICTIM_SIZE), request->aio_nbytes = 1;
    request->aio_sigevent =
        (struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = victim(id)};
    REQUIRE(aio_read(request) == 0);
}

/* First the reads are waiting; then they are over and their signals are waiting. */
SCENARIO(posix_aio) {
    int channel[2];
    block_signal(SIGRTMIN);
    REQUIRE(pipe(channel) == 0);
    EACH(i) start_posix_read(channel[0], i);
    leak(LEAK_MIB / 2);
    EACH(i) REQUIRE(write(channel[1], "x", 1) == 1);
    leak(LEAK_MIB / 2);
    EACH(i) take_signal(i);
}

/* Like libaio, this goes through syscall(). */
NOINLINE static void submit_native_read(aio_context_t context, int file, int id) {
    struct iocb *request = filled(sizeof *request, 0);
    *request = (struct iocb){.aio_data = (uintptr_t)victim(id),
                             .aio_lio_opcode = IOCB_CMD_PREAD,
                             .aio_fildes = file,
                             .aio_buf = (uintptr_t)victim(0),
                             .aio_nbytes = VICTIM_SIZE};
    REQUIRE(syscall(SYS_io_submit, context, 1l, &request) == 1);
}

/* A poll stays in the kernel, where a finished read is already in the mapped ring. */
NOINLINE static void submit_native_poll(aio_context_t context, int file, int id) {
    struct iocb *request = filled(sizeof *request, 0);
    *request = (struct iocb){
        .aio_data = (uintptr_t)victim(id), .aio_lio_opcode = IOCB_CMD_POLL, .aio_fildes = file, .aio_buf = EPOLLIN};
    REQUIRE(syscall(SYS_io_submit, context, 1l, &request) == 1);
}

static void keep_in_native_aio(void (*submit)(aio_context_t, int, int), int (*new_file)(void)) {
    aio_context_t context = 0;
    int files[VICTIMS];
    NEEDS(syscall(SYS_io_setup, (long)VICTIMS, &context) == 0, "Linux aio");
    EACH(i) submit(context, files[i] = new_file(), i);
    leak_all();
    EACH(i) {
        struct io_event event;
        eventfd_write(files[i], 1);
        REQUIRE(syscall(SYS_io_getevents, context, 1l, 1l, &event, NULL) == 1 && event.res > 0);
        REQUIRE(intact((char *)event.data, i) && ((struct iocb *)event.obj)->aio_data == event.data);
    }
}
static int new_counter(void) { return eventfd(0, 0); }
static int own_program(void) { return open(arguments[0], O_RDONLY); }
SCENARIO(native_aio_completed) { keep_in_native_aio(submit_native_read, own_program); }
SCENARIO(native_aio_in_flight) { keep_in_native_aio(submit_native_poll, new_counter); }
