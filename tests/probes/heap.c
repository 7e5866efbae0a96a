/* Where cgc's allocator promises more than glibc's: misuse does no harm, and pages go back. */
#include "probe.h"

static const size_t sizes[] = {8, VICTIM_SIZE, 1000, 20000, 300000, 8 * MIB};

/* A block handed out twice would show as a wrong byte. */
static void require_sound_heap(uint64_t invalid_frees) {
    for (size_t s = 0; s < COUNT(sizes); s++) {
        char *volatile blocks[600];
        size_t count = sizes[s] > 20000 ? 4 : COUNT(blocks);
        for (size_t i = 0; i < count; i++) blocks[i] = filled(sizes[s], i % 251);
        leak(8);
        for (size_t i = 0; i < count; i++) REQUIRE(all_bytes(blocks[i], sizes[s], i % 251));
    }
    REQUIRE(stats().invalid_frees == invalid_frees);
}

static void free_twice(void (*between)(void *)) {
    for (size_t s = 0; s < COUNT(sizes); s++) {
        void *volatile block = filled(sizes[s], 1), *other = filled(sizes[s], 1);
        free(block), between(other), free(block);
    }
    require_sound_heap(COUNT(sizes));
}

static void nothing(void *other) { (void)other; }
static void collect(void *other) { cgc_collect(), escape(other); }
SCENARIO(double_free) { free_twice(nothing); }
SCENARIO(double_free_around_another) { free_twice(free); }
SCENARIO(double_free_around_a_collection) { free_twice(collect); }

static void *volatile doomed[COUNT(sizes)];
static void *free_doomed(void *unused) {
    wait_until_finished();
    for (size_t s = 0; s < COUNT(sizes); s++) free(doomed[s]);
    return unused;
}
static void allocate_and_free_doomed(void) {
    for (size_t s = 0; s < COUNT(sizes); s++) doomed[s] = filled(sizes[s], 1);
    for (size_t s = 0; s < COUNT(sizes); s++) free(doomed[s]);
}
SCENARIO(double_free_by_two_threads) {
    beside(spawn(free_doomed, NULL), allocate_and_free_doomed);
    require_sound_heap(COUNT(sizes));
}

SCENARIO(free_of_foreign_memory) {
    static char global[64];
    char local[64], *mapped = memset(map_anonymous(2 * PAGE, MAP_PRIVATE), 1, 2 * PAGE);
    void *foreign[] = {global + 16, local, "literal", mapped, mapped + PAGE, (void *)16, (void *)-4096l};
    for (size_t i = 0; i < COUNT(foreign); i++) free(opaque(foreign[i]));
    require_sound_heap(COUNT(foreign));
    REQUIRE(all_bytes(global, sizeof global, 0) && all_bytes(mapped, 2 * PAGE, 1));
}

SCENARIO(free_inside_a_block) {
    char *volatile blocks[COUNT(sizes)];
    for (size_t s = 0; s < COUNT(sizes); s++) {
        blocks[s] = filled(sizes[s], 'i');
        free(opaque(blocks[s] + 1)), free(opaque(blocks[s] + sizes[s] / 2));
    }
    require_sound_heap(2 * COUNT(sizes));
    for (size_t s = 0; s < COUNT(sizes); s++) REQUIRE(all_bytes(blocks[s], sizes[s], 'i'));
}

/* glibc's headers may be too old, or too new, to declare these. */
SCENARIO(other_ways_to_free) {
    void (*sized)(void *, size_t) = (void (*)(void *, size_t))dlsym(RTLD_DEFAULT, "free_sized");
    void (*aligned)(void *, size_t, size_t) =
        (void (*)(void *, size_t, size_t))dlsym(RTLD_DEFAULT, "free_aligned_sized");
    void (*old)(void *) = (void (*)(void *))dlsym(RTLD_DEFAULT, "cfree");
    REQUIRE(sized && aligned && old);
    sized(NULL, 0), aligned(NULL, 64, 0), old(NULL);
    for (int i = 0; i < 50000; i++)
        sized(malloc(1000), 1000), aligned(aligned_alloc(256, 1024), 256, 1024), old(malloc(1000));
    REQUIRE(stats().collections == 0 && stats().peak_heap_bytes < 16 * MIB);
    require_sound_heap(0);
}

enum { PEAK = 200 << 20 };
static void *volatile peak[PEAK / 1000];

static void build_peak(size_t size) {
    for (size_t i = 0; i < PEAK / size; i++) peak[i] = filled(size, 1);
    REQUIRE(resident_bytes() > PEAK);
}

/* Pages may go back lazily, so the program goes on working, in sizes of every kind. */
static void require_fall(bool frees) {
    for (double start = seconds(); resident_bytes() > PEAK / 4;) {
        REQUIRE(seconds() < start + 30);
        void *volatile blocks[2000];
        for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(16 + i % 100 * 40, 1);
        for (size_t i = 0; i < COUNT(blocks) && frees; i++) free(blocks[i]);
    }
}

static void fall_after(size_t size, bool frees) {
    build_peak(size);
    for (size_t i = 0; i < PEAK / size; i++) free(frees ? peak[i] : NULL), peak[i] = NULL;
    require_fall(frees);
}
SCENARIO(small_blocks_freed) { fall_after(1000, true); }
SCENARIO(large_blocks_freed) { fall_after(5 * MIB, true); }
SCENARIO(small_blocks_leaked) { fall_after(1000, false); }
SCENARIO(large_blocks_leaked) { fall_after(5 * MIB, false); }
