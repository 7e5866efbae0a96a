/* Misuse of freed blocks under CGC_FREE=quarantine. */
#include "probe.h"
#include <malloc.h>

static char *volatile dangling[VICTIMS], *volatile live[VICTIMS];

static size_t size_of(int i) { return (size_t)24 << i % 16; }

/* Blocks that are allocated meanwhile must not be those that the dangling pointers lead to. */
static void use_after(void (*give_up)(void *)) {
    EACH(i) dangling[i] = filled(size_of(i), 'd'), give_up(dangling[i]);
    EACH(i) REQUIRE(all_bytes(dangling[i], size_of(i), 0));
    for (int round = 0; round < 100; round++) {
        EACH(i) free(live[i]), live[i] = filled(size_of(i), 'l');
        EACH(i) memset(dangling[i], 'd', size_of(i));
        EACH(i) REQUIRE(all_bytes(live[i], size_of(i), 'l'));
    }
}

static void move_away(void *block) { escape(realloc(block, 2 * MIB)), escape(malloc(MIB)); }
static void move_small_away(void *block) { malloc_usable_size(block) < 30000 ? move_away(block) : free(block); }

SCENARIO(after_free) { use_after(free); }
SCENARIO(after_realloc) { use_after(move_small_away); }

/* What a freed block pointed to is garbage, although the block is not. */
SCENARIO(holds_nothing) {
    char **table = malloc(VICTIMS * sizeof *table);
    fill_with_ballast(table), dangling[0] = (char *)table;
    REQUIRE(ballast_is_kept());
    free(table);
    REQUIRE(ballast_is_gone());
}

SCENARIO(double_free) {
    dangling[0] = victim(0), free(dangling[0]), fill(live), free(dangling[0]);
    leak_all(), verify(live);
    REQUIRE(stats().invalid_frees == 1);
}
