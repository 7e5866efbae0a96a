/* Every call of cgc.h. */
#include "probe.h"
#include <stddef.h>

#define REFUSED(call) (errno = 0, (call) == -1 && errno == EINVAL)
static char *volatile slots[VICTIMS];
static uintptr_t hidden[VICTIMS];

SCENARIO(collect) {
    fill_with_ballast(slots);
    REQUIRE(ballast_is_kept());
    struct cgc_stats before = stats();
    fill(slots);
    REQUIRE(live_bytes() < BALLAST / 8 && stats().collections > before.collections);
    REQUIRE(stats().reclaimed_bytes - before.reclaimed_bytes > BALLAST / 8 * 7);
    leak(32), verify(slots);
}

SCENARIO(collect_when_off) {
    leak(32);
    REQUIRE(cgc_collect() == -1 && stats().collections == 0 && stats().heap_bytes >= 32 * MIB);
}

static void *leak_some(void *unused) { return leak(32), unused; }

SCENARIO(pauses_nest) {
    cgc_pause(), cgc_pause(), cgc_resume();
    leak_some(NULL), join(spawn(leak_some, NULL));
    REQUIRE(cgc_collect() == -1 && stats().collections == 0);
    cgc_resume();
    hold_on_stack(leak_all);
    REQUIRE(stats().collections > 0 && stats().reclaimed_bytes > 128 * MIB);
}

SCENARIO(statistics) {
    fill_with_ballast(slots), leak_all();
    struct cgc_stats now = stats();
    REQUIRE(now.collections > 0 && now.skipped_collections == 0 && now.invalid_frees == 0);
    REQUIRE(now.live_bytes >= BALLAST && now.heap_bytes >= now.live_bytes && now.peak_heap_bytes >= now.heap_bytes);
    REQUIRE(now.reclaimed_bytes > 128 * MIB && now.max_pause_ns > 0 && now.total_pause_ns >= now.max_pause_ns);
}

/* As a program built against an older header, and against a newer one, would call it. */
SCENARIO(statistics_of_other_sizes) {
    struct {
        struct cgc_stats known;
        char later[40];
    } larger;
    size_t older = offsetof(struct cgc_stats, live_bytes);
    provoke();
    memset(&larger, 0xFF, sizeof larger);
    cgc_get_stats(&larger.known, older);
    REQUIRE(larger.known.collections == stats().collections &&
            all_bytes((char *)&larger + older, sizeof larger - older, 0xFF));
    cgc_get_stats(&larger.known, sizeof larger);
    REQUIRE(larger.known.invalid_frees == 0 && all_bytes(larger.later, sizeof larger.later, 0));
}

/* Each pinned block is small and points to ballast. */
NOINLINE static void make_pinned(void) {
    EACH(i) {
        char **parent = filled(VICTIM_SIZE, 0);
        *parent = ballast(), hidden[i] = hide(parent);
        REQUIRE(cgc_pin(parent + i % 4) == 0);
    }
}

NOINLINE static void check_pinned(void) {
    leak(64);
    REQUIRE(ballast_is_kept());
    EACH(i) REQUIRE(all_bytes(*(char **)reveal(hidden[i]), BALLAST_SIZE, 'b'));
}

SCENARIO(pins_nest) {
    make_pinned();
    EACH(i) REQUIRE(cgc_pin(reveal(hidden[i])) == 0);
    for (int pins = 2; pins > 0; pins--) {
        check_pinned();
        EACH(i) REQUIRE(cgc_unpin(reveal(hidden[i])) == 0);
    }
    REQUIRE(REFUSED(cgc_unpin(reveal(hidden[0]))) && ballast_is_gone());
}

/* The new blocks take the freed addresses, and must not take the pins with them. */
SCENARIO(free_ends_a_pin) {
    make_pinned(), check_pinned();
    EACH(i) free(reveal(hidden[i]));
    EACH(i) *(char **)filled(VICTIM_SIZE, 0) = ballast();
    REQUIRE(ballast_is_gone());
}

SCENARIO(many_pins) {
    static uintptr_t many[100000];
    for (size_t i = 0; i < COUNT(many); i++) REQUIRE(cgc_pin(reveal(many[i] = hide(victim(i)))) == 0);
    leak(64);
    for (size_t i = 0; i < COUNT(many); i++) REQUIRE(intact(reveal(many[i]), i) && cgc_unpin(reveal(many[i])) == 0);
    REQUIRE(live_bytes() < MIB);
}

SCENARIO(pins_of_no_block) {
    int local = 0;
    REQUIRE(REFUSED(cgc_pin(NULL)) && REFUSED(cgc_pin(&local)) && REFUSED(cgc_pin(hidden)));
    REQUIRE(REFUSED(cgc_unpin(NULL)) && REFUSED(cgc_unpin(victim(0))));
    hold_on_stack(provoke);
}

SCENARIO(pointer_free) {
    static char *volatile *volatile table;
    for (size_t size = sizeof slots; size < 16 * MIB; size *= 5) {
        table = table ? realloc((void *)table, size) : cgc_malloc_pointer_free(size);
        fill_with_ballast(table);
        EACH(i) hidden[i] = hide(table[i]);
        REQUIRE(live_bytes() < size * 2 + BALLAST / 8);
        leak(8);
        EACH(i) REQUIRE(hide(table[i]) == hidden[i]);
    }
    free((void *)table);
    REQUIRE(!cgc_malloc_pointer_free(SIZE_MAX - 8) && errno == ENOMEM);
}

/* The memory of pointer-free blocks is scanned again once it holds ordinary ones. */
SCENARIO(pointer_free_memory_is_reused) {
    for (size_t i = 0; i < 500000; i++) {
        void *block = memset(cgc_malloc_pointer_free(sizeof slots), 1, sizeof slots);
        if (i % 2) free(opaque(block));
    }
    REQUIRE(stats().peak_heap_bytes < 64 * MIB);
    char *volatile *ordinary = malloc(sizeof slots);
    fill(ordinary), leak(64), verify(ordinary);
}

SCENARIO(added_roots) {
    int file = open("roots", O_RDWR | O_CREAT, 0600);
    fill_with_ballast(slots);
    REQUIRE(write(file, (void *)slots, sizeof slots) == sizeof slots);
    char **view = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, file, 0);
    REQUIRE(view != MAP_FAILED && cgc_add_roots(view, sizeof slots) == 0);
    EACH(i) slots[i] = NULL;
    leak(64);
    REQUIRE(ballast_is_kept());
    EACH(i) REQUIRE(all_bytes(view[i], BALLAST_SIZE, 'b'));
    REQUIRE(cgc_forget_roots(view, sizeof slots) == 0 && munmap(view, PAGE) == 0 && ballast_is_gone());
}

SCENARIO(added_roots_that_were_unmapped) {
    void *area = map_anonymous(MIB, MAP_PRIVATE);
    REQUIRE(cgc_add_roots(memset(area, 1, MIB), MIB) == 0 && munmap(area, MIB) == 0);
    hold_on_stack(leak_all);
}

/* Only the middle third is excluded. */
static void exclude_within(char *volatile *area) {
    char *volatile *middle = area + VICTIMS;
    fill(area), fill_with_ballast(middle), fill(middle + VICTIMS);
    REQUIRE(cgc_exclude_roots((void *)middle, sizeof slots) == 0 && ballast_is_gone());
    leak(32), verify(area), verify(middle + VICTIMS);
    EACH(i) middle[i] = NULL;
    REQUIRE(cgc_forget_roots((void *)middle, sizeof slots) == 0);
    fill_with_ballast(middle);
    REQUIRE(ballast_is_kept());
}
SCENARIO(excluded_globals) {
    static char *volatile area[3 * VICTIMS];
    exclude_within(area);
}
SCENARIO(excluded_mapping) { exclude_within(map_anonymous(PAGE, MAP_PRIVATE)); }

SCENARIO(bad_root_ranges) {
    REQUIRE(REFUSED(cgc_add_roots(hidden, SIZE_MAX)) && REFUSED(cgc_exclude_roots(hidden, SIZE_MAX)));
    REQUIRE(REFUSED(cgc_forget_roots(hidden, 8)) && cgc_add_roots(hidden, 8) == 0);
    REQUIRE(REFUSED(cgc_forget_roots(hidden, 16)) && cgc_forget_roots(hidden, 8) == 0 &&
            REFUSED(cgc_forget_roots(hidden, 8)));
    hold_on_stack(provoke);
}

static void *use_everything(void *unused) {
    char range[64];
    for (int round = 0; round < 60; round++) {
        char *volatile block = victim(round);
        uintptr_t secret = hide(block);
        REQUIRE(cgc_pin(block) == 0 && cgc_add_roots(range, sizeof range) == 0);
        block = NULL;
        provoke(), cgc_pause();
        uint64_t collections = stats().collections;
        leak(1);
        REQUIRE(stats().collections == collections);
        cgc_resume();
        REQUIRE(intact(reveal(secret), round) && cgc_unpin(reveal(secret)) == 0 &&
                cgc_forget_roots(range, sizeof range) == 0);
    }
    return unused;
}
SCENARIO(from_many_threads) {
    pthread_t threads[] = {spawn(use_everything, NULL), spawn(use_everything, NULL), spawn(use_everything, NULL)};
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    REQUIRE(live_bytes() < MIB);
}
