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

static const struct link_map *loader(void) {
    static const struct link_map *_Atomic loader;
    return loader ?: (loader = module_named(LD_SO));
}

const struct link_map *cgc_preloaded_module(void) {
    const struct link_map *module = cgc_libc();
    while (module && module->l_ld != _DYNAMIC) module = module->l_prev;
    return module;
}

static void *symbol_in(const struct link_map *module, const char *name) {
    if (!module) return NULL;
    struct cgc_symbols table = cgc_symbols_of(module);
    return cgc_lookup(&table, name);
}

void *cgc_glibc_symbol(const char *name) { return symbol_in(cgc_libc(), name) ?: symbol_in(loader(), name); }

void *cgc_interposed_symbol(const char *name) {
    const struct link_map *libc = cgc_libc(), *ours = cgc_preloaded_module();
    for (const struct link_map *module = ours ? ours->l_next : libc; module != libc; module = module->l_next) {
        void *found = symbol_in(module, name);
        if (found) return found;
    }
    return NULL;
}
