/* Notices each module after the loader has relocated it, and before its constructors run.
 *
 * The `_init` that the C compiler puts in every module calls `__gmon_start__`, if anyone defines that.
 * It is the one such moment that needs no frame around `dlopen`. A program that is built with -pg has
 * its own. There our constructor sees what came with the program, and later modules go unnoticed. */
#include "../allocators/allocators.h"
#include "../bind/rebind.h"
#include "../uring/uring.h"
#include <stddef.h>

/* Any of these may be shown a module twice. */
static void introduce(const struct link_map *module) {
    struct cgc_symbols library = cgc_symbols_of(module);
    cgc_serve_allocator(&library);
    cgc_serve_liburing(&library);
}

/* The first constructor may call any library, not only one that has had its own. */
__attribute__((constructor)) static void introduce_all(void) {
    static bool has_run;
    if (has_run) return;
    has_run = true;
    if (cgc_preloaded_module())
        for (const struct link_map *module = _r_debug.r_map; module; module = module->l_next) introduce(module);
}

void cgc_wrap___gmon_start__(void) {
    introduce_all();
    struct cgc_object caller;
    if (cgc_has_opened_libraries && cgc_find_object(__builtin_return_address(0), &caller) == 0)
        introduce(caller.module);
}
