/* The calls of gperftools' tcmalloc. */
#include "scenario.h"
#include <gperftools/malloc_extension_c.h>
#include <gperftools/nallocx.h>
#include <gperftools/tcmalloc.h>

void *tc_new(size_t size), *tc_newarray_aligned(size_t size, size_t alignment);
void tc_delete_sized(void *block, size_t size), tc_deletearray_aligned(void *block, size_t alignment);

static size_t figure(const char *name) {
    size_t value;
    REQUIRE(MallocExtension_GetNumericProperty(name, &value));
    return value;
}

static void leak_blocks(void) {
    for (long i = 0; i < 136 << 8; i++) {
        escape(memset(tc_malloc(4000), 0xEE, VICTIM_SIZE)), escape(memset(tc_new(4000), 0xEE, VICTIM_SIZE));
        escape(memset(tc_memalign(64, 4000), 0xEE, VICTIM_SIZE));
    }
    leak(16);
}

SCENARIO(calls) {
    for (size_t size = 1; size < 4 * MIB; size = 3 * size + 1) {
        char *block = filled(size, 't');
        size_t usable = tc_malloc_size(block);
        REQUIRE(usable >= size && usable == nallocx(size, 0) && usable == MallocExtension_GetAllocatedSize(block));
        REQUIRE(usable == MallocExtension_GetEstimatedAllocatedSize(size));
        REQUIRE(MallocExtension_GetOwnership(block) == MallocExtension_kOwned);
        block = tc_realloc(block, 2 * size);
        REQUIRE(all_bytes(block, size, 't'));
        tc_free_sized(block, 2 * size), free(tc_calloc(size, 1)), tc_free(malloc(size));
        tc_delete_sized(tc_new(size), size), tc_deletearray_aligned(tc_newarray_aligned(size, 512), 512);
    }
    REQUIRE(MallocExtension_GetOwnership(&arguments) == MallocExtension_kNotOwned);

    size_t allocated = figure("generic.current_allocated_bytes");
    void *large = filled(32 * MIB, 1);
    REQUIRE(figure("generic.current_allocated_bytes") >= allocated + 31 * MIB &&
            figure("generic.heap_size") >= 32 * MIB);
    free(large);
    REQUIRE(figure("generic.current_allocated_bytes") < allocated + MIB);
    char text[8192];
    MallocExtension_GetStats(text, sizeof text), MallocExtension_ReleaseFreeMemory(), MallocExtension_MarkThreadIdle();
    REQUIRE(strstr(text, "MALLOC:"));
    hold_on_stack(leak_blocks);
}
