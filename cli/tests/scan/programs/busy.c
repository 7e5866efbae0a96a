// Keeps changing a known amount of live data, beside a known amount of garbage.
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

int main(void) {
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
