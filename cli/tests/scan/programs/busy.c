// Keeps changing a known amount of live data, beside a known amount of garbage. With `grow`,
// two threads keep adding to a list each instead.
#include "shared.h"

#define SLOTS 40000

struct queue {
    struct node *first, *last;
};
struct queue *queue;
void **table;
struct node *journal;

static struct node *new_node(size_t size) { return calloc(1, size); }

// The queue's head, the table's strings and the journal's newest entry never stay for long.
static void *change(void *kind) {
    for (unsigned step = 1;; step++) {
        if ((long)kind == 0) {
            struct node *done = queue->first;
            queue->last = queue->last->next = new_node(200);
            queue->first = done->next, free(done);
        } else if ((long)kind == 1) {
            void **slot = &table[step * 2654435761U % SLOTS];
            free(*slot), *slot = new_node(120 + step % 160);
        } else {
            struct node *entry = new_node(16);
            entry->next = journal, journal = entry, usleep(1000);
        }
        if (step % 256 == 0) usleep(200);
    }
    return NULL;
}

static void *grow(void *index) {
    static struct node *lists[2];
    for (long step = 1; step < 1000000; step++) {
        struct node *entry = new_node(1000);
        entry->next = lists[(long)index], *(struct node *volatile *)&lists[(long)index] = entry;
        if (step % 32 == 0) usleep(1000);
        if (step == 8000 && !index) ready();
        // It slows down rather than fill the machine.
        if (step > 40000) usleep(1000);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc == 2 && !strcmp(argv[1], "grow")) {
        lose_blocks(16 * MIB, 400), start(grow, 1);
        return grow(0) != NULL;
    }
    queue = block(REACHABLE, sizeof *queue), table = block(REACHABLE, SLOTS * sizeof *table);
    queue->first = queue->last = list(REACHABLE, 8 * MIB, 200, 0);
    while (queue->last->next) queue->last = queue->last->next;
    for (int slot = 0; slot < SLOTS; slot++) table[slot] = block(REACHABLE, 120 + slot % 160);
    journal = list(REACHABLE, 8 * MIB, 300, 0);
    lose_blocks(16 * MIB, 400);
    for (long kind = 0; kind < 3; kind++) start(change, kind);
    wipe_stack(), ready();
    for (;;) pause();
}
