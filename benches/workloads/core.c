/* The six workloads that the speed and memory targets are stated for. */
#include "workloads.h"

/* Trees: build a tree, discarding one of nearly the same size at every level. */
struct node {
    struct node *left, *right;
};

static void drop_tree(struct node *tree) {
    if (!frees || !tree) return;
    drop_tree(tree->left), drop_tree(tree->right), free(tree);
}

static struct node *grow_tree(int depth) {
    if (depth == 0) return NULL;
    drop_tree(grow_tree(depth - 1));
    struct node *tree = malloc(sizeof *tree);
    escape(tree);
    tree->left = grow_tree(depth - 1);
    tree->right = grow_tree(depth - 1);
    return tree;
}

static uint64_t count_nodes(struct node *tree) {
    return tree ? 1 + count_nodes(tree->left) + count_nodes(tree->right) : 0;
}

uint64_t trees(void) { return count_nodes(grow_tree(17)); }

/* Slots: replace random entries of a table with blocks of mixed small sizes. */
uint64_t churn_slots(size_t count, long steps, uint64_t seed) {
    unsigned char **slots = calloc(count, sizeof *slots);
    uint64_t sum = 0;
    for (long step = 0; step < steps; step++) {
        uint64_t random = next_random(&seed);
        size_t size = 8 + (random >> 32) % ((random & 7) ? 96 : 504);
        unsigned char **slot = &slots[(random >> 8) % count];
        if (*slot) sum += **slot, release(*slot);
        *slot = memset(malloc(size), (int)step, size);
    }
    return sum;
}

uint64_t slots(void) { return churn_slots(10000, 12000000, 1); }
uint64_t big_heap(void) { return churn_slots(2000000, 10000000, 1); }

static void *slots_thread(void *seed) { return (void *)churn_slots(10000, 8000000, (uintptr_t)seed); }

uint64_t threads(void) {
    pthread_t other;
    void *theirs;
    pthread_create(&other, NULL, slots_thread, (void *)2);
    uint64_t mine = (uintptr_t)slots_thread((void *)3);
    pthread_join(other, &theirs);
    return mine + (uintptr_t)theirs;
}

/* Handoff: two threads allocate batches, swap them, and free each other's. */
enum { BATCH = 20000, ROUNDS = 600 };
static uint64_t *batches[2][BATCH];
static pthread_barrier_t swap;

static void *handoff_thread(void *arg) {
    uintptr_t self = (uintptr_t)arg, sum = 0;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < BATCH; i++) *(batches[self][i] = malloc(56)) = i;
        pthread_barrier_wait(&swap);
        for (int i = 0; i < BATCH; i++) sum += *batches[!self][i], release(batches[!self][i]);
        pthread_barrier_wait(&swap);
    }
    return (void *)sum;
}

uint64_t handoff(void) {
    pthread_t other;
    pthread_barrier_init(&swap, NULL, 2);
    pthread_create(&other, NULL, handoff_thread, (void *)1);
    uint64_t sum = (uintptr_t)handoff_thread(NULL);
    pthread_join(other, NULL);
    return sum;
}

/* Buffers: grow byte buffers by realloc to between 4 KiB and 2 MiB. */
uint64_t buffers(void) {
    unsigned char *kept[16] = {0};
    uint64_t seed = 5, sum = 0;
    for (int round = 0; round < 5000; round++) {
        size_t goal = (size_t)4096 << next_random(&seed) % 10, used = 0;
        unsigned char *buffer = NULL;
        for (size_t size = 256; size <= goal; used = size, size *= 2) {
            buffer = realloc(buffer, size);
            memset(buffer + used, round, size - used);
        }
        sum += buffer[used / 2];
        release(kept[round % 16]);
        kept[round % 16] = buffer;
        escape(kept);
    }
    return sum;
}
