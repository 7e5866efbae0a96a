/* Seeded random calls to the malloc family, checked against a table of what each block must hold.
 * Overlapping blocks, lost contents or a reclaimed live block all show as a wrong byte. */
#include "scenario.h"
#include <malloc.h>

enum { SLOTS = 512, STEPS = 40000 };
struct shadow {
    pthread_mutex_t lock;
    unsigned char *block;
    size_t size;
    unsigned char byte;
};
static struct shadow table[SLOTS];

/* Spread evenly over the powers of two, with a rare large one. */
static size_t random_size(uint64_t *random) {
    int bits = next_random(random) % (next_random(random) % 64 ? 15 : 22);
    return next_random(random) % ((size_t)1 << bits) + 1;
}

static unsigned char *allocate(size_t size, uint64_t *random) {
    size_t alignment = (size_t)16 << next_random(random) % 13;
    void *block = NULL;
    switch (next_random(random) % 8) {
    case 0: REQUIRE(posix_memalign(&block, alignment, size) == 0 && (uintptr_t)opaque(block) % alignment == 0); break;
    case 1:
    case 2: REQUIRE((block = calloc(size, 1)) && all_bytes(block, size, 0)); break;
    default: block = malloc(size);
    }
    return block;
}

static void step(struct shadow *slot, uint64_t *random) {
    size_t size = random_size(random);
    REQUIRE(all_bytes(slot->block, slot->size, slot->byte));
    switch (next_random(random) % 4) {
    case 0:
        slot->block = realloc(slot->block, size);
        REQUIRE(all_bytes(slot->block, size < slot->size ? size : slot->size, slot->byte));
        break;
    case 1: free(slot->block), slot->block = NULL, slot->size = 0; return;
    case 2: free(slot->block), slot->block = allocate(size, random); break;
    default: slot->block = allocate(size, random); /* the old block leaks */
    }
    REQUIRE(slot->block && (uintptr_t)opaque(slot->block) % 16 == 0 && malloc_usable_size(slot->block) >= size);
    slot->size = next_random(random) % 2 ? size : malloc_usable_size(slot->block);
    slot->byte = next_random(random);
    memset(slot->block, slot->byte, slot->size);
}

static void *run(void *seed) {
    uint64_t random = (uintptr_t)seed;
    for (int i = 0; i < STEPS; i++) {
        struct shadow *slot = &table[next_random(&random) % SLOTS];
        pthread_mutex_lock(&slot->lock);
        step(slot, &random);
        pthread_mutex_unlock(&slot->lock);
    }
    return NULL;
}

SCENARIO(one_thread) {
    for (uintptr_t seed = 1; seed <= 4; seed++) run((void *)seed);
}

SCENARIO(shared_between_threads) {
    pthread_t threads[4];
    for (uintptr_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(run, (void *)(100 + i));
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}

static void run_with(const char *setting, const char *value) {
    setenv(setting, value, 1);
    if (!restarted()) restart();
    shared_between_threads();
}
SCENARIO(under_stress) { run_with("CGC_STRESS", "4M"); }
SCENARIO(with_frees_ignored) { run_with("CGC_FREE", "ignore"); }
SCENARIO(with_aligned_pointers) { run_with("CGC_POINTERS", "aligned"); }
SCENARIO(with_parallel_markers) { run_with("CGC_MARKERS", "3"); }
SCENARIO(near_the_heap_cap) { run_with("CGC_MAX_HEAP", "48M"); }
