/* A relay, such as Rust's io::copy, that splices a socket into a pipe. It holds the pipe's lock
 * while it waits for the socket. */
#ifndef RELAY_H
#define RELAY_H
#include "scenario.h"
#include <sys/socket.h>

struct relay {
    pid_t process;
    int feed;
};

NOINLINE static struct relay start_relay(int pipe) {
    int link[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, link) == 0);
    pid_t process = fork();
    if (process == 0) close(link[0]), _exit(splice(link[1], NULL, pipe, NULL, PAGE, 0) != 1);
    char path[32], call[256] = "";
    snprintf(path, sizeof path, "/proc/%d/syscall", process);
    while (atoi(call) != SYS_splice) usleep(1000), read_text(path, call, sizeof call);
    return (struct relay){process, link[0]};
}

NOINLINE static void finish_relay(struct relay relay) {
    REQUIRE(write(relay.feed, "x", 1) == 1);
    reap(relay.process);
}

NOINLINE static void queue_victims(int pipe) {
    EACH(i) REQUIRE(write(pipe, &(char *){victim(i)}, sizeof(char *)) == sizeof(char *));
}

NOINLINE static void verify_queued(int pipe) {
    char *job;
    EACH(i) REQUIRE(read(pipe, &job, sizeof job) == sizeof job && intact(job, i));
}

#endif
