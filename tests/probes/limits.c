/* Programs that stay within a resource limit on glibc, and real-time ones that keep their pages. */
#include "probe.h"
#include "sandbox.h"
#include <malloc.h>

static char *volatile slots[VICTIMS];

static void *nothing(void *unused) { return unused; }

/* Static arrays would count against the limits of every scenario. */
static void *table(size_t count) { return map_anonymous(count * sizeof(char *), MAP_PRIVATE); }

static void limit_locking(rlim_t bytes) { limit(RLIMIT_MEMLOCK, bytes), drop_privileges(); }

static void allocate_every_size(void) {
    for (size_t size = 16; size < 100000; size += size / 8) escape(filled(size, 1));
}

/* As time and key daemons do, under the default limit. */
SCENARIO(lock_then_allocate) {
    limit_locking(8 * MIB);
    REQUIRE(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    allocate_every_size();
}

SCENARIO(allocate_then_lock) {
    limit_locking(8 * MIB), allocate_every_size(), free(filled(3 * MIB, 1));
    REQUIRE(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    allocate_every_size();
}

SCENARIO(lock_then_leak) {
    limit_locking(8 * MIB);
    REQUIRE(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    fill(slots), leak(32), verify(slots);
}

/* glibc unmaps such a buffer, which unlocks it. */
SCENARIO(freeing_unlocks) {
    limit_locking(8 * MIB);
    EACH(i) {
        char *buffer = filled(2 * MIB, 1);
        slots[i] = filled(200000, 'k');
        REQUIRE(mlock(buffer, 2 * MIB) == 0);
        free(buffer);
        REQUIRE(process_status("VmLck:") == 0);
    }
}

/* 60 MiB live, a leak, and room for a thread's stack all along. */
static void serve_within(int resource) {
    enum { LIVE = 60000 };
    char *volatile *live = table(LIVE);
    limit(resource, 100 * MIB);
    for (size_t i = 0; i < LIVE; i++) live[i] = filled(1000, 'k');
    for (int round = 0; round < 30; round++) leak(10), munmap(map_anonymous(8 * MIB, MAP_PRIVATE), 8 * MIB);
    join(spawn(nothing, NULL));
    for (size_t i = 0; i < LIVE; i++) REQUIRE(all_bytes(live[i], 1000, 'k'));
}
SCENARIO(leak_within_data_limit) { serve_within(RLIMIT_DATA); }
SCENARIO(leak_within_address_limit) { serve_within(RLIMIT_AS); }

/* What one phase frees, the next needs for other sizes or for its own mappings. */
SCENARIO(freed_room_serves_anything) {
    char *volatile *blocks = table(140000);
    limit(RLIMIT_DATA, 100 * MIB);
    for (size_t size = 500; size < 100 * MIB; size *= 40) {
        size_t count = 70000000 / size;
        for (size_t i = 0; i < count; i++) blocks[i] = filled(size, 1);
        escape(filled(size < MIB ? size : 1, 1));
        for (size_t i = 0; i < count; i++) free(blocks[i]);
        munmap(map_anonymous(70 * MIB, MAP_PRIVATE), 70 * MIB);
    }
}

SCENARIO(realloc_needs_no_second_copy) {
    limit(RLIMIT_AS, 120 * MIB);
    char *buffer = filled(60 * MIB, 'b');
    for (size_t size = 70; size <= 90; size += 10) {
        slots[size / 10] = filled(200000, 'k');
        REQUIRE((buffer = realloc(buffer, size * MIB)));
        memset(buffer + (size - 10) * MIB, 'b', 10 * MIB);
    }
    leak(64);
    REQUIRE(all_bytes(buffer, 90 * MIB, 'b') && all_bytes(slots[7], 200000, 'k'));
}

/* As when a damaged file states a vast length. */
SCENARIO(refused_realloc_takes_no_room) {
    limit(RLIMIT_AS, 120 * MIB);
    char *buffer = filled(MIB, 'b');
    REQUIRE(!realloc(opaque(buffer), 80 * 1024 * MIB) && all_bytes(buffer, MIB, 'b'));
    escape(filled(80 * MIB, 1));
}

static long faults(void) {
    struct rusage usage;
    return getrusage(RUSAGE_SELF, &usage), usage.ru_minflt;
}

static void use_buffers(void) {
    EACH(i) slots[i] = i % 2 ? filled(MIB, 1) : memset(opaque(calloc(1, MIB)), 1, MIB);
    EACH(i) free(slots[i]);
}

SCENARIO(never_trimmed) {
    REQUIRE(mallopt(M_TRIM_THRESHOLD, -1) == 1 && mallopt(M_MMAP_MAX, 0) == 1);
    free(filled(100 * MIB, 1));
    long before = faults();
    for (int round = 0; round < 4; round++) use_buffers(), free(filled(90 * MIB, 1));
    REQUIRE(resident_bytes() > 100 * MIB && faults() - before < 1000);
    REQUIRE(malloc_trim(0) == 1 && resident_bytes() < 16 * MIB);
}

SCENARIO(reserve_serves_small_blocks) {
    enum { BLOCKS = 100000 };
    char *volatile *blocks = table(BLOCKS);
    REQUIRE(mallopt(M_TRIM_THRESHOLD, -1) == 1 && mallopt(M_MMAP_MAX, 0) == 1);
    free(filled(100 * MIB, 1));
    size_t before = resident_bytes();
    for (size_t i = 0; i < BLOCKS; i++) blocks[i] = filled(500, 'k');
    REQUIRE(resident_bytes() < before + 8 * MIB);
    for (size_t i = 0; i < BLOCKS; i++) REQUIRE(all_bytes(blocks[i], 500, 'k'));
}

/* The rest run under a cap of 64 MiB. */

static void **volatile kept;

NOINLINE static bool keep_one(void) {
    void **node = malloc(120);
    if (node) memset(node, 'k', 120), *node = kept, kept = node;
    return node;
}

NOINLINE static void check_kept(void) {
    for (void **node = kept; node; node = *node) REQUIRE(all_bytes(node + 1, 112, 'k'));
}

/* The survivors of each size keep its slabs, whose empty pages must not count against the cap. */
SCENARIO(drifting_sizes) {
    static void *volatile cache[1024];
    for (int i = 0; i < 48 << 13; i++) REQUIRE(keep_one());
    for (size_t total = 0, size; total < 100 * MIB; total += size) {
        void *request = filled(size = 16 + (total >> 21) * 208 % 3000, 'r');
        if (rand() % 100 == 0) cache[rand() % COUNT(cache)] = request;
    }
    check_kept();
    struct cgc_stats now = stats();
    REQUIRE(now.collections < 40 && now.reclaimed_bytes > 80 * MIB);
    REQUIRE(now.peak_heap_bytes <= 64 * MIB);
}

SCENARIO(full_of_live_data) {
    while (keep_one()) {}
    /* Sooner or later an allocation fails without a collection. */
    for (size_t before = 0; before != stats().collections;) {
        before = stats().collections;
        REQUIRE(!keep_one());
    }
    check_kept();
    while (kept) {
        void **node = kept;
        kept = *node, free(node);
    }
    fill(slots), leak(128), verify(slots);
}
