/* For the probes of CGC_SPILL: a list that goes cold, and ways to tell what is spilled. */
#ifndef SPILL_H
#define SPILL_H
#include "probe.h"

enum { NODE = 240, LARGE = 300000 };

struct node {
    struct node *next;
    uint64_t id;
    char text[NODE - 16];
};

static struct node *volatile list;
static uint64_t nodes;

NOINLINE static void grow(size_t bytes) {
    for (size_t grown = 0; grown < bytes; grown += NODE) {
        struct node *node = filled(NODE, nodes % 251);
        node->next = list, node->id = nodes++;
        list = node;
    }
}

NOINLINE static void check_list(void) {
    uint64_t id = nodes;
    for (struct node *node = list; node; node = node->next)
        REQUIRE(node->id == --id && all_bytes(node->text, sizeof node->text, id % 251));
    REQUIRE(id == 0);
}

NOINLINE static void free_list(void) {
    for (struct node *node = list, *next; node; node = next) next = node->next, free(node);
    list = NULL, nodes = 0;
}

static inline size_t anonymous_bytes(void) { return process_status("RssAnon:") << 10; }

/* Calls `visit` for each mapping of a file in TMPDIR, which is where the tests spill to. */
NOINLINE static void each_spilled(void (*visit)(uintptr_t start, uintptr_t end, const char *name)) {
    FILE *maps = fopen("/proc/self/maps", "r");
    REQUIRE(maps);
    for (char line[4400]; fgets(line, sizeof line, maps);) {
        uintptr_t start, end;
        REQUIRE(sscanf(line, "%lx-%lx", &start, &end) == 2);
        char *name = strstr(line, getenv("TMPDIR"));
        if (name) visit(start, end, name);
    }
    fclose(maps);
}

static uintptr_t sought;
static size_t found;
static void find(uintptr_t start, uintptr_t end, const char *name) {
    REQUIRE(strstr(name, "(deleted)"));
    found += !sought || (start <= ~sought && ~sought < end);
}
NOINLINE static bool is_spilled(void *address) { return sought = hide(address), found = 0, each_spilled(find), found; }
NOINLINE static size_t spilled_mappings(void) { return sought = found = 0, each_spilled(find), found; }

/* The tests that spill eagerly need no growth for it. */
NOINLINE static void spill(void) { REQUIRE(cgc_collect() == 0); }

/* How much growth that takes depends on when the collections come. */
NOINLINE static void grow_until_spilled(void *address) {
    for (int step = 0; !is_spilled(address); step++) {
        REQUIRE(step < 16);
        grow(8 * MIB), spill();
    }
}

NOINLINE static char *spilled_block(size_t size, int byte) {
    char *block = filled(size, byte);
    spill();
    REQUIRE(is_spilled(block + size / 2));
    return block;
}

static inline char *page_in(char *block, size_t offset) { return (char *)((uintptr_t)(block + offset) & -PAGE); }

static inline void add_mappings(int count) {
    char *pages = map_anonymous((size_t)count * PAGE, MAP_PRIVATE);
    for (int i = 0; i < count; i += 2) REQUIRE(mprotect(pages + i * PAGE, PAGE, PROT_NONE) == 0);
}

#endif
