/* Finding a name among the modules that came with the program.
 *
 * The loader lists those in the order in which it searches them, never unloads them, and appends
 * what `dlopen` brings. Every walk here ends at a part of glibc, which is one of them, so it needs
 * no lock. */
#include "bind.h"
#include <gnu/lib-names.h>
#include <stddef.h>

static const struct link_map *module_named(const char *soname) {
    const struct link_map *module = _r_debug.r_map;
    while (module && !cgc_same_name(cgc_symbols_of(module).soname, soname)) module = module->l_next;
    return module;
}

const struct link_map *cgc_libc(void) {
    static const struct link_map *_Atomic libc;
    return libc ?: (libc = module_named(LIBC_SO));
}

const struct link_map *cgc_loader(void) {
    static const struct link_map *_Atomic loader;
    return loader ?: (loader = module_named(LD_SO));
}

const struct link_map *cgc_preloaded_module(void) {
    const struct link_map *module = cgc_libc();
    while (module && module->l_ld != _DYNAMIC) module = module->l_prev;
    return module;
}

void *cgc_glibc_symbol(const char *name) {
    return cgc_lookup(cgc_libc(), name, NULL) ?: cgc_lookup(cgc_loader(), name, NULL);
}

bool cgc_came_with_program(const struct link_map *module) {
    const struct link_map *entry = cgc_loader();
    while (entry && entry != module) entry = entry->l_prev;
    return entry;
}

const struct link_map *cgc_first_definer(const struct link_map *first, const struct link_map *end, const char *name,
                                         const char *version) {
    for (const struct link_map *module = first; module && module != end; module = module->l_next)
        if (module->l_ld != _DYNAMIC && cgc_lookup(module, name, version)) return module;
    return NULL;
}
