/* Garbage among the spilled blocks is found, and freeing them takes no memory. */
#include "marking.h"
#include "spill.h"
#include <malloc.h>

static struct node *volatile head, *volatile tail;

NOINLINE static void put(void) {
    struct node *node = calloc(1, sizeof *node);
    *(tail ? &tail->next : &head) = node, tail = node;
}

/* A node that was spilled at start-up points to every later one. */
SCENARIO(a_dead_node_holds_no_queue) {
    size_t peak = 0;
    for (int i = 0; i < 10; i++) put();
    grow(32 * MIB);
    REQUIRE(stats().spilled_bytes > 0);
    for (size_t i = 0; i < 300 * MIB / NODE; i++) {
        put(), head = head->next;
        if (i % 4096 == 0 && stats().heap_bytes > peak) peak = stats().heap_bytes;
    }
    REQUIRE(peak < 180 * MIB && stats().reclaimed_bytes > 120 * MIB);
    check_list();
}

/* Each list goes cold before it is dropped. */
SCENARIO(garbage_on_the_disk_is_bounded) {
    static char *volatile *volatile holder;
    holder = filled(VICTIMS * sizeof(char *), 0);
    for (int round = 0; round < 12; round++) {
        list = NULL, nodes = 0;
        grow(24 * MIB), check_list();
        if (round) verify(holder);
        fill(holder);
        REQUIRE(stats().spilled_bytes < 160 * MIB && anonymous_bytes() < 80 * MIB);
    }
    REQUIRE(stats().reclaimed_bytes > 100 * MIB);
}

static size_t peak_resident_bytes(void) { return process_status("VmHWM:") << 10; }

/* Its chains lead from chunk to chunk in no order. */
SCENARIO(a_hash_table_is_not_brought_back) {
    enum { BUCKETS = 1 << 20, COUNT = 256 * MIB / NODE };
    static struct node *volatile *volatile buckets;
    buckets = calloc(BUCKETS, sizeof *buckets);
    size_t sampled = 0;
    for (uint64_t id = 0; id < COUNT; id++) {
        struct node *node = filled(NODE, id % 251), *volatile *bucket = &buckets[id * 0x9E3779B97F4A7C15 >> 44];
        node->id = id, node->next = *bucket, *bucket = node;
        sampled += (bucket - buckets) % 32 == 0;
        if (id % 8 == 0) escape(filled(NODE, 0xEE));
    }
    REQUIRE(peak_resident_bytes() < 128 * MIB && stats().reclaimed_bytes > 16 * MIB);
    for (size_t i = 0; i < BUCKETS; i += 32)
        for (struct node *node = buckets[i]; node; node = node->next, sampled--)
            REQUIRE(all_bytes(node->text, sizeof node->text, node->id % 251));
    REQUIRE(sampled == 0);
}

static void grow_and_collect(void) { grow(80 * MIB), spill(); }

/* The rest spill eagerly. */

SCENARIO(what_only_spilled_pages_hold_survives) {
    static char *volatile *volatile small, *volatile *volatile large;
    small = filled(VICTIMS * sizeof(char *), 0), large = filled(LARGE, 0);
    fill(small), fill(large + LARGE / 16), grow(8 * MIB), spill();
    REQUIRE(is_spilled((char *)large + LARGE / 2));
    grow_and_collect();
    REQUIRE(anonymous_bytes() < 16 * MIB);
    leak(16), spill();
    verify(small), verify(large + LARGE / 16), check_list();
}

SCENARIO(a_hidden_block_is_spared) {
    static void *volatile shown;
    grow(MIB), shown = filled(NODE, 'h'), grow(8 * MIB), spill();
    REQUIRE(is_spilled(shown));
    volatile uintptr_t hidden = hide(shown);
    shown = NULL, scrub_stack(), grow_and_collect();
    REQUIRE(malloc_usable_size(reveal(hidden)) >= NODE && all_bytes(reveal(hidden), NODE, 'h'));
    check_list();
}

/* More is hidden than the data in memory would earn an allowance for. */
SCENARIO(spilled_data_earns_an_allowance) {
    grow(18 * MIB);
    static struct node *volatile shown;
    shown = list;
    uint64_t count = nodes;
    list = NULL, nodes = 0, grow(56 * MIB), spill();
    volatile uintptr_t hidden = hide(shown);
    shown = NULL, scrub_stack();
    for (; stats().spared_bytes < 16 * MIB; grow(MIB)) REQUIRE(nodes * NODE < 320 * MIB);
    list = reveal(hidden), nodes = count, check_list();
}

/* A worker passes over the shared pages that it has not touched. */
SCENARIO(a_worker_keeps_what_it_inherited) {
    need_write_tracking();
    char *volatile *shared = map_anonymous(PAGE, MAP_SHARED);
    for (int i = 0; i < 8; i++) shared[i] = filled(MIB, 'i');
    spill(), scrub_stack();
    REQUIRE(is_spilled(shared[4]));
    pid_t worker = fork();
    if (worker == 0) {
        scrub_stack();
        while (stats().reclaimed_bytes == 0) leak(1);
        for (int i = 0; i < 8; i++) REQUIRE(malloc_usable_size(shared[i]) >= MIB && all_bytes(shared[i], MIB, 'i'));
        _exit(0);
    }
    int status;
    REQUIRE(waitpid(worker, &status, 0) == worker && status == 0);
}

SCENARIO(freed_pages_do_not_pile_up) {
    grow(64 * MIB), spill();
    size_t before = anonymous_bytes(), count = 0;
    cgc_pause();
    for (struct node *node = list, *next; node; node = next) {
        next = node->next, node->id = 0, escape(node), free(node);
        REQUIRE(count++ % 4096 || anonymous_bytes() < before + 12 * MIB);
    }
    list = NULL, nodes = 0, cgc_resume(), grow(MIB), check_list();
}

enum { HOLDERS = 64 };
static struct node *volatile *volatile holders[HOLDERS];
static volatile bool is_over;

/* Swaps the only pointers to some blocks among others, small and large, which have been spilled. */
static void *shuffle(void *unused) {
    for (unsigned seed = 1; !is_over; usleep(100)) {
        struct node *volatile *one = holders[rand_r(&seed) % HOLDERS], *volatile *other =
                                                                           holders[rand_r(&seed) % HOLDERS];
        struct node *node = *one;
        *one = *other, *other = node;
        if (rand_r(&seed) % 64 == 0) *other = memcpy(malloc(NODE), node, NODE);
    }
    return unused;
}

SCENARIO(pointers_move_meanwhile) {
    need_write_tracking();
    for (int i = 0; i < HOLDERS; i++) {
        holders[i] = filled(i % 4 ? NODE : LARGE, 0);
        *holders[i] = filled(NODE, 'm'), grow(MIB / 4);
    }
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, shuffle, NULL) == 0);
    for (int round = 0; round < 10; round++) list = NULL, nodes = 0, grow(16 * MIB), spill(), check_list();
    is_over = true, pthread_join(thread, NULL);
    REQUIRE(stats().spilled_bytes > 0 && stats().spilled_bytes < 128 * MIB && stats().reclaimed_bytes > 48 * MIB);
    leak(16);
    for (int i = 0; i < HOLDERS; i++) REQUIRE(all_bytes((char *)*holders[i], NODE, 'm'));
}
