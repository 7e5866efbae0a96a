/* Programs that hide a few pointers beside a large leak, and leaks that try to pass for rare. */
#include "probe.h"
#include <malloc.h>

static volatile uintptr_t hidden[VICTIMS];

NOINLINE static void hide_victims(void) {
    EACH(i) hidden[i] = hide(victim(i));
}
NOINLINE static int survivors(void) {
    int count = 0;
    EACH(i) count += intact(reveal(hidden[i]), i);
    return count;
}

SCENARIO(hidden_from_the_start) {
    hide_victims(), leak_all();
    REQUIRE(survivors() == VICTIMS);
}

SCENARIO(hidden_amid_a_leak) {
    leak(64), hide_victims(), leak_all();
    REQUIRE(survivors() == VICTIMS);
}

static void *hide_and_end(void *unused) { return hide_victims(), unused; }
SCENARIO(hidden_by_another_thread) {
    leak(64), join(spawn(hide_and_end, NULL)), leak_all();
    REQUIRE(survivors() == VICTIMS);
}

/* As fontconfig keeps the parts of a pattern. */
SCENARIO(self_relative) {
    static intptr_t *volatile owners[VICTIMS];
    EACH(i) owners[i] = malloc(sizeof(intptr_t)), *owners[i] = (intptr_t)victim(i) - (intptr_t)owners[i];
    leak_all();
    EACH(i) REQUIRE(intact((char *)((intptr_t)owners[i] + *owners[i]), i));
}

/* gcc -O2 keeps only `values - first`, which lies outside the block. */
NOINLINE static void report(long year, long value) {
    REQUIRE(value == year);
    if (year % 16 == 0) leak(4);
}
NOINLINE static void print_years(long first, long last) {
    long *values = opaque(malloc((last - first + 1) * sizeof *values));
    for (long year = first; year <= last; year++) values[year - first] = year;
    for (long year = first; year <= last; year++) report(year, values[year - first]);
}
SCENARIO(optimized_base) {
    for (int round = 0; round < 32; round++) print_years(opaque_word(1990), opaque_word(2024));
}

SCENARIO(large_block) {
    hidden[0] = hide(filled(3 * MIB, 'h'));
    for (int i = 0; i < 256; i++) escape(filled(MIB, 0xEE));
    REQUIRE(all_bytes(reveal(hidden[0]), 3 * MIB, 'h'));
}

NOINLINE static char *xmalloc(int byte) {
    char *block = filled(VICTIM_SIZE, byte);
    return block[VICTIM_SIZE - 1] = 0, block;
}
NOINLINE static void answer(void) {
    char line[200];
    escape(line), escape(xmalloc(0xEE));
}
SCENARIO(behind_the_wrapper_of_the_leak) {
    for (int i = 0; i < 2000000; i++) answer();
    EACH(i) hidden[i] = hide(xmalloc('a' + i % 26));
    for (int i = 0; i < 2000000; i++) answer();
    REQUIRE(survivors() == VICTIMS);
}

/* One call leaks in many sizes. A size that keeps coming leaks too, and one that came once is spared. */
SCENARIO(from_a_call_that_leaks_other_sizes) {
    for (long turn = -VICTIMS; turn < 3000000; turn++) {
        size_t size = turn < 0 ? 2000 : turn % 1000 == 0 ? 1000 : 24 + 16 * (turn % 6);
        char *block = filled(opaque_word(size), 'h');
        if (opaque_word(turn < 0)) hidden[turn + VICTIMS] = hide(block);
    }
    EACH(i) REQUIRE(all_bytes(reveal(hidden[i]), 2000, 'h'));
}

/* The hidden block alone points to blocks of the origin that leaks, and to new ones as time goes. */
SCENARIO(holding_blocks_of_the_leak) {
    hidden[0] = hide(calloc(VICTIMS, sizeof(char *)));
    for (int i = 0; i < 4000000; i++) {
        int turn = i % 50000 == 0 ? i / 50000 % VICTIMS : -1;
        char *block = xmalloc(turn < 0 ? 0xEE : 'a' + turn % 26);
        if (turn >= 0) ((char *volatile *)reveal(hidden[0]))[turn] = block, scrub_stack();
    }
    verify(reveal(hidden[0]));
}

#define EIGHT(code) code code code code code code code code
SCENARIO(beside_a_leak_over_many_sites) {
    hide_victims();
    for (int round = 0; round < 2500; round++) {
        EIGHT(EIGHT(EIGHT(escape(memset(opaque(malloc(200)), 0xEE, 200));)))
    }
    REQUIRE(survivors() == VICTIMS);
}

static void **volatile tail;
NOINLINE static void extend_chain(void) {
    void **link = calloc(1, 100);
    *tail = link, tail = link;
}
SCENARIO(beside_a_chain_from_a_rare_link) {
    hide_victims(), tail = calloc(1, 100);
    for (int round = 0; round < 2500; round++) {
        scrub_stack();
        for (int i = 0; i < 1000; i++) extend_chain();
    }
    REQUIRE(survivors() == VICTIMS);
}

/* Once one has been freed, the origin is safe with more than the allowance and from cgc_collect. */
NOINLINE static void hide_ballast(void) {
    EACH(i) hidden[i] = hide(filled(BALLAST_SIZE / 8, 'b'));
}
static void prove_hidden(bool by_realloc) {
    static uintptr_t rounds[8][VICTIMS];
    for (volatile int round = 0; round < 8; round++) {
        hide_ballast(), leak(32);
        if (round == 0)
            EACH(i) by_realloc ? free(realloc(reveal(hidden[i]), BALLAST_SIZE)) : free(reveal(hidden[i]));
        else
            EACH(i) rounds[round][i] = hidden[i];
    }
    REQUIRE(cgc_collect() == 0 && stats().spared_bytes > 12 * MIB);
    for (int i = 0; i < 4000; i++) escape(filled(BALLAST_SIZE / 8, 0xEE));
    for (int round = 1; round < 8; round++)
        EACH(i) REQUIRE(all_bytes(reveal(rounds[round][i]), BALLAST_SIZE / 8, 'b'));
}
SCENARIO(freed_while_spared) { prove_hidden(false); }
SCENARIO(reallocated_while_spared) { prove_hidden(true); }

/* Early collections see it grow many times over, but it has stopped before it could fill the allowance. */
static void hide_in_one_go(size_t bytes) {
    static volatile uintptr_t first;
    size_t count = bytes / 48;
    leak(32);
    for (size_t i = 0; i < count; i++) {
        uintptr_t *link = opaque(malloc(40));
        link[0] = first, link[1] = i, first = hide(link);
    }
    leak_all();
    for (uintptr_t next = first; count--; next = *(uintptr_t *)reveal(next))
        REQUIRE(((uintptr_t *)reveal(next))[1] == count);
}
SCENARIO(many_hidden_in_one_go) { hide_in_one_go(5 * MIB); }

SCENARIO(more_hidden_beside_more_live_data) {
    char *live = filled(448 * MIB, 'l');
    hide_in_one_go(42 * MIB), escape(live);
}

SCENARIO(requested_collection) {
    hide_ballast(), leak(32);
    REQUIRE(stats().spared_bytes > MIB && cgc_collect() == 0 && stats().spared_bytes == 0);
}

/* Prints how many of 24 MiB of hidden blocks survive. */
SCENARIO(more_than_the_default) {
    static volatile uintptr_t many[24 * 1024];
    int count = 0;
    for (size_t i = 0; i < COUNT(many); i++) many[i] = hide(memset(opaque(malloc(1000)), 'h', 1000));
    for (size_t i = 0; i < 128 * 1024; i++) escape(filled(1000, 0xEE));
    for (size_t i = 0; i < COUNT(many); i++) count += all_bytes(reveal(many[i]), 1000, 'h');
    puts(count == COUNT(many) ? "kept" : "lost");
}

/* Run with CGC_MAX_HEAP=32M. */
SCENARIO(near_a_limit) {
    static char *volatile kept[28];
    hidden[0] = hide(filled(6 * MIB, 'h')), leak(32);
    REQUIRE(stats().spared_bytes >= 6 * MIB);
    REQUIRE(!malloc(1024 * MIB) && all_bytes(reveal(hidden[0]), 6 * MIB, 'h'));
    for (size_t i = 0; i < COUNT(kept); i++) kept[i] = filled(MIB, 'k');
    for (size_t i = 0; i < COUNT(kept); i++) REQUIRE(all_bytes(kept[i], MIB, 'k'));
}

SCENARIO(all_freed) {
    for (size_t size = 100; size < 5000; size += 100)
        for (int i = 0; i < 1000; i++) free(filled(size, 0));
    REQUIRE(stats().reclaimed_bytes > 64 * MIB && stats().spared_bytes < MIB / 8);
}

/* Markers that meet in a shared object both count it, which must not hide the one lost block. */
SCENARIO(alone_beside_a_large_heap) {
    enum { NODES = 1 << 18, TABLES = 4096 };
    struct node {
        struct node *any;
        void *table;
    } **nodes = calloc(NODES, sizeof *nodes);
    uint64_t random = 1;
    volatile uintptr_t hidden = hide(filled(VICTIM_SIZE, 7));
    scrub_stack();
    for (int i = 0; i < NODES; i++) {
        struct node *node = nodes[i] = calloc(1, 200);
        node->table = i < TABLES ? calloc(1, 2000) : nodes[next_random(&random) % TABLES]->table;
        node->any = nodes[next_random(&random) % (i + 1)];
    }
    REQUIRE(malloc_usable_size(reveal(hidden)) >= VICTIM_SIZE && all_bytes(reveal(hidden), VICTIM_SIZE, 7));
    leak_all(), escape(nodes);
}
