/* The `tc_` functions of gperftools, and the methods of its `MallocExtension` that concern our blocks. */
#include "allocators.h"
#include <string.h>

#define IMPLEMENTATION "22TCMallocImplementation"

static struct {
    size_t (*allocated_size)(void *extension, const void *block);
    int (*ownership)(void *extension, const void *block);
    bool (*numeric_property)(void *extension, const char *name, size_t *value);
} original;

static size_t allocated_size(void *extension, const void *block) {
    return cgc_is_in_heap(block) ? cgc_usable_size(block) : original.allocated_size(extension, block);
}

static size_t estimated_size(__attribute__((unused)) void *extension, size_t size) {
    return cgc_good_size(size, 1) ?: size;
}

static int ownership(void *extension, const void *block) {
    enum { OWNED = 1 };
    return cgc_is_in_heap(block) ? OWNED : original.ownership(extension, block);
}

/* A program may shed load by these totals, so they count our heap too. */
static bool numeric_property(void *extension, const char *name, size_t *value) {
    if (!original.numeric_property(extension, name, value)) return false;
    if (strcmp(name, "generic.current_allocated_bytes") == 0) *value += cgc_bytes_in_use();
    if (strcmp(name, "generic.heap_size") == 0 || strcmp(name, "generic.total_physical_bytes") == 0)
        *value += cgc_footprint();
    return true;
}

static size_t nallocx(size_t size, int flags) { return cgc_good_size(size, cgc_alignment_in(flags)); }

void cgc_plan_tcmalloc(struct cgc_rebinding *plan) {
    static const char same[][20] = {
        "tc_malloc",  "tc_calloc", "tc_realloc",  "tc_memalign",  "tc_posix_memalign", "tc_valloc",
        "tc_pvalloc", "tc_free",   "tc_mallinfo", "tc_mallinfo2", "tc_malloc_stats",
    };
    static const char frees[][32] = {
        "tc_cfree",
        "tc_free_sized",
        "tc_free_aligned_sized",
        "sdallocx",
        "tc_delete",
        "tc_delete_sized",
        "tc_delete_nothrow",
        "tc_delete_aligned",
        "tc_delete_sized_aligned",
        "tc_delete_aligned_nothrow",
        "tc_deletearray",
        "tc_deletearray_sized",
        "tc_deletearray_nothrow",
        "tc_deletearray_aligned",
        "tc_deletearray_sized_aligned",
        "tc_deletearray_aligned_nothrow",
    };
    for (size_t i = 0; i < sizeof same / sizeof *same; i++) cgc_alias(plan, same[i], same[i] + strlen("tc_"));
    for (size_t i = 0; i < sizeof frees / sizeof *frees; i++) cgc_alias(plan, frees[i], "free");
    cgc_alias(plan, "tc_malloc_skip_new_handler", "malloc");
    cgc_alias(plan, "tc_malloc_size", "malloc_usable_size"), cgc_alias(plan, "malloc_size", "malloc_usable_size");
    cgc_stand_in(plan, "tc_nallocx", nallocx), cgc_stand_in(plan, "nallocx", nallocx);

    cgc_stand_in(plan, "tc_new", cgc_new), cgc_stand_in(plan, "tc_newarray", cgc_new);
    cgc_stand_in(plan, "tc_new_nothrow", cgc_new_nothrow), cgc_stand_in(plan, "tc_newarray_nothrow", cgc_new_nothrow);
    cgc_stand_in(plan, "tc_new_aligned", cgc_new_aligned), cgc_stand_in(plan, "tc_newarray_aligned", cgc_new_aligned);
    cgc_stand_in(plan, "tc_new_aligned_nothrow", cgc_new_aligned_nothrow),
        cgc_stand_in(plan, "tc_newarray_aligned_nothrow", cgc_new_aligned_nothrow);

    plan->virtual_table = "_ZTV" IMPLEMENTATION;
    original.allocated_size = cgc_stand_in(plan, "_ZN" IMPLEMENTATION "16GetAllocatedSizeEPKv", allocated_size);
    original.ownership = cgc_stand_in(plan, "_ZN" IMPLEMENTATION "12GetOwnershipEPKv", ownership);
    original.numeric_property = cgc_stand_in(plan, "_ZN" IMPLEMENTATION "18GetNumericPropertyEPKcPm", numeric_property);
    cgc_stand_in(plan, "_ZN" IMPLEMENTATION "25GetEstimatedAllocatedSizeEm", estimated_size);
}
