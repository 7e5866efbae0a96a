/* What keeps a block alive for a time must also let it go. */
#include "probe.h"
#include <linux/aio_abi.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

static int ends[2];

NOINLINE static void send_ballast(void) {
    EACH(i) REQUIRE(write(ends[1], &(char *){ballast()}, sizeof(char *)) == sizeof(char *));
}
NOINLINE static void receive_ballast(void) {
    EACH(i) REQUIRE(read(ends[0], &(char *){NULL}, sizeof(char *)) == sizeof(char *));
}
static void close_ends(void) { close(ends[0]), close(ends[1]); }

static void kept_until(void (*hold)(void), void (*let_go)(void)) {
    hold();
    for (int cycle = 0; cycle < 4; cycle++) REQUIRE(ballast_is_kept());
    let_go();
    REQUIRE(ballast_is_gone());
}

static void open_sockets(int type) { REQUIRE(socketpair(AF_UNIX, type, 0, ends) == 0); }
SCENARIO(pipe_read) {
    REQUIRE(pipe(ends) == 0);
    kept_until(send_ballast, receive_ballast);
}
SCENARIO(pipe_closed) {
    REQUIRE(pipe(ends) == 0);
    kept_until(send_ballast, close_ends);
}
SCENARIO(stream_read) { open_sockets(SOCK_STREAM), kept_until(send_ballast, receive_ballast); }
SCENARIO(datagrams_read) { open_sockets(SOCK_DGRAM), kept_until(send_ballast, receive_ballast); }
SCENARIO(socket_closed) { open_sockets(SOCK_STREAM), kept_until(send_ballast, close_ends); }

SCENARIO(written_to_a_file) {
    ends[1] = creat("log", 0600);
    send_ballast();
    REQUIRE(ballast_is_gone());
}

static int set, files[VICTIMS];
NOINLINE static void watch_ballast(void) {
    set = epoll_create1(0);
    EACH(i)
        REQUIRE(epoll_ctl(set, EPOLL_CTL_ADD, files[i] = eventfd(0, 0),
                          &(struct epoll_event){EPOLLIN, {.ptr = ballast()}}) == 0);
}
static void delete_watches(void) {
    EACH(i) REQUIRE(epoll_ctl(set, EPOLL_CTL_DEL, files[i], NULL) == 0);
}
static void replace_watches(void) {
    EACH(i) REQUIRE(epoll_ctl(set, EPOLL_CTL_MOD, files[i], &(struct epoll_event){0}) == 0);
}
static void close_files(void) {
    EACH(i) close(files[i]);
}
static void close_set(void) { close(set); }
SCENARIO(epoll_deleted) { kept_until(watch_ballast, delete_watches); }
SCENARIO(epoll_replaced) { kept_until(watch_ballast, replace_watches); }
SCENARIO(epoll_file_closed) { kept_until(watch_ballast, close_files); }
SCENARIO(epoll_set_closed) { kept_until(watch_ballast, close_set); }

static timer_t timers[VICTIMS];
NOINLINE static void create_timers(void) {
    EACH(i) {
        struct sigevent event = {
            .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = ballast()};
        REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &timers[i]) == 0);
    }
}
static void delete_timers(void) {
    EACH(i) REQUIRE(timer_delete(timers[i]) == 0);
}
SCENARIO(timer_deleted) { kept_until(create_timers, delete_timers); }

NOINLINE static void queue_signals(void) {
    block_signal(SIGRTMIN);
    EACH(i) REQUIRE(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_ptr = ballast()}) == 0);
}
static void take_signals(void) {
    sigset_t queued = block_signal(SIGRTMIN);
    EACH(i) REQUIRE(sigwaitinfo(&queued, NULL) == SIGRTMIN);
}
SCENARIO(signal_delivered) { kept_until(queue_signals, take_signals); }

static aio_context_t context;
NOINLINE static void submit_polls(void) {
    NEEDS(syscall(SYS_io_setup, (long)VICTIMS, &context) == 0, "Linux aio");
    EACH(i) {
        struct iocb *request = filled(sizeof *request, 0);
        request->aio_data = (uintptr_t)ballast(), request->aio_lio_opcode = IOCB_CMD_POLL;
        request->aio_fildes = eventfd(0, 0), request->aio_buf = EPOLLIN;
        REQUIRE(syscall(SYS_io_submit, context, 1l, &request) == 1);
    }
}
static void destroy_context(void) { REQUIRE(syscall(SYS_io_destroy, context) == 0); }
SCENARIO(aio_destroyed) { kept_until(submit_polls, destroy_context); }

/* Few and small enough that glibc keeps every stack for reuse. */
static pthread_t threads[VICTIMS];
static void start_threads(void *(*body)(void *), int detach_state) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 << 10), pthread_attr_setdetachstate(&attributes, detach_state);
    EACH(i) REQUIRE(pthread_create(&threads[i], &attributes, body, NULL) == 0);
    wait_for(&ready, VICTIMS);
}
static void let_threads_end(void) {
    for (finished = 1; process_status("Threads:") > 1;) usleep(1000);
}
static void join_threads(void) {
    finished = 1;
    EACH(i) join(threads[i]);
}

static void *hold_in_frame(void *unused) {
    char *volatile held = ballast();
    wait_until_finished();
    return held ? unused : NULL;
}
static void *hold_in_thread_storage(void *unused) {
    static __thread char *volatile held;
    held = ballast();
    wait_until_finished();
    return held ? unused : NULL;
}
static void *return_ballast(void *unused) {
    char *result = ballast();
    return (void)unused, bump(&ready), result;
}

static void start_holders(void) { start_threads(hold_in_frame, PTHREAD_CREATE_JOINABLE); }
static void start_detached_holders(void) { start_threads(hold_in_frame, PTHREAD_CREATE_DETACHED); }
static void start_storage_holders(void) { start_threads(hold_in_thread_storage, PTHREAD_CREATE_JOINABLE); }
static void start_returners(void) { start_threads(return_ballast, PTHREAD_CREATE_JOINABLE), let_threads_end(); }
SCENARIO(stacks_of_joined_threads) { kept_until(start_holders, join_threads); }
SCENARIO(stacks_of_unjoined_threads) { kept_until(start_holders, let_threads_end); }
SCENARIO(stacks_of_detached_threads) { kept_until(start_detached_holders, let_threads_end); }
SCENARIO(storage_of_joined_threads) { kept_until(start_storage_holders, join_threads); }
SCENARIO(results_of_joined_threads) { kept_until(start_returners, join_threads); }

/* Far deeper than any scrubbing reaches. */
NOINLINE static void leave_in_dead_frame(void) {
    char *volatile frame[32768];
    fill_with_ballast(frame);
}
static void *idle_above_dead_frame(void *unused) { return leave_in_dead_frame(), wait_until_finished(), unused; }
static void require_gone(void) { REQUIRE(ballast_is_gone()); }
SCENARIO(dead_frames) { leave_in_dead_frame(), require_gone(); }
SCENARIO(dead_frames_of_another_thread) { beside(spawn(idle_above_dead_frame, NULL), require_gone); }

static void *holder;
static void map_ballast(void) { fill_with_ballast(holder = map_anonymous(PAGE, MAP_PRIVATE)); }
static void unmap_holder(void) { munmap(holder, PAGE); }
SCENARIO(mapping_unmapped) { kept_until(map_ballast, unmap_holder); }

static void load_ballast(void) { fill_with_ballast(plugin_slots(holder = open_plugin(), "global_slots")); }
static void unload_holder(void) { dlclose(holder); }
SCENARIO(library_unloaded) { kept_until(load_ballast, unload_holder); }

static void allocate_ballast(void) { fill_with_ballast(holder = malloc(VICTIMS * sizeof(char *))); }
static void free_holder(void) { free(holder), holder = NULL; }
SCENARIO(holder_freed) { kept_until(allocate_ballast, free_holder); }
