/* `pause MIB` keeps about MIB MiB of randomly linked nodes live, leaks three times as much, and
 * prints the longest stall that the program saw while it leaked. */
#include "probe.h"

struct node {
    struct node *older, *any;
    char payload[40];
};

int main(int argc, char **argv) {
    require(argc == 2 && atol(argv[1]) > 0, "usage: pause MIB");
    size_t count = (size_t)atol(argv[1]) << 14;
    struct node **nodes = escape(malloc(count * sizeof *nodes));
    uint64_t seed = 1;
    for (size_t i = 0; i < count; i++) {
        uint64_t random = next_random(&seed);
        nodes[i] = malloc(sizeof **nodes);
        *nodes[i] = (struct node){i ? nodes[i - 1] : NULL, i ? nodes[random % i] : NULL, ""};
    }
    struct node *newest = nodes[count - 1];
    free(nodes);

    double longest = 0, last = now_seconds();
    for (size_t i = 0; i < 3 * count; i++) {
        escape(calloc(1, sizeof(struct node)));
        if (i % 64) continue;
        double now = now_seconds();
        if (now - last > longest) longest = now - last;
        last = now;
    }
    for (; newest; newest = newest->older) count--;
    require(count == 0, "live data was lost");
    figure("stall_ms", longest * 1e3);
}
