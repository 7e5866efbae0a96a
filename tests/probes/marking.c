/* What a program may do to its memory while it is marked. See tests/suites/marking.rs. */
#include "marking.h"
#include <sys/socket.h>

static void move_all(char *volatile *to, char *volatile *from) {
    EACH(i) to[i] = from[i], from[i] = NULL;
}

/* Moves the only pointers from the stack to `slots`, which have been scanned, right after `change`. */
NOINLINE static void move_behind_marker(char *volatile *slots, void (*change)(void)) {
    char *volatile held[VICTIMS];
    need_write_tracking();
    fill(held), begin_cycle_without(held, VICTIMS), let_marker_catch_up();
    change(), move_all(slots, held), let_marker_catch_up();
    finish_cycles(1), verify(slots);
}

static char *area;
static void nothing(void) {}
static char *volatile *use_area(char *memory) { return (char **)(area = memset(memory, 0, MIB)); }
static void map_over(char *pages, size_t size) {
    REQUIRE(mmap(pages, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == pages);
}
static void replace_tail(void) { map_over(area + MIB / 2, MIB / 2); }
static void replace_all(void) { map_over(area, MIB); }
static void empty_all(void) { REQUIRE(madvise(area, MIB, MADV_DONTNEED) == 0); }
static void free_lazily(void) { REQUIRE(madvise(area, MIB, MADV_FREE) == 0); }

SCENARIO(into_a_small_block) { move_behind_marker((char **)(area = calloc(VICTIMS, sizeof(char *))), nothing); }
SCENARIO(into_a_large_block) { move_behind_marker(use_area(malloc(MIB)), nothing); }
SCENARIO(into_a_shared_mapping) { move_behind_marker(use_area(map_anonymous(MIB, MAP_SHARED)), nothing); }
SCENARIO(into_a_new_mapping) { move_behind_marker(use_area(map_anonymous(MIB, MAP_PRIVATE)), replace_all); }
SCENARIO(into_emptied_pages) { move_behind_marker(use_area(map_anonymous(MIB, MAP_PRIVATE)), empty_all); }
SCENARIO(into_lazily_freed_pages) { move_behind_marker(use_area(map_anonymous(MIB, MAP_PRIVATE)), free_lazily); }
SCENARIO(beside_a_new_mapping) { move_behind_marker(use_area(map_anonymous(MIB, MAP_PRIVATE)), replace_tail); }

static char *volatile *stack_slots;
static int ends[2];

/* The kernel gets the only pointers, and puts them into a block that has been scanned. */
SCENARIO(read_into_a_block) {
    char *volatile held[VICTIMS], *volatile *slots = use_area(malloc(MIB));
    need_write_tracking();
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    fill(held), begin_cycle_without(held, VICTIMS), let_marker_catch_up();
    REQUIRE(write(ends[1], (void *)held, sizeof held) == sizeof held);
    EACH(i) held[i] = NULL;
    REQUIRE(read(ends[0], (void *)slots, sizeof held / 2) == sizeof held / 2);
    finish_cycles(1);
    REQUIRE(read(ends[0], (void *)(slots + VICTIMS / 2), sizeof held / 2) == sizeof held / 2);
    verify(slots);
}

static void grow_mapping(void) { REQUIRE((area = mremap(area, MIB, 8 * MIB, MREMAP_MAYMOVE)) != MAP_FAILED); }
SCENARIO(remapped) {
    fill(use_area(map_anonymous(MIB, MAP_PRIVATE)));
    amid_cycle(grow_mapping), verify((char **)area);
}

static void protect_area(void) { REQUIRE(mprotect(area, PAGE, PROT_NONE) == 0); }
SCENARIO(small_block_protected) {
    fill((char **)(area = aligned_alloc(PAGE, PAGE)));
    amid_cycle(protect_area);
    REQUIRE(mprotect(area, PAGE, PROT_READ) == 0);
    verify((char **)area);
}

/* On one processor the program gets there before the marker has protected anything. */
SCENARIO(into_what_the_heap_has_just_gained) {
    char *volatile held[VICTIMS];
    need_write_tracking(), keep_to_one_processor();
    for (size_t size = 8 * MIB; size <= 64 * MIB; size *= 2) {
        fill(held), begin_cycle_without(held, VICTIMS), cgc_pause();
        char *volatile filler = malloc(size), *volatile *volatile slots = malloc(size);
        move_all(slots, held), cgc_resume(), finish_cycles(1), verify(slots), escape(filler);
    }
}

/* No pause may come while the block's start is in sight. */
NOINLINE static void grow_and_keep_the_end(char *volatile *block) {
    cgc_pause();
    *block = (char *)realloc(*block, 40 * MIB) + 39 * MIB;
    cgc_resume();
}

SCENARIO(block_grown_beyond_the_heap) {
    need_write_tracking();
    char *volatile block = filled(MIB, 'g');
    begin_cycle_without(&block, 1), let_marker_catch_up(), grow_and_keep_the_end(&block), finish_cycles(1);
    REQUIRE(all_bytes(block - 39 * MIB, MIB, 'g'));
}

static void grow_block(void) {
    REQUIRE(area = realloc(area, 256 * MIB));
    REQUIRE(resident_bytes() < 64 * MIB);
}

SCENARIO(vast_block_moves_without_a_copy) {
    fill((char **)(area = malloc(128 * MIB)));
    char *volatile neighbour = malloc(128 * MIB);
    amid_cycle(grow_block), verify((char **)area), escape(neighbour);
}

static void pin_and_hide(void) {
    EACH(i) REQUIRE(cgc_pin(stack_slots[i]) == 0);
    EACH(i) stack_slots[i] = (char *)hide(stack_slots[i]);
}
SCENARIO(pinned) {
    char *volatile held[VICTIMS];
    fill(stack_slots = held), amid_cycle(pin_and_hide);
    EACH(i) REQUIRE(intact(reveal((uintptr_t)held[i]), i));
}

static void include_area(void) {
    let_marker_catch_up();
    REQUIRE(cgc_forget_roots(area, MIB) == 0);
    move_all((char **)area, stack_slots);
}
SCENARIO(roots_no_longer_excluded) {
    char *volatile held[VICTIMS];
    use_area(map_anonymous(MIB, MAP_PRIVATE));
    REQUIRE(cgc_exclude_roots(area, MIB) == 0);
    fill(stack_slots = held), amid_cycle(include_area), verify((char **)area);
}

/* Each takes the place of one that the marker has found unreachable, and so may a block that leaks. */
SCENARIO(hidden_blocks_come_and_go) {
    static uintptr_t hidden[VICTIMS];
    need_write_tracking();
    for (int round = 0; stats().collections < 25 || !stats().reclaimed_bytes; round++) {
        int i = round % VICTIMS;
        if (hidden[i]) REQUIRE(all_bytes(reveal(hidden[i]), 4000, 'h'));
        free(hidden[i] ? reveal(hidden[i]) : NULL), hidden[i] = 0;
        /* One that is freed may be taken for the hidden block, so the leak has an origin of its own. */
        void *passing = round % 8 ? filled(4000, 0xEE) : memset(opaque(malloc(4000)), 0xEE, 4000);
        for (int spins = 0; spins < 2000; spins++) escape(passing);
        if (round % 8) free(passing);
        hidden[i] = hide(memset(opaque(malloc(4000)), 'h', 4000));
    }
}

/* The cycle that the call finds may have got anywhere, and has found the ballast alive. */
SCENARIO(collect_waits_in_every_stage) {
    static char *volatile slots[VICTIMS];
    need_write_tracking();
    for (int steps = 0; steps < 5; steps++) {
        cgc_pause(), fill_with_ballast(slots), cgc_resume();
        begin_cycle();
        for (int step = 0; step < steps; step++) usleep(40000), free(filled(300000, 0));
        EACH(i) slots[i] = NULL;
        REQUIRE(live_bytes() < BALLAST / 2 && count_threads() == 1);
    }
}

static size_t private_bytes(void) {
    char text[4096];
    read_text("/proc/self/smaps_rollup", text, sizeof text);
    return strtoul(strstr(text, "Private_Dirty:") + strlen("Private_Dirty:"), NULL, 10) << 10;
}

static void leak_and_stay_small(void) {
    finish_cycles(2);
    REQUIRE(private_bytes() < 24 * MIB);
}

SCENARIO(pages_stay_shared_with_the_parent) {
    need_write_tracking();
    char *volatile block = filled(32 * MIB, 1), *mapping = memset(map_anonymous(32 * MIB, MAP_PRIVATE), 1, 32 * MIB);
    in_child(leak_and_stay_small), finish_cycles(2);
    REQUIRE(all_bytes(block, 32 * MIB, 1) && all_bytes(mapping, 32 * MIB, 1));
}
