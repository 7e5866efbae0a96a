/* Which libraries are served, and how their own blocks get back to them. */
#include "allocators.h"

static const struct kind {
    /* How the soname begins, and the functions that free and measure a block. */
    char soname[12], free[8], size[16];
    void (*plan)(struct cgc_rebinding *plan);
} kinds[] = {
    {"libjemalloc", "dallocx", "sallocx", cgc_plan_jemalloc},
    {"libmimalloc", "mi_free", "mi_usable_size", cgc_plan_mimalloc},
    {"libtcmalloc", "tc_free", "tc_malloc_size", cgc_plan_tcmalloc},
};

enum { KINDS = sizeof kinds / sizeof *kinds };

/* One library of each kind is served at a time. Only jemalloc looks at the flags. */
static struct {
    void (*free)(void *block, int flags);
    size_t (*size)(const void *block, int flags);
    bool is_permanent;
} served[KINDS];

/* The kind whose `free` the program would be calling. */
static _Atomic unsigned first_kind;

static bool is_served(unsigned kind) {
    return served[kind].is_permanent || cgc_is_rebound(served[kind].free, kinds[kind].free);
}

static size_t handle_foreign(const void *block, bool frees) {
    unsigned kind = first_kind;
    size_t size = is_served(kind) ? served[kind].size(block, 0) : 0;
    if (size && frees) served[kind].free((void *)block, 0);
    return size;
}

/* A plugin that is loaded with RTLD_DEEPBIND would pass our blocks to the library's `free`. */
static void plan_malloc_family(struct cgc_rebinding *plan) {
    struct cgc_symbols ours = cgc_symbols_of(cgc_preloaded_module());
    for (const Elf64_Sym *own = ours.entries + cgc_symbol_count(&ours); --own > ours.entries;) {
        const char *name = ours.names + own->st_name;
        if (own->st_shndx != SHN_UNDEF && cgc_definition(&plan->library, name, NULL) && !cgc_wrapper_named(name, NULL))
            cgc_alias(plan, name, name);
    }
}

__attribute__((noinline)) static void serve(unsigned kind, const struct cgc_symbols *library) {
    served[kind].free = cgc_lookup(library->module, kinds[kind].free, NULL);
    served[kind].size = cgc_lookup(library->module, kinds[kind].size, NULL);
    /* Built with a prefix for its names, it is a heap beside `malloc`'s and never sees our blocks. */
    if (!served[kind].free || !served[kind].size) return;
    struct cgc_rebinding plan;
    cgc_begin_rebinding(&plan, library);
    kinds[kind].plan(&plan);
    /* The library hands its strings and containers to the program, and takes the program's. */
    plan.keeps_own_calls = false;
    cgc_plan_operators(&plan);
    plan_malloc_family(&plan);
    if (!cgc_rebind(&plan)) return;
    served[kind].is_permanent = !cgc_has_opened_libraries;
    if (!is_served(first_kind)) first_kind = kind;
    cgc_set_foreign_handler(handle_foreign);
}

static bool may_serve(void) {
    const struct link_map *ours = cgc_preloaded_module();
    /* A filter may forbid the calls that this takes, and a plugin's library does well enough unserved. */
    if (!ours || (cgc_has_opened_libraries && cgc_is_sandboxed())) return false;
    /* Where the program has a `malloc` of its own, `new` and the rest must stay with that. */
    return !cgc_first_definer(_r_debug.r_map, ours, "malloc", NULL) &&
           !cgc_first_definer(_r_debug.r_map, ours, "free", NULL);
}

/* The leak checker of gperftools aborts unless `new` is its own. */
static bool is_checking(const struct cgc_symbols *library) {
    return cgc_definition(library, "heap_leak_checker_bcad_variable", NULL) && cgc_is_set("HEAPCHECK");
}

void cgc_serve_allocator(const struct cgc_symbols *library) {
    for (unsigned kind = 0; kind < KINDS; kind++)
        if (cgc_is_named(library, kinds[kind].soname) && !is_served(kind) && may_serve() && !is_checking(library))
            serve(kind, library);
    bool is_runtime =
        cgc_is_named(library, "libstdc++") || cgc_is_named(library, "libc++.") || cgc_is_named(library, "libc++abi");
    if (is_runtime && may_serve()) cgc_serve_runtime(library);
}
