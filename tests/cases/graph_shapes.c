/* Object graphs that strain a marker, and garbage that is more than loose blocks. */
#include "scenario.h"

struct node {
    struct node *left, *right;
    long value;
};

static struct node *node(struct node *left, struct node *right, long value) {
    struct node *made = opaque(malloc(sizeof *made));
    *made = (struct node){left, right, value};
    return made;
}

enum { MANY = 400000 };

SCENARIO(wide_array) {
    struct node **all = malloc(MANY * sizeof *all);
    for (long i = 0; i < MANY; i++) all[i] = node(node(NULL, NULL, -i), NULL, i);
    leak_all();
    for (long i = 0; i < MANY; i++) REQUIRE(all[i]->value == i && all[i]->left->value == -i);
}

/* Whichever child is marked first, the other piles up on the mark stack. */
SCENARIO(zigzag_comb) {
    struct node *spine = NULL;
    for (long i = 0; i < MANY; i++) {
        struct node *tooth = node(NULL, NULL, -i);
        spine = i % 2 ? node(spine, tooth, i) : node(tooth, spine, i);
    }
    leak_all();
    for (long i = MANY; i--; spine = i % 2 ? spine->left : spine->right)
        REQUIRE(spine->value == i && (i % 2 ? spine->right : spine->left)->value == -i);
}

static void leak_rings(void) {
    for (int ring = 0; ring < 8000; ring++) {
        struct node *first = node(NULL, NULL, 0), *last = first;
        for (int i = 0; i < 1000; i++) last = last->right = node(last, first, i);
        first->left = last;
    }
}
SCENARIO(cyclic_garbage) { hold_on_stack(leak_rings); }

static void leak_large_blocks(void) {
    for (size_t i = 0; i < 64; i++) filled((i % 8 + 1) * MIB + i, 0xEE);
}
SCENARIO(large_garbage) { hold_on_stack(leak_large_blocks); }

/* Memory reclaimed from one size must serve the next. */
static void leak_rising_sizes(void) {
    for (size_t size = 32; size < MIB; size += size / 3)
        for (size_t total = 0; total < 8 * MIB; total += size) filled(size, 0xEE);
}
SCENARIO(garbage_of_shifting_sizes) { hold_on_stack(leak_rising_sizes); }

/* Each freed block points to the previous leak, and each leak to the freed block. */
static void leak_through_freed_blocks(void) {
    void *previous = NULL;
    for (int i = 0; i < 65536; i++) {
        void **freed = filled(200, 0), **leaked = filled(PAGE, 0xEE);
        freed[3] = previous, *leaked = freed, previous = leaked;
        free(opaque(freed));
    }
}
SCENARIO(garbage_behind_freed_blocks) { hold_on_stack(leak_through_freed_blocks); }

SCENARIO(carried_by_realloc) {
    char *volatile *table = malloc(VICTIMS * sizeof *table);
    fill(table);
    for (size_t size = 1024; size <= 16 * MIB; size *= 2) {
        REQUIRE((table = realloc((void *)table, size)));
        leak(18);
    }
    verify(table);
}

/* Survivors are spread thinly, so the holes between them must be found and used. */
SCENARIO(scattered_survivors) {
    struct node *survivors = NULL;
    for (long i = 0; i < 8000000; i++) {
        struct node *made = node(NULL, NULL, i);
        if (i % 100 == 0) made->left = survivors, survivors = made;
    }
    for (long i = 8000000; (i -= 100) >= 0; survivors = survivors->left) REQUIRE(survivors->value == i);
}

static char *volatile until_exit[VICTIMS];
static void leak_then_verify(void) { leak_all(), verify(until_exit); }
SCENARIO(during_exit) {
    fill(until_exit);
    atexit(leak_then_verify);
}
