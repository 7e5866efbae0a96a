/* Leads code that looks past this library back to it.
 *
 * A library loaded with RTLD_DEEPBIND, and `dlsym` on a handle or with RTLD_NEXT, find libc's
 * `malloc` rather than ours. So the symbols that ours hide, in libc and in the libraries between us
 * and it, are given our addresses. The loader then searches just as it would have, and whatever would
 * have ended there ends here. This copies some 18 pages, so it waits until a lookup needs it.
 *
 * No call may come back to the wrapper that passed it on. So a symbol changes only if the wrapper has
 * already found its target, and that is this very function. Where the target is another library's
 * wrapper, that will look for libc's function and must find it. Each version of a function thus leads
 * to the wrapper of that version. The malloc family passes nothing on, so all its symbols change. */
#include "../shim.h"
#include "bind.h"
#include <pthread.h>

static _Atomic enum { PENDING, DONE, REFUSED } progress;

static bool may_redirect(const struct link_map *module, const Elf64_Sym *symbol, const char *name,
                         const char *version) {
    uintptr_t address = module->l_addr + symbol->st_value;
    /* A symbol that leads out of its module has been taken, as by a second copy of cgc. */
    if (ELF64_ST_TYPE(symbol->st_info) != STT_FUNC || !cgc_segment_at(module, PT_LOAD, address)) return false;
    struct cgc_next *wrapper = cgc_wrapper_named(name, version);
    if (!wrapper) return true;
    uintptr_t target = (uintptr_t)cgc_resolve(wrapper);
    /* An old glibc has a second copy of some functions in libpthread. Neither calls the other. */
    return address == target || (wrapper->function && !wrapper->is_interposed && cgc_is_glibc(module) &&
                                 !cgc_segment_at(module, PT_LOAD, target));
}

static bool redirect_module(const struct link_map *module, const struct cgc_symbols *ours) {
    struct cgc_symbols theirs = cgc_symbols_of(module);
    bool writable = false;
    for (const Elf64_Sym *own = ours->entries + cgc_symbol_count(ours); --own > ours->entries;) {
        if (own->st_shndx == SHN_UNDEF) continue;
        const char *name = ours->names + own->st_name;
        for (Elf64_Sym *symbol = NULL; (symbol = cgc_definition(&theirs, name, symbol));) {
            if (!may_redirect(module, symbol, name, cgc_version_of(ours, own))) continue;
            if (!writable && !(writable = cgc_set_symbols_writable(&theirs, true))) return false;
            __atomic_store_n(&symbol->st_value, ours->module->l_addr + own->st_value - module->l_addr,
                             __ATOMIC_RELEASE);
        }
    }
    if (writable) cgc_set_symbols_writable(&theirs, false);
    return true;
}

static void redirect(void) {
    const struct link_map *module = cgc_preloaded_module();
    /* Behind libc, this library hides nothing. */
    if (!module) return;
    struct cgc_symbols ours = cgc_symbols_of(module);
    while ((module = module->l_next) != cgc_libc()) redirect_module(module, &ours);
    progress =
        cgc_segment_at(module, PT_LOAD, (uintptr_t)module->l_ld) && redirect_module(module, &ours) ? DONE : REFUSED;
}

static __thread const struct link_map *current_part __attribute__((tls_model("initial-exec")));

static void redirect_part(void) {
    struct cgc_symbols ours = cgc_symbols_of(cgc_preloaded_module());
    redirect_module(current_part, &ours);
}

bool cgc_redirect_hidden_symbols(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT, once_for_part[CGC_PARTS];
    pthread_once(&once, redirect);
    /* The parts of an old glibc may follow libc, and come at any time. */
    if (progress == DONE && cgc_is_libc_split() && !cgc_is_sandboxed())
        for (int part = 0; part < CGC_PARTS; part++) {
            const struct link_map *module = cgc_loaded_part(part);
            if (module) current_part = module, pthread_once(&once_for_part[part], redirect_part);
        }
    return progress != REFUSED;
}

bool cgc_would_redirect(const char *name, bool sees_default) {
    const struct link_map *module = progress == PENDING || cgc_is_libc_split() ? cgc_preloaded_module() : NULL;
    if (!module) return false;
    struct cgc_symbols ours = cgc_symbols_of(module);
    return cgc_definition(&ours, name, NULL) && !(sees_default && cgc_lookup(module, name, NULL));
}
