/* Finding the functions that the wrappers replace, each on its first call. */
#include "bind.h"
#include <errno.h>
#include <stddef.h>

/* What a function does that this glibc lacks. */
static long lacking(void) { return errno = ENOSYS, -1; }

/* Past libc, an old glibc has its other parts, and the program may make up for what that lacks. */
static const struct link_map *next_definer(const char *name, const char *version) {
    const struct link_map *libc = cgc_libc(), *module = cgc_first_definer(cgc_preloaded_module(), libc, name, version);
    if (module || cgc_lookup(libc, name, version)) return module ?: libc;
    return (cgc_came_with_program(libc) ? cgc_first_definer(libc, cgc_loader(), name, version) : NULL)
               ?: cgc_part_with(name);
}

/* The first answer stands: once libc's table is redirected, a lookup finds the wrapper itself. */
void *cgc_resolve(struct cgc_next *next) {
    const struct link_map *module = next_definer(next->name, next->version);
    void *known = NULL, *found = cgc_lookup(module, next->name, next->version);
    if (!found) return lacking;
    next->is_interposed = !cgc_is_glibc(module);
    return __atomic_compare_exchange_n(&next->function, &known, found, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)
               ? found
               : known;
}

struct cgc_next *cgc_wrapper_named(const char *name, const char *version) {
    extern struct cgc_next __start_cgc_next[] __attribute__((visibility("hidden"))),
        __stop_cgc_next[] __attribute__((visibility("hidden")));
    struct cgc_next *usual = NULL;
    for (struct cgc_next *next = __start_cgc_next; next < __stop_cgc_next; next++) {
        if (!cgc_same_name(next->name, name)) continue;
        if (!next->version) usual = next;
        else if (version && cgc_same_name(next->version, version)) return next;
    }
    return usual;
}
