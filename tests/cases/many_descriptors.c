/* Pointers that only the kernel holds, behind a few of many descriptors that are otherwise idle. */
#include "scenario.h"
#include <netinet/in.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/timerfd.h>

enum { CROWD = 600 };

static void open_crowd(void) {
    for (int ends[2], last = 0; last < CROWD;) {
        REQUIRE(pipe(ends) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
        REQUIRE(eventfd(0, 0) >= 0 && timerfd_create(CLOCK_MONOTONIC, 0) >= 0);
        REQUIRE((last = open(arguments[0], O_RDONLY)) >= 0);
    }
}

/* Each of these makes a reading and a writing end. */
static void by_pipe(int *ends) { REQUIRE(pipe(ends) == 0); }
static void by_socket(int *ends) { REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0); }
static void by_counter(int *ends) { ends[0] = ends[1] = eventfd(0, 0); }

/* It does not poll as readable while it holds so little. */
static void by_tcp_below_low_mark(int *ends) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    NEEDS(bind(listener, &address, sizeof address) == 0 && listen(listener, 1) == 0, "local sockets");
    REQUIRE(getsockname(listener, &address, &(socklen_t){sizeof address}) == 0);
    REQUIRE(connect(ends[1] = socket(AF_INET, SOCK_STREAM, 0), &address, sizeof address) == 0);
    REQUIRE((ends[0] = accept(listener, NULL, NULL)) >= 0 && close(listener) == 0);
    REQUIRE(setsockopt(ends[0], SOL_SOCKET, SO_RCVLOWAT, &(int){100}, sizeof(int)) == 0);
}

NOINLINE static void submit(int end, int id) { REQUIRE(write(end, &(char *){victim(id)}, sizeof(char *)) > 0); }

static void send_through(void (*open_ends)(int *), void (*meanwhile)(void)) {
    int ends[VICTIMS][2];
    open_crowd();
    EACH(i) open_ends(ends[i]), submit(ends[i][1], i);
    meanwhile();
    EACH(i) {
        char *block;
        REQUIRE(fcntl(ends[i][0], F_SETFL, O_NONBLOCK) == 0);
        REQUIRE(read(ends[i][0], &block, sizeof block) == sizeof block && intact(block, i));
    }
}

SCENARIO(pipes) { send_through(by_pipe, leak_all); }
SCENARIO(sockets) { send_through(by_socket, leak_all); }
SCENARIO(counters) { send_through(by_counter, leak_all); }
SCENARIO(tcp_below_low_mark) { send_through(by_tcp_below_low_mark, leak_all); }

/* At odd numbers, where a sample of the table does not find them. */
static void by_pipe_beyond_a_gap(int *ends) {
    static int high = 799;
    by_pipe(ends);
    int low = ends[0];
    REQUIRE((ends[0] = dup2(low, high += 2)) >= 0 && close(low) == 0);
}
SCENARIO(beyond_a_gap) { send_through(by_pipe_beyond_a_gap, leak_all); }

/* `poll` then refuses a long list. */
static void leak_under_low_limit(void) {
    for (int descriptor = 10; descriptor < 30; descriptor++) close(descriptor);
    limit(RLIMIT_NOFILE, 30), leak_all();
}
SCENARIO(beyond_the_limit) { send_through(by_socket, leak_under_low_limit); }

/* By a call that no wrapper sees. The member never becomes ready until `take` makes it so. */
NOINLINE static void watch(int set, int member, int id) {
    struct epoll_event event = {EPOLLIN, {victim(id)}};
    long result = SYS_epoll_ctl;
    register void *fourth __asm__("r10") = &event;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(set), "S"(EPOLL_CTL_ADD), "d"(member), "r"(fourth)
                     : "rcx", "r11", "memory");
    REQUIRE(result == 0);
}

static void take(int set, int member, int id) {
    struct epoll_event event;
    REQUIRE(eventfd_write(member, 1) == 0 && epoll_wait(set, &event, 1, 0) == 1 && intact(event.data.ptr, id));
    REQUIRE(close(member) == 0);
}

SCENARIO(number_reused_for_an_epoll_set) {
    int numbers[VICTIMS], members[VICTIMS];
    open_crowd();
    EACH(i) numbers[i] = i % 2 ? eventfd(0, 0) : socket(AF_UNIX, SOCK_STREAM, 0), members[i] = eventfd(0, 0);
    leak(LEAK_MIB / 2);
    EACH(i) {
        REQUIRE(close(numbers[i]) == 0 && epoll_create1(0) == numbers[i]);
        watch(numbers[i], members[i], i);
    }
    leak(LEAK_MIB / 2);
    EACH(i) take(numbers[i], members[i], i);
}

/* The marker's thread reads such a set. */
SCENARIO(large_epoll_set) {
    if (!restarted()) setenv("CGC_MARKING", "concurrent", 0), restart();
    int set = epoll_create1(0), members[VICTIMS];
    for (int idle = 0; idle < CROWD;)
        REQUIRE(epoll_ctl(set, EPOLL_CTL_ADD, idle = eventfd(0, 0), &(struct epoll_event){EPOLLIN, {0}}) == 0);
    EACH(i) watch(set, members[i] = eventfd(0, 0), i), leak(LEAK_MIB / VICTIMS);
    EACH(i) take(set, members[i], i);
}
