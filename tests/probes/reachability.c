/* Seeded random object graphs against an exact model. After each collection every reachable node
 * is intact, and live_bytes is exactly what the reachable nodes weigh. */
#include "probe.h"
#include <malloc.h>

enum { NODES = 3000, EDGES = 3, ROOTS = 24, NONE = -1, ROUNDS = 25 };
static const size_t sizes[] = {48, 48, 64, 100, 250, 1000, 3000, 20000, 70000};

/* The model knows nodes by number, and their addresses only in hidden form. */
static struct model {
    uintptr_t address;
    int kind, edges[EDGES];
    bool exists, reached;
} nodes[NODES];
static int root_numbers[ROOTS];
static char *volatile roots[ROOTS];
static size_t weights[COUNT(sizes)];
static uint64_t random_state;

static size_t below(size_t bound) { return next_random(&random_state) % bound; }
static int filler(int number) { return 'A' + number % 50; }

/* Stays clear of a block's last bytes, where a pointer may also keep the next block. */
static char *pointer_into(int number) {
    return number == NONE ? NULL : (char *)reveal(nodes[number].address) + below(sizes[nodes[number].kind] - 16);
}

static int any_node(void) {
    int number = below(NODES);
    return nodes[number].exists ? number : NONE;
}

static void link_nodes(int from, int edge, int to) {
    nodes[from].edges[edge] = to;
    ((char **)reveal(nodes[from].address))[edge] = pointer_into(to);
}

static void create(int number) {
    int kind = below(below(16) ? COUNT(sizes) - 2 : COUNT(sizes));
    void *block = malloc(sizes[kind]);
    memset(opaque(block), filler(number), malloc_usable_size(block));
    nodes[number] = (struct model){.address = hide(block), .kind = kind, .exists = true};
    for (int edge = 0; edge < EDGES; edge++) link_nodes(number, edge, NONE);
}

/* `density` is the percentage of edges in use; below about 50 little is reachable. */
NOINLINE static void mutate(size_t density) {
    for (int number = 0; number < NODES; number++)
        if (!nodes[number].exists && below(4)) create(number);
    for (int number = 0; number < NODES; number++)
        for (int edge = 0; edge < EDGES && nodes[number].exists; edge++)
            if (below(2)) link_nodes(number, edge, below(100) < density ? any_node() : NONE);
    for (int root = 0; root < ROOTS; root++)
        if (below(2)) roots[root] = pointer_into(root_numbers[root] = any_node());
}

static void reach(int number) {
    if (number == NONE || nodes[number].reached) return;
    nodes[number].reached = true;
    for (int edge = 0; edge < EDGES; edge++) reach(nodes[number].edges[edge]);
}

/* Drops the unreachable nodes from the model and weighs the rest. */
NOINLINE static size_t predict(void) {
    size_t weight = 0;
    for (int root = 0; root < ROOTS; root++) reach(root_numbers[root]);
    for (struct model *node = nodes; node < nodes + NODES; node++) {
        node->exists = node->reached, node->reached = false;
        if (node->exists) weight += weights[node->kind];
    }
    return weight;
}

NOINLINE static void check_survivors(void) {
    for (int number = 0; number < NODES; number++) {
        if (!nodes[number].exists) continue;
        char **block = reveal(nodes[number].address);
        REQUIRE(all_bytes(block + EDGES, sizes[nodes[number].kind] - EDGES * sizeof *block, filler(number)));
        for (int edge = 0; edge < EDGES; edge++) {
            int to = nodes[number].edges[edge];
            REQUIRE(to == NONE ? !block[edge]
                               : (size_t)(block[edge] - (char *)reveal(nodes[to].address)) < sizes[nodes[to].kind]);
        }
    }
}

NOINLINE static void keep_one(size_t size) {
    roots[0] = malloc(size);
    memset(roots[0], 0, malloc_usable_size(roots[0]));
}

/* Takes the seed as its second argument. */
SCENARIO(random_graphs) {
    random_state = atoi(arguments[2]);
    size_t baseline = live_bytes(), largest = 0;
    for (size_t kind = 0; kind < COUNT(sizes); kind++) {
        keep_one(sizes[kind]);
        weights[kind] = live_bytes() - baseline;
        REQUIRE(weights[kind] > sizes[kind] && weights[kind] <= 2 * sizes[kind]);
    }
    for (int root = 0; root < ROOTS; root++) roots[root] = NULL, root_numbers[root] = NONE;
    for (int round = 0; round < ROUNDS; round++) {
        cgc_pause(), mutate(40 + below(60)), cgc_resume();
        size_t expected = predict(), live = live_bytes() - baseline;
        if (live != expected)
            fprintf(stderr, "round %d: %zu bytes live, %zu reachable\n", round, live, expected), _exit(1);
        check_survivors();
        if (live > largest) largest = live;
    }
    REQUIRE(largest > MIB / 4);
}
