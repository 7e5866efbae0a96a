/* `scanned SHAPE MIB` fills glibc's heap with small blocks, of which half are lost. It prints the
 * bytes of that half, and waits to be scanned until its input ends. */
#include <sys/prctl.h>
#include <unistd.h>

#include "bench.h"

struct node {
    struct node *links[2];
};

struct node *root;
static uint64_t seed = 1;

static struct node **allocate(size_t count, size_t size) {
    struct node **nodes = malloc(count * sizeof *nodes);
    require(nodes != NULL, "out of memory");
    for (size_t i = 0; i < count; i++) require((nodes[i] = calloc(1, size)) != NULL, "out of memory");
    return nodes;
}

static void shuffle(struct node **nodes, size_t count) {
    for (size_t i = count - 1; i > 0; i--) {
        size_t other = next_random(&seed) % (i + 1);
        struct node *moved = nodes[i];
        nodes[i] = nodes[other], nodes[other] = moved;
    }
}

/* Every other node is lost. The rest form a list, in a graph with a random second link. */
static __attribute__((noinline)) void build(const char *shape, size_t bytes) {
    int is_graph = !strcmp(shape, "graph");
    size_t size = is_graph ? 56 : 24, count = bytes / (size + 8) / 2 * 2;
    struct node **nodes = allocate(count, size);
    if (is_graph || !strcmp(shape, "shuffled")) shuffle(nodes, count);
    for (size_t i = 0; i < count; i += 2) {
        nodes[i]->links[0] = root, root = nodes[i];
        if (!is_graph) continue;
        nodes[i]->links[1] = nodes[next_random(&seed) % count / 2 * 2];
        nodes[i + 1]->links[0] = nodes[next_random(&seed) % count];
        nodes[i + 1]->links[1] = nodes[next_random(&seed) % count];
    }
    free(nodes);
    printf("%zu\n", count / 2 * (size + 8));
}

int main(int argc, char **argv) {
    require(argc == 3, "usage: scanned list|shuffled|graph MIB");
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    build(argv[1], atol(argv[2]) * MIB);
    fflush(stdout);
    char byte;
    return read(0, &byte, 1) < 0;
}
