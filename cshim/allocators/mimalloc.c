/* mimalloc's `mi_` functions.
 *
 * What takes a `mi_heap_t` stays mimalloc's, since such a heap can be walked and destroyed as a whole.
 * So does a block that is aligned at an offset. */
#include "allocators.h"
#include <errno.h>
#include <string.h>

#define ORIGINAL(name) ((__typeof__(&name))original_##name)
/* Starts the definition of a stand-in that can call `ORIGINAL(name)`. */
#define STAND_IN(result, name, ...) \
    static void *original_##name;   \
    static result name(__VA_ARGS__)

static bool is_alignment(size_t number) { return number && !(number & (number - 1)); }

/* ---- New blocks ---- */

static void *allocate(size_t size, const void *site, size_t alignment, bool zeroed) {
    return is_alignment(alignment) ? cgc_allocate(size, site, alignment, zeroed) : NULL;
}

STAND_IN(void *, mi_zalloc, size_t size) { return cgc_allocate(size, CALL_SITE, 1, true); }
static void *mi_mallocn(size_t count, size_t size) {
    return cgc_allocate(cgc_product(count, size), CALL_SITE, 1, false);
}
static void *mi_malloc_aligned(size_t size, size_t alignment) { return allocate(size, CALL_SITE, alignment, false); }
static void *mi_zalloc_aligned(size_t size, size_t alignment) { return allocate(size, CALL_SITE, alignment, true); }
static void *mi_calloc_aligned(size_t count, size_t size, size_t alignment) {
    return allocate(cgc_product(count, size), CALL_SITE, alignment, true);
}
static void *mi_new_n(size_t count, size_t size) { return cgc_new_at(cgc_product(count, size), CALL_SITE, 0, true); }
static size_t mi_good_size(size_t size) { return cgc_good_size(size, 1) ?: size; }

static char *duplicate(const char *text, size_t most, const void *site) {
    if (!text) return NULL;
    size_t length = 0;
    while (length < most && text[length]) length++;
    char *copy = cgc_allocate(length + 1, site, 1, false);
    return copy ? copy[length] = 0, memcpy(copy, text, length) : NULL;
}

static char *mi_strdup(const char *text) { return duplicate(text, SIZE_MAX, CALL_SITE); }
static char *mi_strndup(const char *text, size_t most) { return duplicate(text, most, CALL_SITE); }

/* ---- Blocks of either heap ---- */

STAND_IN(void, mi_free, void *block) { cgc_is_foreign(block) ? ORIGINAL(mi_free)(block) : cgc_free(block); }
STAND_IN(void, mi_cfree, void *block) { cgc_is_foreign(block) ? ORIGINAL(mi_cfree)(block) : cgc_free(block); }
STAND_IN(size_t, mi_usable_size, const void *block) {
    return cgc_is_in_heap(block) ? cgc_usable_size(block) : ORIGINAL(mi_usable_size)(block);
}
static void *mi_expand(void *block, size_t size) { return block && size <= mi_usable_size(block) ? block : NULL; }
static void *mi__expand(void *block, size_t size) { return mi_expand(block, size) ?: (errno = ENOMEM, NULL); }

static void mi_ufree(void *block, size_t *size) {
    if (size) *size = mi_usable_size(block);
    mi_free(block);
}

/* ---- Whose a block is ---- */

/* Ours pass for blocks of the heap that a program starts with, which no thread owns and none should move. */
static void *(*first_heap)(void);

// clang-format off
#define ABOUT_BLOCKS(X)                                                                                        \
    X(mi_is_in_heap_region, bool, a, true) X(mi_check_owned, bool, a, true) X(mi_any_heap_contains, bool, a, true) \
    X(mi_heap_of, void *, a, first_heap()) X(mi_thread_id_of, size_t, a, 0)                                    \
    X(mi_heap_contains_block, bool, b, a == first_heap()) X(mi_heap_check_owned, bool, b, a == first_heap())   \
    X(mi_heap_contains, bool, b, a == first_heap()) X(mi_unsafe_heap_page_is_under_utilized, bool, b, false)
// clang-format on

#define DEFINE_ABOUT_BLOCK(name, result, block, answer)                  \
    STAND_IN(result, name, void *a, void *b, size_t c) {                 \
        return cgc_is_in_heap(block) ? answer : ORIGINAL(name)(a, b, c); \
    }
ABOUT_BLOCKS(DEFINE_ABOUT_BLOCK)

/* ---- Resizing ---- */

static void *resize(void *block, size_t size, const void *site, size_t alignment, bool zeroed) {
    return is_alignment(alignment ?: 1) ? cgc_resize(block, size, site, alignment ?: 1, zeroed) : NULL;
}

/* Each takes a block and up to three numbers, which give a size and an alignment. */
#define RESIZERS(X)                                    \
    X(mi_realloc, a, 1, false)                         \
    X(mi_reallocn, cgc_product(a, b), 1, false)        \
    X(mi_reallocarray, cgc_product(a, b), 1, false)    \
    X(mi_realloc_aligned, a, b, false)                 \
    X(mi_rezalloc, a, 1, true)                         \
    X(mi_recalloc, cgc_product(a, b), 1, true)         \
    X(mi_rezalloc_aligned, a, b, true)                 \
    X(mi_recalloc_aligned, cgc_product(a, b), c, true) \
    X(mi_aligned_recalloc, cgc_product(a, b), c, true)

#define DEFINE_RESIZER(name, size, alignment, zeroed)                                     \
    STAND_IN(void *, name, void *block, size_t a, size_t b, size_t c) {                   \
        return cgc_is_foreign(block) ? ORIGINAL(name)(block, a, b, c)                     \
                                     : resize(block, size, CALL_SITE, alignment, zeroed); \
    }
RESIZERS(DEFINE_RESIZER)

static void *reallocate(void *block, size_t size, const void *site) {
    return cgc_is_foreign(block) ? ORIGINAL(mi_realloc)(block, size, 0, 0) : cgc_resize(block, size, site, 1, false);
}

static void *mi_reallocf(void *block, size_t size) {
    return reallocate(block, size, CALL_SITE) ?: (mi_free(block), NULL);
}

static int mi_reallocarr(void **place, size_t count, size_t size) {
    if (!place) return errno = EINVAL;
    void *new = reallocate(*place, cgc_product(count, size), CALL_SITE);
    return new ? *place = new, 0 : (errno = ENOMEM);
}

/* Fails as `new` does. */
static void *renew(void *block, size_t size, const void *site) {
    void *new = reallocate(block, size, site);
    if (new) return new;
    size_t old_size = mi_usable_size(block);
    new = memcpy(cgc_new_at(size, site, 0, true), block, old_size < size ? old_size : size);
    return mi_free(block), new;
}

static void *mi_new_realloc(void *block, size_t size) { return renew(block, size, CALL_SITE); }
static void *mi_new_reallocn(void *block, size_t count, size_t size) {
    return renew(block, cgc_product(count, size), CALL_SITE);
}

/* ---- Resizing that is left to mimalloc ---- */

typedef void *any_resizer(void *, void *, size_t, size_t, size_t, size_t);

/* Gives mimalloc a copy of its own, if the argument at `block` is ours. */
static void *hand_over(any_resizer *original, void *first_two[2], void **block, const size_t rest[4]) {
    void *ours = cgc_is_in_heap(*block) ? *block : NULL;
    if (ours && !(*block = ORIGINAL(mi_zalloc)(cgc_usable_size(ours)))) return NULL;
    if (ours) memcpy(*block, ours, cgc_usable_size(ours));
    void *new = original(first_two[0], first_two[1], rest[0], rest[1], rest[2], rest[3]);
    if (ours) mi_free(new ? ours : *block);
    return new;
}

/* Each with the place of the block among its arguments. */
// clang-format off
#define HANDED_OVER(X)                                                                                                       \
    X(mi_realloc_aligned_at, 0) X(mi_rezalloc_aligned_at, 0) X(mi_recalloc_aligned_at, 0) X(mi_aligned_offset_recalloc, 0) \
    X(mi_urealloc, 0) X(mi_theap_realloc, 1) X(mi_theap_rezalloc, 1) X(mi_heap_realloc, 1) X(mi_heap_reallocn, 1)            \
    X(mi_heap_realloc_aligned, 1) X(mi_heap_realloc_aligned_at, 1)                                                           \
    X(mi_heap_rezalloc, 1) X(mi_heap_rezalloc_aligned, 1) X(mi_heap_rezalloc_aligned_at, 1)                                  \
    X(mi_heap_recalloc, 1) X(mi_heap_recalloc_aligned, 1) X(mi_heap_recalloc_aligned_at, 1)
// clang-format on

#define DEFINE_HANDED_OVER(name, place)                                                         \
    STAND_IN(void *, name, void *first, void *second, size_t a, size_t b, size_t c, size_t d) { \
        void *first_two[] = {first, second};                                                    \
        return hand_over(ORIGINAL(name), first_two, &first_two[place], (size_t[]){a, b, c, d}); \
    }
HANDED_OVER(DEFINE_HANDED_OVER)

static void *mi_heap_reallocf(void *heap, void *block, size_t size) {
    return mi_heap_realloc(heap, block, size, 0, 0, 0) ?: (mi_free(block), NULL);
}

/* ---- Statistics ---- */

/* A program may shed load by these totals, so they count our heap too. The kernel supplies `peak_resident`. */
STAND_IN(void, mi_process_info, size_t *elapsed, size_t *user, size_t *system, size_t *resident, size_t *peak_resident,
         size_t *committed, size_t *peak_committed, size_t *faults) {
    ORIGINAL(mi_process_info)(elapsed, user, system, resident, peak_resident, committed, peak_committed, faults);
    size_t ours = cgc_footprint();
    if (resident) *resident += ours;
    if (committed) *committed += ours;
    if (peak_committed) *peak_committed += ours;
}

void cgc_plan_mimalloc(struct cgc_rebinding *plan) {
#define SERVE_AS(name, stand_in) cgc_stand_in(plan, #name, stand_in)
#define SERVE(name) SERVE_AS(name, name)
#define WRAP(name) original_##name = SERVE(name)
#define WRAP_EACH(name, ...) WRAP(name);
    static const char same[][20] = {"mi_malloc",         "mi_calloc", "mi_memalign", "mi_aligned_alloc",
                                    "mi_posix_memalign", "mi_valloc", "mi_pvalloc"};
    for (size_t i = 0; i < sizeof same / sizeof *same; i++) cgc_alias(plan, same[i], same[i] + strlen("mi_"));
    cgc_alias(plan, "mi_malloc_small", "malloc"), cgc_alias(plan, "_aligned_malloc", "memalign");
    WRAP(mi_zalloc);
    SERVE_AS(mi_zalloc_small, mi_zalloc);
    SERVE(mi_mallocn);
    SERVE(mi_malloc_aligned);
    SERVE(mi_zalloc_aligned);
    SERVE(mi_calloc_aligned);
    SERVE(mi_strdup);
    SERVE(mi_strndup);
    SERVE_AS(mi_mbsdup, mi_strdup);
    SERVE_AS(strdup, mi_strdup);
    SERVE_AS(strndup, mi_strndup);
    SERVE_AS(mi_new, cgc_new);
    SERVE_AS(mi_new_nothrow, cgc_new_nothrow);
    SERVE(mi_new_n);
    SERVE_AS(mi_new_aligned, cgc_new_aligned);
    SERVE_AS(mi_new_aligned_nothrow, cgc_new_aligned_nothrow);

    WRAP(mi_free);
    WRAP(mi_cfree);
    SERVE(mi_ufree);
    SERVE_AS(vfree, mi_free);
    /* Each release adds to the forms that take hints after the block. */
    const struct cgc_symbols *library = &plan->library;
    for (const Elf64_Sym *symbol = library->entries + cgc_symbol_count(library); --symbol > library->entries;)
        if (strncmp(library->names + symbol->st_name, "mi_free_", strlen("mi_free_")) == 0)
            cgc_stand_in(plan, library->names + symbol->st_name, mi_free);

    WRAP(mi_usable_size);
    SERVE_AS(mi_malloc_size, mi_usable_size);
    SERVE_AS(mi_malloc_usable_size, mi_usable_size);
    SERVE_AS(malloc_size, mi_usable_size);
    SERVE(mi_good_size);
    SERVE_AS(mi_malloc_good_size, mi_good_size);
    SERVE_AS(malloc_good_size, mi_good_size);
    ABOUT_BLOCKS(WRAP_EACH);
    WRAP(mi_process_info);
    first_heap =
        cgc_lookup(library->module, "mi_heap_get_backing", NULL) ?: cgc_lookup(library->module, "mi_heap_main", NULL);

    RESIZERS(WRAP_EACH);
    HANDED_OVER(WRAP_EACH);
    SERVE(mi_expand);
    SERVE(mi__expand);
    SERVE(mi_new_realloc);
    SERVE(mi_new_reallocn);
    SERVE(mi_heap_reallocf);
    SERVE(mi_reallocf);
    SERVE_AS(reallocf, mi_reallocf);
    SERVE(mi_reallocarr);
    SERVE_AS(reallocarr, mi_reallocarr);
}
