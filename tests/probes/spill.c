/* CGC_SPILL: which memory goes to files, and which comes back. */
#include "spill.h"

SCENARIO(small_blocks_stay_level) {
    for (int step = 0; step < 16; step++) {
        grow(12 * MIB);
        REQUIRE(anonymous_bytes() < 56 * MIB);
    }
    REQUIRE(stats().spilled_bytes > 150 * MIB && spilled_mappings() < 200);
    check_list();
}

SCENARIO(large_objects_stay_level) {
    static char *blocks[640];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = filled(LARGE - i * 400, i);
        REQUIRE(anonymous_bytes() < 56 * MIB);
    }
    REQUIRE(stats().spilled_bytes > 64 * MIB);
    for (size_t i = 0; i < COUNT(blocks); i++) REQUIRE(all_bytes(blocks[i], LARGE - i * 400, i));
}

SCENARIO(hot_memory_stays) {
    for (int step = 0; step < 48; step++) {
        grow(MIB);
        for (struct node *node = list; node; node = node->next) node->id++;
    }
    REQUIRE(stats().collections > 2 && stats().spilled_bytes == 0);
}

/* As in a cache whose index is in use, and whose values are not. */
SCENARIO(cold_memory_beside_hot_is_spilled) {
    static struct entry {
        struct entry *next;
        uint64_t uses, step;
    } *entries;
    enum { STEPS = 96 };
    for (int step = 0; step < STEPS; step++) {
        for (size_t i = 0; i < MIB / NODE; i++) {
            struct entry *entry = malloc(56);
            *entry = (struct entry){entries, 0, step}, entries = entry;
            grow(NODE);
        }
        for (struct entry *entry = entries; entry; entry = entry->next) entry->uses++;
    }
    REQUIRE(anonymous_bytes() < 88 * MIB);
    check_list();
    for (struct entry *entry = entries; entry; entry = entry->next) REQUIRE(entry->uses == STEPS - entry->step);
}

static volatile bool is_done;

static void *count_in_nodes(void *rounds) {
    do {
        for (struct node *node = list; node; node = node->next) node->id++;
        __atomic_add_fetch((uint64_t *)rounds, 1, __ATOMIC_RELEASE);
    } while (!is_done);
    return NULL;
}

SCENARIO(rewritten_memory_comes_back) {
    static uint64_t rounds;
    grow(64 * MIB);
    REQUIRE(stats().spilled_bytes > 24 * MIB);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, count_in_nodes, &rounds) == 0);
    while (__atomic_load_n(&rounds, __ATOMIC_ACQUIRE) == 0) sched_yield();
    leak(8), spill(), spill();
    is_done = true;
    REQUIRE(pthread_join(thread, NULL) == 0);
    REQUIRE(stats().spilled_bytes < 4 * MIB && stats().reclaimed_bytes > 4 * MIB);
    for (struct node *node = list; node; node = node->next) node->id -= rounds;
    check_list();
}

static void *idle(void *unused) { return bump(&ready), wait_until_finished(), unused; }

SCENARIO(a_rewritten_stack_stays) {
    char *stack = filled(4 * MIB, 1);
    grow(32 * MIB), grow_until_spilled(stack + 2 * MIB);
    memset(stack, 2, 4 * MIB);
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    REQUIRE(pthread_attr_setstack(&attributes, stack, 2 * MIB) == 0);
    REQUIRE(pthread_create(&thread, &attributes, idle, NULL) == 0);
    wait_for(&ready, 1);
    for (int round = 0; round < 24; round++) spill();
    REQUIRE(is_spilled(stack + 2 * MIB - PAGE) && !is_spilled(stack + MIB));
}

/* Locking a private mapping makes its pages the process's own, as writing does. */
SCENARIO(a_lock_is_no_rewrite) {
    char *block = filled(32 * MIB, 'l'), *secret = page_in(block, MIB);
    grow_until_spilled(secret);
    NEEDS(inline_call(SYS_mlock, (long)secret, MIB, 0, 0) == 0, "1 MiB of locked memory");
    spill(), spill();
    REQUIRE(process_status("VmLck:") == 1024 && all_bytes(block, 32 * MIB, 'l'));
}

SCENARIO(a_read_brings_in_one_page) {
    enum { PAGEOUT = 21, PAGES = 512 };
    char *start = page_in(spilled_block(8 * MIB, 'r'), 4 * MIB);
    unsigned char resident[PAGES];
    REQUIRE(all_bytes(start - 3 * MIB, 6 * MIB, 'r'));
    NEEDS(inline_call(SYS_madvise, (long)start - 3 * MIB, 6 * MIB, PAGEOUT, 0) == 0, "MADV_PAGEOUT");
    REQUIRE(mincore(start, PAGES * PAGE, resident) == 0);
    size_t evicted = 0, read = 0, middle = PAGES / 2;
    for (size_t page = 0; page < PAGES; page++) evicted += !resident[page];
    NEEDS(!resident[middle] && evicted > PAGES / 2, "a file system whose pages can be evicted");
    REQUIRE(*(volatile char *)(start + middle * PAGE) == 'r' && mincore(start, PAGES * PAGE, resident) == 0);
    for (size_t page = 0; page < PAGES; page++) read += resident[page];
    REQUIRE(read <= PAGES - evicted + 1);
}

static bool is_in_its_file(char *page) {
    enum { FILE_BIT = 61 };
    uint64_t entry;
    int map = open("/proc/self/pagemap", O_RDONLY);
    (void)*(volatile char *)page;
    REQUIRE(pread(map, &entry, sizeof entry, (uintptr_t)page / PAGE * sizeof entry) == sizeof entry);
    return close(map), entry >> FILE_BIT & 1;
}

/* A short mapping is written anew as a whole, and a long one is not cut for the sake of a page. */
SCENARIO(scarce_mappings_are_not_cut) {
    char *brief = spilled_block(2 * MIB, 'b'), *lengthy = spilled_block(24 * MIB, 'l');
    add_mappings(12000);
    memset(brief + MIB, 'B', MIB / 16), memset(lengthy + 12 * MIB, 'L', MIB / 16);
    spill();
    REQUIRE(is_in_its_file(brief + MIB) && !is_in_its_file(lengthy + 12 * MIB));
    REQUIRE(all_bytes(brief, MIB, 'b') && all_bytes(brief + MIB, MIB / 16, 'B'));
    REQUIRE(all_bytes(lengthy + 12 * MIB, MIB / 16, 'L'));
}

SCENARIO(reading_causes_no_writes) {
    grow(64 * MIB);
    size_t spilled = stats().spilled_bytes, anonymous = anonymous_bytes();
    REQUIRE(spilled > 24 * MIB);
    for (int round = 0; round < 4; round++) check_list(), spill();
    REQUIRE(stats().spilled_bytes >= spilled && anonymous_bytes() < anonymous + 4 * MIB);
}

SCENARIO(freeing_gives_the_files_back) {
    static char *blocks[64];
    grow(48 * MIB);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(LARGE, i);
    spill();
    REQUIRE(stats().spilled_bytes > 56 * MIB);
    free_list();
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    REQUIRE(stats().spilled_bytes < 2 * MIB);
    for (size_t size = 16; size < 32 * MIB; size *= 2)
        for (int i = 0; i < 3; i++) REQUIRE(all_bytes(calloc(1, size), size, 0));
}

static void stays_level(void (*step)(void)) {
    for (int round = 0; round < 128; round++) grow(MIB), step();
    REQUIRE(anonymous_bytes() < 64 * MIB);
    check_list();
}

static void lock_a_key(void) {
    for (int i = 0; i < 8; i++) {
        char *key = filled(NODE, 'k');
        REQUIRE(mlock(key, 32) == 0 && munlock(key, 32) == 0);
        free(key), grow(MIB / 16);
    }
}

/* As NumPy does. */
static void keep_an_advised_array(void) {
    static char *volatile arrays[128];
    static size_t count;
    char *array = arrays[count++] = filled(MIB, 'a');
    madvise(page_in(array, 0), MIB, MADV_HUGEPAGE);
    REQUIRE(all_bytes(arrays[count / 2], MIB, 'a'));
}

SCENARIO(a_passing_lock_keeps_nothing_in_memory) { stays_level(lock_a_key); }
SCENARIO(advised_arrays_stay_level) { stays_level(keep_an_advised_array); }

SCENARIO(a_bar_lasts_as_long_as_its_reason) {
    char *block = filled(8 * MIB, 'b'), *locked = page_in(block, 2 * MIB), *sealed = page_in(block, 4 * MIB);
    char *hole = page_in(block, 6 * MIB);
    REQUIRE(mlock(locked, PAGE) == 0 && mprotect(sealed, PAGE, PROT_READ) == 0 && munmap(hole, PAGE) == 0);
    spill(), spill(), spill();
    REQUIRE(is_spilled(block + MIB) && !is_spilled(locked) && !is_spilled(sealed));
    REQUIRE(munlock(locked, PAGE) == 0 && mprotect(sealed, PAGE, PROT_READ | PROT_WRITE) == 0);
    spill(), spill();
    REQUIRE(is_spilled(locked) && is_spilled(sealed) && !is_spilled(hole + PAGE) && all_bytes(block, 5 * MIB, 'b'));
}

SCENARIO(a_moved_block_leaves_no_bar) {
    enum { CHUNK = 256 * 1024, BYTES = MIB + CHUNK / 2 };
    /* Its neighbours fill half of the chunks at its ends. */
    char *before = memset(aligned_alloc(CHUNK, BYTES), 'b', BYTES), *moved = filled(MIB, 'm'),
         *after = filled(MIB, 'a');
    REQUIRE(moved < before + BYTES + CHUNK / 4 && after > moved);
    moved = realloc(moved, 2 * MIB);
    spill(), spill();
    REQUIRE(is_spilled(before + BYTES - 1) && is_spilled(after) && all_bytes(moved, MIB, 'm'));
}

SCENARIO(emptying_reads_nothing_back) {
    enum { BLOCKS = 24 };
    char *block = malloc(BLOCKS * 4 * MIB);
    for (int i = 0; i < BLOCKS; i++) memset(block + i * 4 * MIB, 'e', 4 * MIB), spill();
    size_t peak = process_status("VmHWM:") << 10, size = (BLOCKS * 4 - 2) * MIB;
    char *start = page_in(block, MIB) + PAGE;
    REQUIRE(is_spilled(start) && madvise(start, PAGE, MADV_DONTNEED) == 0 && madvise(start, size, MADV_DONTNEED) == 0);
    REQUIRE(process_status("VmHWM:") << 10 < peak + 16 * MIB);
    REQUIRE(start[-1] == 'e' && all_bytes(start, size, 0) && start[size] == 'e');
}
