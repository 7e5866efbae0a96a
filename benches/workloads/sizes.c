/* Workloads beyond the small size classes, and one whose sizes do not stay put. */
#include "workloads.h"

/* Replaces random entries of a table with blocks from `least` to `most` bytes, each doubling of
 * size as likely as the next, and writes to every page of them. */
static uint64_t churn_sizes(size_t count, long steps, size_t least, size_t most) {
    unsigned char **table = calloc(count, sizeof *table);
    int doublings = 64 - __builtin_clzl((most - 1) / least);
    uint64_t seed = 7, sum = 0;
    for (long step = 0; step < steps; step++) {
        size_t size = least << next_random(&seed) % doublings;
        size += next_random(&seed) % size;
        if (size > most) size = most;
        unsigned char **entry = &table[next_random(&seed) % count];
        if (*entry) sum += **entry, release(*entry);
        *entry = malloc(size);
        for (size_t offset = 0; offset < size; offset += 4 * KIB) (*entry)[offset] = step;
        escape(*entry);
    }
    return sum;
}

uint64_t medium_objects(void) { return churn_sizes(500, 30000, KIB, MIB); }
uint64_t large_objects(void) { return churn_sizes(8, 100, MIB, 100 * MIB); }

/* Shifting sizes: each phase fills the heap with another range of sizes, and drops all but a
 * scattered few of the blocks before it. Memory has to move between size classes. */
enum { PHASES = 24, SURVIVOR_EVERY = 200, TYPICAL_SIZES = 8, SMALLEST = 24 };
#define PHASE_BYTES (32 * MIB)

uint64_t shifting_sizes(void) {
    unsigned char **blocks = calloc(PHASE_BYTES / SMALLEST, sizeof *blocks);
    uint64_t seed = 11, sum = 0;
    for (int phase = 0; phase < PHASES; phase++) {
        size_t least = (size_t)SMALLEST << phase * 3 % TYPICAL_SIZES, count = PHASE_BYTES / least;
        for (size_t i = 0; i < count; i++) {
            size_t size = least + next_random(&seed) % least;
            if (blocks[i]) sum += *blocks[i], release(blocks[i]);
            blocks[i] = memset(malloc(size), phase, size);
        }
        for (size_t i = 0; i < count; i++)
            if (next_random(&seed) % SURVIVOR_EVERY) sum += *blocks[i], release(blocks[i]), blocks[i] = NULL;
    }
    return sum;
}
