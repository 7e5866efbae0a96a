/* What collections keep and reclaim while memory is spilled. */
#include "spill.h"
#include "sandbox.h"

SCENARIO(collections_do_not_read_it) {
    static struct node *index[4096];
    grow(48 * MIB);
    size_t count = 0;
    for (struct node *node = list; node; node = node->next)
        if (node->id % 64 == 0) index[count++] = node;
    spill(), spill();
    REQUIRE(stats().spilled_bytes > 40 * MIB);
    size_t mapped = process_status("RssFile:");
    for (int round = 0; round < 4; round++) leak(8), spill();
    REQUIRE(process_status("RssFile:") < mapped + 1024 && index[count - 1]->id == 0);
}

/* Pointers at every alignment, some across the edges of pages and of the chunks that are spilled. */
static char *slot(char *table, int i) { return (char *)((uintptr_t)table & -MIB) + MIB + i * 65536 - i / 4 % 8; }
NOINLINE static void plant(char *table) {
    EACH(i) {
        char *block = i % 3 ? victim(i) : realloc(victim(i), LARGE);
        memcpy(slot(table, i), &block, sizeof block);
    }
}
NOINLINE static void check_planted(char *table) {
    leak(48);
    for (int i = 0; i < 64; i++) escape(filled(LARGE, 0xEE));
    EACH(i) {
        char *block;
        memcpy(&block, slot(table, i), sizeof block);
        REQUIRE(intact(block, i));
    }
}

SCENARIO(keeps_what_it_points_to) {
    char *table = filled(8 * MIB, 0);
    plant(table);
    spill();
    REQUIRE(is_spilled(slot(table, 0)));
    check_planted(table);
}

SCENARIO(keeps_what_is_written_later) {
    char *table = spilled_block(8 * MIB, 0);
    plant(table);
    check_planted(table);
}

/* The list's first part comes back, and only spilled nodes point to it. */
SCENARIO(keeps_what_has_come_back) {
    grow(MIB);
    uintptr_t middle = hide(list);
    grow(8 * MIB), spill();
    REQUIRE(is_spilled(reveal(middle)));
    REQUIRE(mprotect(page_in(reveal(middle), 0), PAGE, PROT_READ | PROT_WRITE) == 0);
    REQUIRE(!is_spilled(reveal(middle)));
    for (int round = 0; round < 200000; round++) escape(filled(NODE, 0xEE));
    check_list();
}

SCENARIO(reclaims_a_dropped_large_object) {
    static char *volatile blocks[VICTIMS];
    fill_with_ballast(blocks), spill();
    REQUIRE(stats().spilled_bytes > BALLAST / 2);
    EACH(i) blocks[i] = NULL;
    REQUIRE(ballast_is_gone());
    leak(16), spill();
    REQUIRE(stats().spilled_bytes < BALLAST / 4);
}

SCENARIO(reclaims_before_malloc_fails) {
    for (int round = 0; round < 6; round++) {
        grow(24 * MIB), spill(), check_list();
        REQUIRE(stats().spilled_bytes > 0);
        for (struct node *node = list, *next; node; node = next) next = node->next, node->next = NULL;
        list = NULL, nodes = 0;
    }
}

NOINLINE static void rewrite_and_drop(size_t bytes) {
    grow(bytes);
    REQUIRE(stats().spilled_bytes > bytes / 3);
    for (struct node *node = list, *next; node; node = next) next = node->next, node->next = NULL;
    list = NULL, spill();
}

SCENARIO(reclaims_what_came_back) {
    rewrite_and_drop(40 * MIB);
    REQUIRE(stats().spilled_bytes == 0);
    escape(filled(56 * MIB, 'm'));
}

SCENARIO(reclaims_what_came_back_beside_the_rest) {
    char *kept = filled(MIB, 'k');
    rewrite_and_drop(40 * MIB);
    REQUIRE(is_spilled(kept + MIB / 2));
    escape(filled(56 * MIB, 'm'));
    REQUIRE(all_bytes(kept, MIB, 'k'));
}

/* Hangs new buffers on spilled nodes and drops them, each alone so that a stale word holds little. */
NOINLINE static void attach_and_drop(size_t buffers) {
    struct node *node = list;
    while (!is_spilled(node)) node = node->next;
    for (struct node *next; buffers--; node = next) next = node->next, node->next = malloc(MIB);
    list = NULL;
}

SCENARIO(reclaims_what_dead_spilled_blocks_hold) {
    grow(4 * MIB), spill();
    attach_and_drop(40), scrub_registers();
    escape(filled(40 * MIB, 'm'));
}

/* Frees the list, but for a few spilled nodes that are dropped with a new buffer each. */
NOINLINE static void free_all_but_holders(size_t buffers) {
    const uint64_t holder = UINT64_MAX;
    for (struct node *node = list; buffers; node = node->next) {
        if (node->id % 1200 || !is_spilled(node)) continue;
        void *buffer = malloc(4 * MIB);
        memcpy(node->text, &buffer, sizeof buffer), node->id = holder, buffers--;
    }
    spill();
    for (struct node *node = list, *next; node; node = next) {
        next = node->next, node->next = NULL;
        if (node->id != holder) free(node);
    }
    list = NULL;
}

/* The collection for the last request keeps the buffers, and only then brings their holders back.
   Beside so much unspilled memory, the frees bring on no earlier one. */
SCENARIO(reclaims_what_freed_chunks_held) {
    char *secret = malloc(24 * MIB);
    REQUIRE(madvise(page_in(secret, 0), 24 * MIB, MADV_DONTDUMP) == 0);
    memset(secret, 's', 24 * MIB);
    grow(2 * MIB), spill();
    free_all_but_holders(6), scrub_registers();
    escape(filled(24 * MIB, 'm'));
    REQUIRE(all_bytes(secret, 24 * MIB, 's'));
}

NOINLINE static uintptr_t hidden_block(void) { return hide(filled(MIB, 'h')); }

/* Run with CGC_MAX_HEAP=64M. Only the unspilled live data stands in the way. */
SCENARIO(a_hopeless_request_costs_no_spared_block) {
    char *kept = spilled_block(2 * MIB, 'k'), *volatile secret = filled(36 * MIB, 's');
    REQUIRE(madvise(page_in(secret, 0), 36 * MIB, MADV_DONTDUMP) == 0);
    leak(32);
    uintptr_t hidden = hidden_block();
    scrub_registers();
    REQUIRE(!opaque(malloc(48 * MIB)) && stats().spared_bytes >= MIB);
    REQUIRE(all_bytes(kept, 2 * MIB, 'k') && all_bytes(reveal(hidden), MIB, 'h'));
}

SCENARIO(without_privileges) {
    REQUIRE(chmod(".", 0777) == 0 && chmod("..", 0777) == 0 && chmod("../stats", 0666) == 0);
    drop_privileges();
    keeps_what_is_written_later();
}

SCENARIO(after_chroot) {
    gain_rights();
    char *table = spilled_block(8 * MIB, 0);
    enter_empty_root();
    plant(table);
    check_planted(table);
}

/* Run with CGC_MAX_HEAP=64M. To look for garbage among the spilled blocks would be the process's end. */
SCENARIO(a_failing_request_takes_no_more_than_the_machine_has) {
    FILE *figures = fopen("meminfo", "w");
    REQUIRE(figures && fputs("MemFree: 4096 kB\nMemAvailable: 16384 kB\n", figures) >= 0 && fclose(figures) == 0);
    cover("/proc/meminfo", "meminfo");
    grow(40 * MIB), leak(32), spill();
    REQUIRE(!opaque(malloc(40 * MIB)) && stats().spilled_bytes > 32 * MIB);
    check_list();
}
