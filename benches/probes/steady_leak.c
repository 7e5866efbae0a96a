/* A service that leaks at a steady rate beside its live data, as real ones do.
 *
 * usage: steady_leak PLACE LIVE_MIB HOT_MIB IDLE_SOCKETS LEAK_KIB_PER_SECOND SECONDS [fixed]
 *
 * The live data is a random graph. PLACE is where it lies: `heap`, a private `pool` such as a JVM's, or a
 * `shared` segment such as PostgreSQL's. Requests move the only pointers to blocks about within the hot
 * part, which is what a concurrent marker can miss. With `fixed` the leak is freed.
 * It prints an empty line when it starts to serve, and fails if a block was damaged. */
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include "probe.h"

enum { SESSIONS = 1 << 16, SESSION_WORDS = 12, REPLY_BYTES = 400, NODE_BYTES = 64, BURST = 16 };

struct node {
    struct node *older, *any;
    uint64_t *session;
    char payload[32];
};

static uint64_t *open_session(uint64_t key) {
    uint64_t *session = malloc(SESSION_WORDS * sizeof *session);
    for (int i = 0; i < SESSION_WORDS; i++) session[i] = key + i;
    return session;
}

static void close_session(uint64_t *session) {
    for (int i = 1; session && i < SESSION_WORDS; i++) require(session[i] == session[0] + i, "a session was damaged");
    free(session);
}

static void serve(struct node **hot, size_t count, double leak_rate, double seconds, int is_fixed) {
    uint64_t seed = count | 1, served = 0;
    double start = now_seconds(), last = start, leaked = 0, longest = 0;
    while (last - start < seconds) {
        for (int i = 0; i < BURST; i++, served++) {
            struct node *a = hot[next_random(&seed) % count], *b = hot[next_random(&seed) % count];
            uint64_t *moved = a->session;
            a->session = b->session, b->session = moved;
            if (moved && i == 0) close_session(moved), b->session = open_session(seed);
            char *reply = escape(memset(malloc(REPLY_BYTES), 'r', REPLY_BYTES));
            int is_lost = leaked < leak_rate * (last - start);
            if (is_lost) leaked += REPLY_BYTES;
            if (!is_lost || is_fixed) free(reply);
        }
        double now = now_seconds();
        if (now - last > longest) longest = now - last;
        last = now;
    }
    for (size_t i = 0; i < count; i++) close_session(hot[i]->session);
    figure("stall_ms", longest * 1e3);
    figure("requests_per_second", served / (last - start));
}

static void open_idle_sockets(long count) {
    allow_descriptors(count);
    for (int set = epoll_create1(0), pair[2]; count >= 2; count -= 2) {
        struct epoll_event event = {EPOLLIN, {open_session(count)}};
        require(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair) && !epoll_ctl(set, EPOLL_CTL_ADD, *pair, &event),
                "cannot open a socket");
    }
}

int main(int argc, char **argv) {
    require(argc >= 7, "usage: steady_leak PLACE LIVE_MIB HOT_MIB IDLE_SOCKETS LEAK_KIB_PER_SECOND SECONDS [fixed]");
    size_t count = atol(argv[2]) * MIB / NODE_BYTES, hot_count = atol(argv[3]) * MIB / NODE_BYTES;
    require(SESSIONS <= hot_count && hot_count <= count, "the hot part must be from 4 MiB to all that is live");
    open_idle_sockets(atol(argv[4]));
    int flags = MAP_ANONYMOUS | (strcmp(argv[1], "pool") ? MAP_SHARED : MAP_PRIVATE);
    char *area = strcmp(argv[1], "heap") ? mmap(NULL, count * NODE_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0) : NULL;
    require(area != MAP_FAILED, "cannot map");

    struct node **nodes = malloc(count * sizeof *nodes);
    uint64_t seed = 1;
    for (size_t i = 0; i < count; i++) {
        nodes[i] = area ? (struct node *)(area + NODE_BYTES * i) : malloc(sizeof **nodes);
        *nodes[i] = (struct node){i ? nodes[i - 1] : NULL, i ? nodes[next_random(&seed) % i] : NULL, NULL, ""};
    }
    for (size_t i = 0; i < SESSIONS; i++) nodes[i * (hot_count / SESSIONS)]->session = open_session(i);
    struct node *newest = nodes[count - 1];
    nodes = realloc(nodes, hot_count * sizeof *nodes);

    puts(""), fflush(stdout);
    serve(nodes, hot_count, atof(argv[5]) * KIB, atof(argv[6]), argc > 7);
    for (; newest; newest = newest->older) count--;
    require(count == 0, "live data was lost");
}
