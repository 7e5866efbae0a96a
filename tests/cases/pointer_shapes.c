/* Pointers that are not a plain aligned word holding the start of a block. */
#include "scenario.h"
#include <malloc.h>

/* Around every boundary that a size-class allocator is likely to have. */
static const size_t sizes[] = {1,     8,      15,     16,     17,   32,      48,     64,    127,
                               128,   256,    1024,   4095,   4096, 8192,    16384,  32768, 65535,
                               65536, 131072, 262144, 524288, MIB,  2 * MIB, 4 * MIB};
enum { COPIES = 3 };
static char *volatile kept[COUNT(sizes)][COPIES];

/* Leaks every size in the table, so that each is reused if it was wrongly reclaimed. */
static void leak_every_size(void) {
    scrub_stack();
    for (size_t s = 0; s < COUNT(sizes); s++)
        for (size_t total = 0; total < 12 * MIB; total += sizes[s] + 128) filled(sizes[s], 0xEE);
}

/* Keeps blocks of each size only by a pointer `offset` bytes from their start. */
NOINLINE static void keep_at(void *(*allocate)(size_t), ssize_t (*offset)(size_t size, int copy)) {
    for (size_t s = 0; s < COUNT(sizes); s++)
        for (int copy = 0; copy < COPIES; copy++) {
            kept[s][copy] = (char *)memset(opaque(allocate(sizes[s])), s, sizes[s]) + offset(sizes[s], copy);
            escape(allocate(sizes[s]));
        }
    leak_every_size();
    for (size_t s = 0; s < COUNT(sizes); s++)
        for (int copy = 0; copy < COPIES; copy++)
            REQUIRE(all_bytes(kept[s][copy] - offset(sizes[s], copy), sizes[s], s));
}

static ssize_t at_end(size_t size, int copy) { return (void)copy, size; }
static ssize_t inside(size_t size, int copy) { return size * (copy + 1) / (COPIES + 1); }
static ssize_t one_element_before(size_t size, int copy) { return (void)size, -(int[]){8, 4, 1}[copy]; }

static void *zeroed(size_t size) { return calloc(size, 1); }
static void *page_aligned(size_t size) { return memalign(PAGE, size); }
static void *grown(size_t size) { return realloc(opaque(malloc(size - size / 8)), size); }
static void *shrunk(size_t size) { return realloc(opaque(malloc(size + size / 2)), size); }

SCENARIO(inside_any_size) { keep_at(malloc, inside); }
SCENARIO(past_the_end) { keep_at(malloc, at_end); }
SCENARIO(past_the_end_of_calloc) { keep_at(zeroed, at_end); }
SCENARIO(past_the_end_of_memalign) { keep_at(page_aligned, at_end); }
SCENARIO(past_the_end_after_growing) { keep_at(grown, at_end); }
SCENARIO(past_the_end_after_shrinking) { keep_at(shrunk, at_end); }
SCENARIO(one_based) { keep_at(malloc, one_element_before); }
SCENARIO(one_based_memalign) { keep_at(page_aligned, one_element_before); }

static volatile uintptr_t words[VICTIMS];

SCENARIO(low_tags) {
    EACH(i) words[i] = (uintptr_t)victim(i) | (i % 15 + 1);
    leak_all();
    EACH(i) REQUIRE(intact((char *)(words[i] & ~(uintptr_t)15), i));
}

/* NaN-boxing interpreters keep 47 bits of the address. */
SCENARIO(seventeen_bit_tags) {
    EACH(i) words[i] = (uintptr_t)victim(i) | (0x1FFF0ul + i % 16) << 47;
    leak_all();
    EACH(i) REQUIRE(intact((char *)(words[i] << 17 >> 17), i));
}

SCENARIO(top_tags_on_the_heap) {
    volatile uintptr_t *boxed = malloc(sizeof words);
    EACH(i) boxed[i] = (uintptr_t)victim(i) | (i < 16 ? 1ul << i : i * 1021ul) << 48;
    leak_all();
    EACH(i) REQUIRE(intact((char *)(boxed[i] << 16 >> 16), i));
}

NOINLINE static void store_at(char *place, int id) {
    char *block = victim(id);
    memcpy(place, &block, sizeof block);
}

NOINLINE static void check_at(const char *place, int id) {
    char *block;
    memcpy(&block, place, sizeof block);
    REQUIRE(intact(block, id));
}

static void keep_strided(char *first, size_t stride) {
    EACH(i) store_at(first + i * stride, i);
    leak_all();
    EACH(i) check_at(first + i * stride, i);
}

/* A stride of 65 visits every offset within a 64-byte vector. */
SCENARIO(every_offset_on_the_stack) {
    char frame[VICTIMS * 65];
    keep_strided(frame, 65);
}
SCENARIO(every_offset_in_a_mapping) { keep_strided(map_anonymous(2 * PAGE, MAP_PRIVATE), 65); }
SCENARIO(every_offset_in_a_block) { keep_strided(malloc(VICTIMS * 65), 65); }

/* Large ranges are scanned in pieces; these pointers straddle every likely seam. */
enum { SEAM = 256 << 10 };
SCENARIO(across_seams_in_a_mapping) {
    keep_strided((char *)map_anonymous((VICTIMS + 1) * SEAM, MAP_PRIVATE) + SEAM - 3, SEAM);
}
SCENARIO(across_seams_in_a_block) { keep_strided((char *)malloc((VICTIMS + 1) * SEAM) + SEAM - 5, SEAM); }

SCENARIO(in_the_last_usable_bytes) {
    static char *volatile holders[VICTIMS];
    EACH(i) {
        holders[i] = malloc(8 + i * i * 37);
        store_at(holders[i] + malloc_usable_size(holders[i]) - 8, i);
    }
    leak_all();
    EACH(i) check_at(holders[i] + malloc_usable_size(holders[i]) - 8, i);
}

SCENARIO(to_empty_blocks) {
    EACH(i) words[i] = (uintptr_t)malloc(0);
    leak_all();
    for (int round = 0; round < 200000; round++) {
        uintptr_t fresh = (uintptr_t)opaque(malloc(0));
        EACH(i) REQUIRE(fresh != words[i]);
    }
}
