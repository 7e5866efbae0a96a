// Waits in the calls that a stop can disturb, and fails if one is. A line of input ends the waits.
#include "shared.h"
#include <linux/io_uring.h>
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>

enum { EPOLL, TIMED_EPOLL, TICKING_EPOLL, SIGNAL_WAIT, SLEEP, POLL, WRITE, WHOLE_MESSAGE, RING, SPIN, WAITS };

static int ending[2], full[2], sockets[2];
static char bytes[MIB];
static volatile int is_ending;
static pthread_barrier_t ended;

// Submits and waits in one call. Where rings are forbidden, no program waits so.
static void wait_in_ring(void) {
    struct io_uring_params layout = {0};
    int ring = syscall(SYS_io_uring_setup, 1, &layout);
    if (ring < 0) return;
    char *queues = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *entry = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
    *entry = (struct io_uring_sqe){.opcode = IORING_OP_POLL_ADD, .fd = ending[0], .poll_events = POLLIN};
    *(unsigned *)(queues + layout.sq_off.tail) = 1;
    REQUIRE(syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1 && is_ending);
}

static void *wait_in(void *kind) {
    struct epoll_event event = {EPOLLIN, {0}};
    int set = epoll_create1(0);
    REQUIRE(!epoll_ctl(set, EPOLL_CTL_ADD, ending[0], &event));
    sigset_t signals;
    sigemptyset(&signals), sigaddset(&signals, SIGUSR1);
    char name[16];
    snprintf(name, sizeof name, "wait %ld", (long)kind), prctl(PR_SET_NAME, name);
    switch ((long)kind) {
    case EPOLL: REQUIRE(epoll_wait(set, &event, 1, -1) == 1); break;
    case TIMED_EPOLL: REQUIRE(epoll_wait(set, &event, 1, 1000000) == 1); break;
    case TICKING_EPOLL:
        while (!is_ending) REQUIRE(epoll_wait(set, &event, 1, 20) >= 0);
        break;
    case SIGNAL_WAIT: REQUIRE(sigwaitinfo(&signals, NULL) == SIGUSR1); break;
    case SLEEP:
        while (!is_ending) REQUIRE(!nanosleep(&(struct timespec){0, 50000000}, NULL));
        break;
    case POLL: REQUIRE(poll(&(struct pollfd){ending[0], POLLIN, 0}, 1, 1000000) == 1); break;
    case WRITE: REQUIRE(write(full[1], bytes, sizeof bytes) == sizeof bytes); break;
    case WHOLE_MESSAGE: REQUIRE(recv(sockets[0], name, 2, MSG_WAITALL) == 2); break;
    case RING: wait_in_ring(); break;
    case SPIN:
        while (!is_ending) continue;
    }
    pthread_barrier_wait(&ended);
    return NULL;
}

int main(void) {
    sigset_t signals;
    sigemptyset(&signals), sigaddset(&signals, SIGUSR1), sigprocmask(SIG_BLOCK, &signals, NULL);
    REQUIRE(!pipe(ending) && !pipe(full) && !socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
    REQUIRE(write(sockets[1], "a", 1) == 1);
    list(UNREACHABLE, 32 * MIB, 100, 0);
    pthread_barrier_init(&ended, NULL, WAITS + 1);
    for (long kind = 0; kind < WAITS; kind++) start(wait_in, kind);
    wipe_stack(), ready();

    char input[4096];
    REQUIRE(read(0, input, 1) == 1);
    is_ending = 1, kill(getpid(), SIGUSR1);
    REQUIRE(write(ending[1], "", 1) == 1 && write(sockets[1], "b", 1) == 1);
    for (long left = sizeof bytes; left > 0;) left -= read(full[0], input, sizeof input);
    pthread_barrier_wait(&ended);
}
