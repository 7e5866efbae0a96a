/* jemalloc's own calls. */
#include "scenario.h"
#include <jemalloc/jemalloc.h>
#include <malloc.h>

static size_t figure(const char *name) {
    size_t by_name, by_mib, mib[2], length = COUNT(mib), size = sizeof by_name;
    REQUIRE(mallctl("epoch", NULL, NULL, &(uint64_t){1}, sizeof(uint64_t)) == 0);
    REQUIRE(mallctl(name, &by_name, &size, NULL, 0) == 0 && mallctlnametomib(name, mib, &length) == 0);
    REQUIRE(mallctlbymib(mib, length, &by_mib, &size, NULL, 0) == 0);
    return by_name < by_mib ? by_name : by_mib;
}

static void ignore(__attribute__((unused)) void *state, __attribute__((unused)) const char *text) {}

static void resize(int flags, size_t alignment) {
    static const size_t sizes[] = {1, 100, 101, 5000, 4000, 40000, 70000, 3 << 20, 50000, 30, 40};
    char *block = mallocx(1, flags | MALLOCX_ZERO);
    size_t written = 0;
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t good = nallocx(sizes[i], flags);
        char *fresh = mallocx(sizes[i], flags);
        REQUIRE(good >= sizes[i] && sallocx(fresh, flags) == good && (uintptr_t)fresh % alignment == 0);
        dallocx(memset(fresh, 0xEE, good), flags);
        block = rallocx(block, sizes[i], flags | MALLOCX_ZERO);
        size_t usable = sallocx(block, 0), kept = written < good ? written : good;
        REQUIRE(usable >= good && usable == malloc_usable_size(block) && (uintptr_t)block % alignment == 0);
        REQUIRE(all_bytes(block, kept, 'r') && all_bytes(block + kept, usable - kept, 0));
        REQUIRE(xallocx(block, sizes[i], 0, flags) == usable);
        memset(block, 'r', written = usable);
    }
    REQUIRE(!rallocx(block, opaque_word(SIZE_MAX - 9), flags) && !mallocx(opaque_word(SIZE_MAX - 9), flags));
    REQUIRE(nallocx(opaque_word(SIZE_MAX - 9), flags) == 0);
    sdallocx(block, 40, flags);
}

SCENARIO(calls) {
    resize(0, 16), resize(MALLOCX_ALIGN(128) | MALLOCX_TCACHE_NONE, 128), resize(MALLOCX_ALIGN(1 << 16), 1 << 16);

    size_t allocated = figure("stats.allocated");
    void *large = filled(32 * MIB, 1), *small = filled(40, 1);
    REQUIRE(figure("stats.allocated") >= allocated + 31 * MIB);
    REQUIRE(figure("stats.active") >= 32 * MIB && figure("stats.resident") >= 32 * MIB);
    free(large);
    REQUIRE(figure("stats.allocated") < allocated + MIB);
    malloc_stats_print(ignore, NULL, NULL);
    REQUIRE(mallctl("arena.4096.purge", NULL, NULL, NULL, 0) == 0 &&
            mallctl("thread.tcache.flush", NULL, NULL, NULL, 0) == 0);

    unsigned arena, found;
    REQUIRE(mallctl("arenas.create", &arena, &(size_t){sizeof arena}, NULL, 0) == 0);
    int in_arena = MALLOCX_ARENA(arena) | MALLOCX_TCACHE_NONE;
    char **slots = rallocx(filled(8, 's'), VICTIMS * sizeof *slots, in_arena);
    REQUIRE(all_bytes(slots, 8, 's'));
    REQUIRE(mallctl("arenas.lookup", &found, &(size_t){sizeof found}, &slots, sizeof slots) == 0 && found == arena);
    REQUIRE(mallctl("arenas.lookup", &found, &(size_t){sizeof found}, &small, sizeof small) == 0 && found != arena);
    size_t use[6];
    REQUIRE(mallctl("experimental.utilization.query", use, &(size_t){sizeof use}, &small, sizeof small) == 0 &&
            use[2] > 0);
    REQUIRE(mallctl("experimental.utilization.batch_query", use, &(size_t){sizeof use}, (void *[]){small, slots},
                    2 * sizeof small) == 0);
    REQUIRE(use[1] > 0 && use[4] > 1);

    fill(slots);
    for (long i = 0; i < LEAK_MIB << 10; i++) escape(memset(mallocx(1024, i % 2 ? MALLOCX_ARENA(0) : 0), 0xEE, 1024));
    leak(16), verify(slots);
    dallocx(slots, in_arena);
    char name[40];
    snprintf(name, sizeof name, "arena.%u.destroy", arena);
    REQUIRE(mallctl(name, NULL, NULL, NULL, 0) == 0);
}
