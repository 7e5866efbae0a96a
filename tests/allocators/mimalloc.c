/* mimalloc's own calls. */
#include "scenario.h"
#include <malloc.h>
#include <mimalloc.h>

static bool count_block(__attribute__((unused)) const mi_heap_t *heap,
                        __attribute__((unused)) const mi_heap_area_t *area, void *block,
                        __attribute__((unused)) size_t size, void *count) {
    return *(int *)count += block != NULL, true;
}

static int blocks_in(mi_heap_t *heap) {
    int count = 0;
    mi_heap_collect(heap, true), mi_heap_visit_blocks(heap, true, count_block, &count);
    return count;
}

static size_t committed(void) {
    size_t bytes;
    mi_process_info(NULL, NULL, NULL, NULL, NULL, &bytes, NULL, NULL);
    return bytes;
}

static void check_blocks(size_t size) {
    char *block = filled(size, 'm');
    REQUIRE(mi_usable_size(block) == mi_good_size(size) && mi_expand(block, size) == block &&
            !mi_expand(block, 4 * size + 99));
    REQUIRE(mi_is_in_heap_region(block) && mi_check_owned(block) &&
            mi_heap_contains_block(mi_heap_get_backing(), block));
    block = mi_realloc_aligned(mi_reallocn(mi_new_realloc(mi_reallocf(block, size + 1), size + 2), size, 2), 3 * size,
                               1024);
    REQUIRE(all_bytes(block, size, 'm') && (uintptr_t)block % 1024 == 0 &&
            !mi_reallocn(block, opaque_word(SIZE_MAX), 2));
    block = mi_realloc_aligned_at(block, 4 * size, 64, 8);
    REQUIRE(all_bytes(block, size, 'm') && (uintptr_t)(block + 8) % 64 == 0);
    free(block);

    block = mi_recalloc(memset(mi_zalloc_aligned(size, 256), 'z', size), size, 3);
    REQUIRE(all_bytes(block, size, 'z') && all_bytes(block + size, 2 * size, 0));
    block = mi_realloc(block, 0);
    REQUIRE(block);
    mi_free_size(block, 0), mi_cfree(malloc(size)), free(mi_new_n(size, 2)), free(mi_mallocn(size, 2));
}

SCENARIO(calls) {
    for (size_t size = 1; size < MIB; size = 3 * size + 1) check_blocks(size);
    char *text = mi_strndup("mimalloc", 2);
    REQUIRE(strcmp(text, "mi") == 0 && !mi_malloc_aligned(8, opaque_word(24)));

    size_t before = committed();
    void *large = filled(48 * MIB, 1);
    REQUIRE(committed() >= before + 32 * MIB);
    mi_free(large), mi_collect(true);

    mi_heap_t *heap = mi_heap_new();
    char **slots = mi_heap_calloc(heap, VICTIMS, sizeof *slots);
    text = mi_heap_realloc(heap, text, 500);
    REQUIRE(strcmp(text, "mi") == 0 && mi_heap_contains_block(heap, text) && malloc_usable_size(text) >= 500);
    mi_free(mi_heap_malloc(heap, 10)), free(mi_heap_malloc(heap, 10)), free(realloc(mi_heap_malloc(heap, 10), 99));
    REQUIRE(blocks_in(heap) == 2 && !mi_heap_contains_block(heap, filled(8, 0)));

    fill(slots);
    for (long i = 0; i < 136 << 8; i++) {
        escape(memset(mi_malloc(4000), 0xEE, VICTIM_SIZE)), escape(memset(mi_new(4000), 0xEE, VICTIM_SIZE));
        escape(memset(mi_zalloc_aligned(4000, 64), 0xEE, VICTIM_SIZE));
    }
    leak(16), verify(slots);
    mi_heap_destroy(heap);
}
