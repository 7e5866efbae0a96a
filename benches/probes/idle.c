/* `idle KIND COUNT` holds COUNT idle descriptors, threads or mappings, and collects a few times.
 * It prints nothing: the figures are in the log of CGC_STATS. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <netinet/in.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "probe.h"

enum { COLLECTIONS = 9, PAGE = 4096 };

static int opened(int descriptor) { return require(descriptor >= 0, "cannot open a descriptor"), descriptor; }

/* Each of these makes two. */
static void tcp(void) {
    static int listener;
    static struct sockaddr_in address = {.sin_family = AF_INET};
    if (!listener) {
        socklen_t size = sizeof address;
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        listener = opened(socket(AF_INET, SOCK_STREAM, 0));
        require(!bind(listener, &address, size) && !listen(listener, 1) && !getsockname(listener, &address, &size),
                "cannot listen");
    }
    require(!connect(opened(socket(AF_INET, SOCK_STREAM, 0)), &address, sizeof address), "cannot connect");
    opened(accept(listener, NULL, NULL));
}

static void unix_sockets(void) { opened(socketpair(AF_UNIX, SOCK_STREAM, 0, (int[2]){0})); }

static void sockets_in_epoll(void) {
    static int set;
    int ends[2];
    if (!set) set = opened(epoll_create1(0));
    opened(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    for (int i = 0; i < 2; i++)
        require(!epoll_ctl(set, EPOLL_CTL_ADD, ends[i], &(struct epoll_event){EPOLLIN, {malloc(64)}}), "cannot watch");
}

static void pipes(void) { opened(pipe((int[2]){0})); }

static void eventfds(void) { opened(eventfd(0, 0)), opened(eventfd(0, 0)); }

static void timerfds(void) { opened(timerfd_create(CLOCK_MONOTONIC, 0)), opened(timerfd_create(CLOCK_MONOTONIC, 0)); }

static void files(void) { opened(open("/proc/self/exe", O_RDONLY)), opened(open("/proc/self/exe", O_RDONLY)); }

static void *wait_for_work(void *unused) {
    static pthread_cond_t work = PTHREAD_COND_INITIALIZER;
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    free(escape(malloc(64)));
    for (pthread_mutex_lock(&lock);;) pthread_cond_wait(&work, &lock);
    return unused;
}

static void *wait_for_time(void *unused) {
    free(escape(malloc(64)));
    for (;;) sleep(1000);
    return unused;
}

static void threads(void) { start_thread(wait_for_work, 0), start_thread(wait_for_time, 0); }

/* An unreadable page keeps the written one from merging with the next. */
static void mappings(void) {
    char *area = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(area != MAP_FAILED && !mprotect(area + PAGE, PAGE, PROT_NONE), "cannot map");
    *(void **)area = malloc(64);
}

static void nothing(void) {}

#define KIND(name) {#name, name}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*make_two)(void);
    } kinds[] = {
        KIND(nothing),  KIND(tcp),      KIND(unix_sockets), KIND(sockets_in_epoll), KIND(pipes),
        KIND(eventfds), KIND(timerfds), KIND(files),        KIND(threads),          KIND(mappings),
    };
    size_t kind = 0;
    while (argc == 3 && kind < COUNT(kinds) && strcmp(argv[1], kinds[kind].name)) kind++;
    require(argc == 3 && kind < COUNT(kinds), "usage: idle KIND COUNT");
    allow_descriptors(atol(argv[2]));
    for (long left = atol(argv[2]); left > 0; left -= 2) kinds[kind].make_two();
    for (int i = 0; i < COLLECTIONS; i++) usleep(50000), collect();
}
