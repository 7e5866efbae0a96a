/* Memory that the heap must leave untouched or give back, and what must not steer its pacing. */
#include "probe.h"
#include <malloc.h>

static char *volatile slots[VICTIMS];

SCENARIO(idle_buffers) {
    static char *volatile buffers[5000];
    for (size_t i = 0; i < COUNT(buffers); i++) buffers[i] = malloc(30000), memcpy(buffers[i], &(char *){victim(i)}, 8);
    REQUIRE(resident_bytes() < 60 * MIB);
    leak_all();
    for (size_t i = 0; i < COUNT(buffers); i++) REQUIRE(intact(*(char **)buffers[i], i));
}

/* Only the pages in the middle of these buffers are touched, and they hold the only pointers. */
SCENARIO(pointers_amid_untouched_pages) {
    static char **volatile buffers[2000];
    for (size_t i = 0; i < COUNT(buffers); i++) buffers[i] = malloc(30000), buffers[i][1800] = victim(i);
    leak_all();
    for (size_t i = 0; i < COUNT(buffers); i++) REQUIRE(intact(buffers[i][1800], i));
}

SCENARIO(sparse_calloc) {
    for (int i = 0; i < 2; i++) free(memset(opaque(malloc(1024 * MIB)), 1, 100));
    for (int round = 0; round < 2; round++) {
        EACH(i) slots[i] = calloc(1, 8 * MIB), slots[i][i * 100000] = 1;
        REQUIRE(resident_bytes() < 16 * MIB);
        EACH(i) slots[i][i * 100000] ^= 1;
        EACH(i) REQUIRE(all_bytes(slots[i], 8 * MIB, 0));
        EACH(i) memset(slots[i] + i * 70000, 1, i % 8 ? 1 : 300000), free(slots[i]);
    }
    leak(32);
}

static sem_t served;
static void *serve_and_wait(void *unused) {
    void *volatile blocks[40];
    for (size_t size = 64; size < 32768; size += size / 6) {
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(size, 1);
        for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]), blocks[i] = NULL;
    }
    sem_post(&served), pause();
    return unused;
}

SCENARIO(idle_threads) {
    fill(slots);
    for (int i = 0; i < 200; i++) spawn(serve_and_wait, NULL), await(&served);
    leak(32), usleep(100000);
    REQUIRE(cgc_collect() == 0 && mallinfo2().uordblks < 4 * MIB);
    REQUIRE(malloc_trim(0) >= 0 && stats().heap_bytes < 8 * MIB);
    verify(slots);
}

/* Each could hold 2 MiB, and no collection is needed to take that back. */
SCENARIO(idle_threads_without_a_leak) {
    fill(slots);
    for (int i = 0; i < 300; i++) spawn(serve_and_wait, NULL), await(&served);
    REQUIRE(mallinfo2().uordblks < 24 * MIB && stats().collections < 6);
    leak(32), verify(slots);
}

SCENARIO(thinned_heap) {
    void **all = NULL, **kept = NULL;
    for (size_t i = 0; i < 200 * MIB / 48; i++) {
        void **node = filled(40, 'k'), ***list = i % 1000 ? &all : &kept;
        *node = *list, *list = node;
    }
    for (void **next; all; all = next) next = *all, free(all);
    leak(128);
    REQUIRE(resident_bytes() < 100 * MIB);
    for (size_t i = 0; i < 100 * MIB / 48; i++) escape(filled(40, 0xEE));
    for (; kept; kept = *kept) REQUIRE(all_bytes(kept + 1, 32, 'k'));
}

SCENARIO(large_block_long_gone) {
    slots[0] = filled(60 * MIB, 1), escape(malloc(MIB)), free(slots[0]);
    fill(slots);
    for (int round = 0; round < 32; round++) {
        leak(4);
        REQUIRE(stats().heap_bytes < 48 * MIB);
    }
    verify(slots);
}

static void **volatile built;
NOINLINE static void build(size_t bytes) {
    for (size_t total = 0; total < bytes; total += 256) {
        void **node = malloc(250);
        *node = built, built = node;
    }
}

/* Building earns fewer collections, but a leak in other code gains nothing from that. */
SCENARIO(built_up_before_a_leak) {
    /* Otherwise the count depends on the machine's speed. */
    setenv("CGC_GROWTH", "80", 1);
    if (!restarted()) restart();
    build(90 * MIB);
    size_t collections = stats().collections;
    build(150 * MIB);
    REQUIRE(stats().collections == collections);
    leak(32);
    REQUIRE(stats().collections > collections);
    leak_all();
    size_t nodes = 0;
    for (void **node = built; node; node = *node) nodes++;
    REQUIRE(nodes == 240 * MIB / 256);
}

SCENARIO(read_only_view_near_a_limit) {
    int file = open("database", O_RDWR | O_CREAT, 0600);
    REQUIRE(ftruncate(file, 400 * MIB) == 0);
    volatile char *database = mmap(NULL, 400 * MIB, PROT_READ, MAP_SHARED, file, 0);
    for (size_t i = 0; i < 400 * MIB; i += PAGE) REQUIRE(database[i] == 0);
    limit(RLIMIT_AS, 480 * MIB), hold_on_stack(leak_all);
    REQUIRE(stats().collections < 100);
}

SCENARIO(view_that_was_writable) {
    int file = open("index", O_RDWR | O_CREAT, 0600);
    REQUIRE(ftruncate(file, 32 * MIB) == 0);
    char **index = mmap(NULL, 32 * MIB, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    fill(index);
    REQUIRE(mprotect(index, 32 * MIB, PROT_READ) == 0);
    leak_all(), verify(index);
}

/* ---- Forked workers ---- */

static size_t private_bytes(void) {
    char text[2048];
    read_text("/proc/self/smaps_rollup", text, sizeof text);
    return strtoul(strstr(text, "Private_Dirty:") + strlen("Private_Dirty:"), NULL, 10) << 10;
}

static void **volatile inherited;
static char *volatile *segment;

static void work(void) {
    for (int i = 0; i < 1000000; i++) free(filled(1000, 1));
    REQUIRE(private_bytes() < 4 * MIB);
    /* Only an inherited block, and a page of the segment, point to these. */
    inherited[1] = malloc(VICTIMS * sizeof(char *)), fill(inherited[1]), fill(segment + 10 * MIB / 8);
    leak_all();
    REQUIRE(private_bytes() < 40 * MIB && process_status("RssShmem:") < 1024 && stats().reclaimed_bytes > 200 * MIB);
    verify(inherited[1]), verify(segment + 10 * MIB / 8), verify(segment);
}

SCENARIO(prefork_worker) {
    for (size_t i = 0; i < 80 * MIB / 64; i++) {
        void **node = calloc(1, 56);
        *node = inherited, inherited = node;
    }
    segment = memset(map_anonymous(64 * MIB, MAP_SHARED), 1, 64 * MIB);
    fill(segment), leak(32), in_child(work);
}

/* An inherited link that has died must not hold what the worker appends to it for ever. */
static void append_for_ever(void) {
    for (size_t i = 0; i < 256 * MIB / 112; i++) {
        void **link = calloc(1, 100);
        *inherited = link, inherited = link;
    }
    REQUIRE(stats().peak_heap_bytes < 100 * MIB);
}
SCENARIO(chain_from_an_inherited_link) { inherited = calloc(1, 100), in_child(append_for_ever); }

/* A requested collection adopts the inherited heap, and must then see all of the segment. */
static void adopt(void) {
    REQUIRE(ballast_is_gone());
    leak(64), verify(segment);
}
SCENARIO(adopted_heap) {
    segment = map_anonymous(64 * MIB, MAP_SHARED);
    fill(segment), fill_with_ballast(slots), cgc_collect();
    EACH(i) slots[i] = NULL;
    in_child(adopt);
}
