/* Programs that are linked with another allocator, or load one. */
#include "scenario.h"
#include <malloc.h>

/* The suite also builds this file without the allocator. */
#pragma weak mallocx
#pragma weak sdallocx
void *mallocx(size_t size, int flags);
void sdallocx(void *block, size_t size, int flags);
void *operator_new(size_t size) __asm__("_Znwm") __attribute__((weak));

static void *symbol(void *library, const char *name) {
    void *found = dlsym(library, name);
    REQUIRE(found);
    return found;
}

/* jemalloc's `operator new` does not call `malloc`. */
static void leak_objects(void) {
    for (long i = 0; i < LEAK_MIB << 10; i++) escape(memset(operator_new(1024), 0xEE, 1024));
}

SCENARIO(linked_operator_new) { hold_on_stack(leak_objects); }

/* BoringSSL gives blocks of `malloc` back through `sdallocx`. BIND takes its own from `mallocx`. */
SCENARIO(linked_sdallocx) {
    char *blocks[VICTIMS];
    EACH(i) blocks[i] = victim(i);
    for (long i = 0; i < LEAK_MIB << 10; i++) escape(memset(mallocx(1024, 0), 0xEE, 1024));
    EACH(i) {
        REQUIRE(intact(blocks[i], i));
        sdallocx(blocks[i], VICTIM_SIZE, 0);
    }
    leak(32);
}

SCENARIO(none_is_found) {
    static const char *const names[] = {"mallocx", "sdallocx",  "nallocx", "mallctl", "tc_malloc",
                                        "mi_free", "mi_malloc", "_Znwm",   "_ZdlPv"};
    for (size_t i = 0; i < COUNT(names); i++) REQUIRE(!dlsym(RTLD_DEFAULT, names[i]) && dlerror());
    REQUIRE(!mallocx && !sdallocx && !operator_new);
    REQUIRE(!dlopen("libstdc++.so.6", RTLD_LAZY | RTLD_NOLOAD));
    hold_on_stack(leak_all);
}

/* The library is the user in tests/support/other_allocator.c. */
static void share_a_heap(void *library, int mib) {
    void *(*make)(size_t) = symbol(library, "make");
    void (*take)(void *) = symbol(library, "take");
    (*(void (**)(void *, size_t, int))symbol(library, "copied_sdallocx"))(malloc(40), 40, 0);
    take(malloc(40));
    void *blocks[] = {*(void **)symbol(library, "early_block"), make(40),
                      (*(void *(**)(size_t, int))symbol(library, "stored_mallocx"))(40, 0),
                      ((void *(*)(size_t, int))symbol(library, "mallocx"))(40, 0)};
    REQUIRE(*(int *)symbol(library, "own_blocks") == 0);
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    char *volatile held[VICTIMS];
    EACH(i) held[i] = strcpy(make(VICTIM_SIZE), victim(i));
    for (long i = 0; i < mib << 10; i++) escape(memset(make(1024), 0xEE, 1024));
    leak(16), verify(held);
}

SCENARIO(bound_before_cgc_starts) { share_a_heap(RTLD_DEFAULT, LEAK_MIB); }

static void load_twice(int mode) {
    for (int round = 0; round < 2; round++) {
        void *library = dlopen(getenv("TEST_USER"), mode);
        REQUIRE(library);
        share_a_heap(library, LEAK_MIB / 2);
        REQUIRE(!dlsym(RTLD_DEFAULT, "mallocx") && dlclose(library) == 0);
        REQUIRE(!dlopen(getenv("TEST_USER"), RTLD_LAZY | RTLD_NOLOAD));
    }
}

SCENARIO(loaded_later) { load_twice(RTLD_LAZY); }
SCENARIO(loaded_deep_bound) { load_twice(RTLD_NOW | RTLD_DEEPBIND); }

/* One reference cannot be changed, so none may be: the allocator must get its own blocks back. */
SCENARIO(reference_in_code) {
    void *library = dlopen(getenv("TEST_USER"), RTLD_NOW);
    REQUIRE(library);
    void (*release)(void *, size_t, int) = *(void **)symbol(library, "copied_sdallocx");
    release((*(void *(**)(size_t, int))symbol(library, "mallocx_in_code"))(40, 0), 40, 0);
    release(((void *(*)(size_t))symbol(library, "make"))(40), 40, 0);
    release(((void *(*)(size_t, int))symbol(library, "mallocx"))(40, 0), 40, 0);
    REQUIRE(*(int *)symbol(library, "own_blocks") == 1);
    hold_on_stack(leak_all);
}

/* Ubuntu links its libraries with -Bsymbolic-functions. */
SCENARIO(virtual_table_without_names) {
    void *library = dlopen(getenv("TEST_USER"), RTLD_NOW), *block = filled(40, 0);
    REQUIRE(library);
    size_t (**methods)(void *, void *) = symbol(library, "_ZTV22TCMallocImplementation");
    REQUIRE(methods[0](NULL, block) == malloc_usable_size(block));
    hold_on_stack(leak_all);
}

/* An arena of the program's own stays the allocator's, and what is in it is still a root. */
SCENARIO(own_arena) {
    enum { ARENA = 2 << 20 };
    int *own_blocks = symbol(RTLD_DEFAULT, "own_blocks");
    char **slots = mallocx(VICTIMS * sizeof *slots, ARENA), *text = mallocx(8, ARENA);
    sdallocx(mallocx(8, ARENA), 8, ARENA);
    REQUIRE(*own_blocks == 2 && malloc_usable_size(text) == 8);
    fill(slots), leak_all(), verify(slots);
    free(slots);
    text = realloc(strcpy(text, "moved"), 100);
    REQUIRE(*own_blocks == 0 && strcmp(text, "moved") == 0);
}

/* Runs tests/allocators/operators.cc as a plugin of a C program. */
SCENARIO(host) {
    void *plugin = dlopen(arguments[2], RTLD_LAZY | RTLD_LOCAL);
    REQUIRE(plugin);
    ((void (*)(const char *))symbol(plugin, "run"))(arguments[3]);
}
