/* `stale {queue|list|tree} {calloc|malloc}` leaks 256 MiB of linked nodes and keeps few. The source
 * has no dangling pointer, but a dropped node still points to its neighbours, so one stale word
 * can hold a long chain. With `malloc`, most bytes of a node are never written, and its slot may
 * last have held a freed block of pointers.
 *
 * Prints the most that a collection found live beyond what the program could reach. */
#include "probe.h"

#define LEAKED_NODES (256 * MIB / SLOT_BYTES)
#define SLOT_BYTES 64
#define WINDOW 1000
#define TREE_DEPTH 14
#define TREE_NODES (((size_t)1 << TREE_DEPTH) - 1)
#define NOINLINE __attribute__((noinline))

struct node {
    struct node *next, *previous, *parent;
    char text[32];
};

static struct node *head, *tail;
static int zeroed;

static NOINLINE struct node *new_node(void) {
    if (zeroed) return calloc(1, sizeof(struct node));
    struct node **scratch = malloc(sizeof(struct node));
    for (size_t i = 0; i < sizeof(struct node) / sizeof *scratch; i++) scratch[i] = head;
    free(escape(scratch));
    struct node *node = malloc(sizeof *node);
    node->next = node->previous = node->parent = NULL;
    node->text[0] = 0;
    return node;
}

static NOINLINE void append(int links_back) {
    struct node *node = new_node();
    if (links_back) node->previous = tail;
    *(tail ? &tail->next : &head) = node;
    tail = node;
}

/* Each step returns how many nodes it made. */
static NOINLINE size_t queue_step(void) {
    append(0);
    head = head->next;
    return 1;
}

/* A doubly linked list of recent entries, as in a cache. */
static NOINLINE size_t list_step(void) {
    append(1);
    head = head->next, head->previous = NULL;
    return 1;
}

static struct node *new_tree(struct node *parent, int depth) {
    if (depth == 0) return NULL;
    struct node *node = new_node();
    node->parent = parent;
    node->previous = new_tree(node, depth - 1), node->next = new_tree(node, depth - 1);
    return node;
}

static NOINLINE size_t tree_step(void) {
    head = tail = NULL;
    head = new_tree(NULL, TREE_DEPTH);
    return TREE_NODES;
}

/* As in most daemons, the main loop has a line buffer that covers the frames of earlier calls. */
static NOINLINE uint64_t most_live_bytes(size_t (*step)(void)) {
    /* Other collectors run this probe too, for their peak. */
    __typeof__(cgc_get_stats) *get_stats = dlsym(RTLD_DEFAULT, "cgc_get_stats");
    struct cgc_stats stats = {0};
    uint64_t most = 0;
    char line[1024];
    strcpy(line, "request");
    for (size_t made = 0, looked = 0; made < LEAKED_NODES; made += step()) {
        escape(line);
        if (!get_stats || made < looked + MIB / SLOT_BYTES) continue;
        looked = made;
        get_stats(&stats, sizeof stats);
        if (stats.live_bytes > most) most = stats.live_bytes;
    }
    return most;
}

int main(int argc, char **argv) {
    const char *usage = "usage: stale {queue|list|tree} {calloc|malloc}";
    require(argc == 3, usage);
    size_t (*step)(void) = !strcmp(argv[1], "queue")  ? queue_step
                           : !strcmp(argv[1], "list") ? list_step
                           : !strcmp(argv[1], "tree") ? tree_step
                                                      : NULL;
    zeroed = !strcmp(argv[2], "calloc");
    require(step && (zeroed || !strcmp(argv[2], "malloc")), usage);
    for (int i = 0; step != tree_step && i < WINDOW; i++) append(step == list_step);
    double reachable = (step == tree_step ? TREE_NODES : WINDOW) * SLOT_BYTES;
    double retained = most_live_bytes(step) - reachable;
    figure("retained_kib", retained > 0 ? retained / KIB : 0);
}
