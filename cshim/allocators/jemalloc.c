/* jemalloc's `mallocx` family, and the answers of `mallctl` that concern our blocks.
 *
 * An arena that the program has made stays jemalloc's: it may be reset as a whole, or lie in special memory. */
#include "allocators.h"
#include <errno.h>
#include <string.h>

enum { ZERO = 0x40, ARENA_SHIFT = 20 };

static struct {
    void *(*mallocx)(size_t size, int flags), *(*rallocx)(void *block, size_t size, int flags);
    size_t (*xallocx)(void *block, size_t size, size_t extra, int flags), (*sallocx)(const void *block, int flags),
        (*nallocx)(size_t size, int flags);
    void (*dallocx)(void *block, int flags), (*sdallocx)(void *block, size_t size, int flags);
    int (*mallctl)(const char *name, void *old, size_t *old_size, void *new, size_t new_size);
    int (*mallctlbymib)(const size_t *mib, size_t length, void *old, size_t *old_size, void *new, size_t new_size);
    int (*mallctlnametomib)(const char *name, size_t *mib, size_t *length);
} original;

/* ---- Blocks ---- */

__attribute__((noinline)) static bool is_automatic(unsigned arena) {
    static _Atomic unsigned known;
    unsigned count = known;
    if (!count && original.mallctl("opt.narenas", &count, &(size_t){sizeof count}, NULL, 0) == 0) known = count;
    return arena < count;
}

/* The flags hold the arena's number plus one. */
static bool names_own_arena(int flags) {
    return (unsigned)flags >> ARENA_SHIFT && !is_automatic(((unsigned)flags >> ARENA_SHIFT) - 1);
}

static void *mallocx(size_t size, int flags) {
    return names_own_arena(flags) ? original.mallocx(size, flags)
                                  : cgc_allocate(size, CALL_SITE, cgc_alignment_in(flags), flags & ZERO);
}

static void *rallocx(void *block, size_t size, int flags) {
    if (cgc_is_foreign(block)) return original.rallocx(block, size, flags);
    if (!names_own_arena(flags)) return cgc_resize(block, size, CALL_SITE, cgc_alignment_in(flags), flags & ZERO);
    void *new = original.mallocx(size, flags);
    if (!new) return NULL;
    size_t old_size = cgc_usable_size(block), new_size = original.sallocx(new, 0);
    memcpy(new, block, old_size < new_size ? old_size : new_size);
    return cgc_free(block), new;
}

/* To return the old size is how `xallocx` declines. */
static size_t xallocx(void *block, size_t size, size_t extra, int flags) {
    return cgc_is_foreign(block) ? original.xallocx(block, size, extra, flags) : cgc_usable_size(block);
}

static size_t sallocx(const void *block, int flags) {
    return cgc_is_foreign(block) ? original.sallocx(block, flags) : cgc_usable_size(block);
}
static size_t nallocx(size_t size, int flags) {
    return names_own_arena(flags) ? original.nallocx(size, flags) : cgc_good_size(size, cgc_alignment_in(flags));
}
static void dallocx(void *block, int flags) {
    cgc_is_foreign(block) ? original.dallocx(block, flags) : cgc_free(block);
}
static void sdallocx(void *block, size_t size, int flags) {
    cgc_is_foreign(block) ? original.sdallocx(block, size, flags) : cgc_free(block);
}

/* ---- Control ---- */

enum control { ALLOCATED, ACTIVE, RESIDENT, MAPPED, LOOKUP, QUERY, BATCH_QUERY, OTHER };

static const char names[OTHER][40] = {
    [ALLOCATED] = "stats.allocated",
    [ACTIVE] = "stats.active",
    [RESIDENT] = "stats.resident",
    [MAPPED] = "stats.mapped",
    [LOOKUP] = "arenas.lookup",
    [QUERY] = "experimental.utilization.query",
    [BATCH_QUERY] = "experimental.utilization.batch_query",
};

/* Answers for one block. Ours is in arena 0, and alone in a full slab, so there is no gain in moving it. */
static int describe(enum control control, void *answer, size_t size, void **block) {
    if (!cgc_is_in_heap(*block)) return original.mallctl(names[control], answer, &size, block, sizeof *block);
    memset(answer, 0, size);
    /* The free regions, all regions and bytes of the slab. A single query puts an address first. */
    if (control != LOOKUP)
        memcpy((size_t *)answer + (control == QUERY), (size_t[]){0, 1, cgc_usable_size(*block)}, 3 * sizeof(size_t));
    return 0;
}

static int control_blocks(enum control control, char *answers, const size_t *answers_size, void **blocks,
                          size_t blocks_size) {
    size_t count = blocks_size / sizeof *blocks,
           size = control == LOOKUP ? sizeof(unsigned) : (control == QUERY ? 6 : 3) * sizeof(size_t);
    bool has_valid_count = count && blocks_size % sizeof *blocks == 0 && (count == 1 || control == BATCH_QUERY);
    if (!answers || !answers_size || !blocks || !has_valid_count || *answers_size != count * size) return EINVAL;
    int error = 0;
    for (size_t i = 0; i < count && !error; i++) error = describe(control, answers + i * size, size, blocks + i);
    return error;
}

/* A program may shed load by these totals, so they count our heap too. It could cure no
 * fragmentation there, and is shown none. */
static int control_total(enum control control, size_t *total, size_t *total_size, void *new, size_t new_size) {
    int error = original.mallctl(names[control], total, total_size, new, new_size);
    if (!error && total && total_size) *total += control <= ACTIVE ? cgc_bytes_in_use() : cgc_footprint();
    return error;
}

static int run(enum control control, void *old, size_t *old_size, void *new, size_t new_size) {
    return control <= MAPPED ? control_total(control, old, old_size, new, new_size)
                             : control_blocks(control, old, old_size, new, new_size);
}

static int mallctl(const char *name, void *old, size_t *old_size, void *new, size_t new_size) {
    enum control control = 0;
    while (control < OTHER && strcmp(name, names[control]) != 0) control++;
    return control == OTHER ? original.mallctl(name, old, old_size, new, new_size)
                            : run(control, old, old_size, new, new_size);
}

/* The numbers that stand for each name, a byte for each and plus one. They are noted as the program asks for them. */
static _Atomic uint64_t mibs[OTHER];

static uint64_t packed(const size_t *mib, size_t length) {
    uint64_t bytes = 0;
    for (size_t i = 0; i < length; i++) {
        if (i == sizeof bytes || mib[i] >= UINT8_MAX) return 0;
        bytes = bytes << 8 | (mib[i] + 1);
    }
    return bytes;
}

static int mallctlnametomib(const char *name, size_t *mib, size_t *length) {
    int error = original.mallctlnametomib(name, mib, length);
    for (enum control control = 0; control < OTHER && !error; control++)
        if (strcmp(name, names[control]) == 0) mibs[control] = packed(mib, *length);
    return error;
}

static int mallctlbymib(const size_t *mib, size_t length, void *old, size_t *old_size, void *new, size_t new_size) {
    uint64_t wanted = packed(mib, length);
    for (enum control control = 0; control < OTHER && wanted; control++)
        if (mibs[control] == wanted) return run(control, old, old_size, new, new_size);
    return original.mallctlbymib(mib, length, old, old_size, new, new_size);
}

void cgc_plan_jemalloc(struct cgc_rebinding *plan) {
#define SERVE(name) (original.name = cgc_stand_in(plan, #name, name))
    SERVE(mallocx), SERVE(rallocx), SERVE(xallocx), SERVE(sallocx), SERVE(nallocx), SERVE(dallocx), SERVE(sdallocx);
    SERVE(mallctl), SERVE(mallctlnametomib), SERVE(mallctlbymib);
}
