/* C++'s `operator new` and `operator delete`.
 *
 * When memory runs out, the runtime's own `new` takes over. It calls `malloc` again, runs the
 * `new_handler` and throws `bad_alloc`, so nothing here knows how to do those. */
#include "allocators.h"
#include <stdlib.h>

#define NEW "_Znwm"
#define NEW_ARRAY "_Znam"
#define DELETE "_ZdlPv"
#define DELETE_ARRAY "_ZdaPv"
#define SIZED "m"
#define ALIGNED "St11align_val_t"
#define NOTHROW "RKSt9nothrow_t"

/* A library's own `new`, by whether it is aligned and whether it throws. Each ignores further arguments. */
typedef void *forms[2][2];

static forms of_runtime, of_allocator;

static void remember(forms originals, const struct link_map *module) {
    originals[false][true] = cgc_lookup(module, NEW, NULL);
    originals[false][false] = cgc_lookup(module, NEW NOTHROW, NULL);
    originals[true][true] = cgc_lookup(module, NEW ALIGNED, NULL);
    originals[true][false] = cgc_lookup(module, NEW ALIGNED NOTHROW, NULL);
}

static bool is_loaded(forms originals) { return cgc_is_rebound(originals[false][true], DELETE); }

/* An alignment of 0 stands for the plain forms. */
__attribute__((cold, noinline)) static void *out_of_memory(size_t size, size_t alignment, bool throws) {
    static const char tag;
    void *(*original)(size_t, uintptr_t, const void *) =
        is_loaded(of_runtime) ? of_runtime[alignment > 0][throws] : NULL;
    /* A runtime that is linked in statically is known only to the allocator, which tries its own heap first. */
    if (!original && is_loaded(of_allocator)) original = of_allocator[alignment > 0][throws];
    if (original) return original(size, alignment ?: (uintptr_t)&tag, &tag);
    if (throws) abort();
    return NULL;
}

void *cgc_new_at(size_t size, const void *site, size_t alignment, bool throws) {
    bool is_valid = !(alignment & (alignment - 1));
    return (is_valid ? cgc_allocate(size, site, alignment ?: 1, false) : NULL)
               ?: out_of_memory(size, alignment, throws);
}

static void *new_after_miss(size_t size, const void *site) {
    return cgc_allocate_after_miss(size, site) ?: out_of_memory(size, 0, true);
}
static void *nothrow_after_miss(size_t size, const void *site) {
    return cgc_allocate_after_miss(size, site) ?: out_of_memory(size, 0, false);
}

void *cgc_new(size_t size) { return cgc_allocate_from_cache(size, CALL_SITE, new_after_miss); }
void *cgc_new_nothrow(size_t size) { return cgc_allocate_from_cache(size, CALL_SITE, nothrow_after_miss); }
void *cgc_new_aligned(size_t size, size_t alignment) { return cgc_new_at(size, CALL_SITE, alignment, true); }
void *cgc_new_aligned_nothrow(size_t size, size_t alignment) { return cgc_new_at(size, CALL_SITE, alignment, false); }

/* These four forms call no other. The standard defines the rest by them. */
static void plan_basic_new(struct cgc_rebinding *plan) {
    cgc_stand_in(plan, NEW, cgc_new), cgc_stand_in(plan, NEW ALIGNED, cgc_new_aligned);
}
static void plan_basic_delete(struct cgc_rebinding *plan) {
    cgc_alias(plan, DELETE, "free"), cgc_alias(plan, DELETE ALIGNED, "free");
}

static void plan_derived_forms(struct cgc_rebinding *plan) {
    cgc_stand_in(plan, NEW_ARRAY, cgc_new), cgc_stand_in(plan, NEW_ARRAY ALIGNED, cgc_new_aligned);
    cgc_stand_in(plan, NEW NOTHROW, cgc_new_nothrow), cgc_stand_in(plan, NEW ALIGNED NOTHROW, cgc_new_aligned_nothrow);
    cgc_stand_in(plan, NEW_ARRAY NOTHROW, cgc_new_nothrow),
        cgc_stand_in(plan, NEW_ARRAY ALIGNED NOTHROW, cgc_new_aligned_nothrow);
    static const char deletes[][40] = {
        DELETE SIZED,
        DELETE NOTHROW,
        DELETE SIZED ALIGNED,
        DELETE ALIGNED NOTHROW,
        DELETE_ARRAY,
        DELETE_ARRAY SIZED,
        DELETE_ARRAY NOTHROW,
        DELETE_ARRAY SIZED ALIGNED,
        DELETE_ARRAY ALIGNED NOTHROW,
        DELETE_ARRAY ALIGNED,
    };
    for (size_t i = 0; i < sizeof deletes / sizeof *deletes; i++) cgc_alias(plan, deletes[i], "free");
}

/* No form of an allocator's calls another, so all can change whatever the program defines. */
void cgc_plan_operators(struct cgc_rebinding *plan) {
    if (!is_loaded(of_allocator)) remember(of_allocator, plan->library.module);
    plan_basic_new(plan), plan_basic_delete(plan), plan_derived_forms(plan);
}

/* Whether a module that is searched first has its own version of a form that a derived one calls. */
static bool is_any_form_replaced(const struct link_map *runtime) {
    static const char called[][24] = {NEW,         NEW_ARRAY,         DELETE,         DELETE_ARRAY,
                                      NEW ALIGNED, NEW_ARRAY ALIGNED, DELETE ALIGNED, DELETE_ARRAY ALIGNED};
    for (const struct link_map *module = _r_debug.r_map; module != runtime; module = module->l_next) {
        struct cgc_symbols table = cgc_symbols_of(module);
        for (size_t i = 0; i < sizeof called / sizeof *called; i++) {
            const Elf64_Sym *form = cgc_definition(&table, called[i], NULL);
            if (form && !cgc_is_own_code((void *)(module->l_addr + form->st_value))) return true;
        }
    }
    return false;
}

/* What is left alone here still ends in our `malloc`, by a longer way. */
void cgc_serve_runtime(const struct cgc_symbols *library) {
    if (is_loaded(of_runtime) || !cgc_definition(library, NEW, NULL)) return;
    remember(of_runtime, library->module);
    struct cgc_rebinding plan;
    cgc_begin_rebinding(&plan, library);
    plan.keeps_own_calls = false;
    plan_basic_delete(&plan);
    /* That setting may name the runtime or its `new`, which must then stay on the stack. */
    if (!cgc_is_set("CGC_KEEP")) {
        plan_basic_new(&plan);
        if (!is_any_form_replaced(library->module)) plan_derived_forms(&plan);
    }
    cgc_rebind(&plan);
}
