/* Leads code that looks past this library back to it.
 *
 * A library loaded with RTLD_DEEPBIND, and `dlsym` on a handle or with RTLD_NEXT, find libc's
 * `malloc` rather than ours. So libc's own entries for the functions that we replace are given our
 * addresses. The loader then searches just as it would have, and whatever would have ended in libc
 * ends here. This copies some 18 pages, so it waits until a lookup needs it.
 *
 * No call may come back to the wrapper that passed it on. So an entry changes only if the wrapper
 * has already found its target, and that is this very entry. If the target is another library's
 * wrapper, that will look for libc's function and must find it. If it is another version of the
 * function, the entry's callers expect something else. The malloc family passes nothing on. */
#include "../wrap/wrap.h"
#include "bind.h"
#include <pthread.h>
#include <sys/mman.h>

static bool redirected;

/* The symbol table lies in the first segment, which starts with the file's header. */
static int protection_of(const struct cgc_symbols *table) {
    const Elf64_Ehdr *header = (const void *)((uintptr_t)table->entries & -PAGE);
    while (__builtin_memcmp(header->e_ident, ELFMAG, SELFMAG)) header = (const void *)((uintptr_t)header - PAGE);
    const Elf64_Phdr *segment = (const void *)((uintptr_t)header + header->e_phoff);
    while (segment->p_type != PT_LOAD) segment++;
    return PROT_READ | (segment->p_flags & PF_W ? PROT_WRITE : 0) | (segment->p_flags & PF_X ? PROT_EXEC : 0);
}

static bool protect(const struct cgc_symbols *table, int protection) {
    uintptr_t start = (uintptr_t)table->entries & -PAGE, end = (uintptr_t)(table->entries + cgc_symbol_count(table));
    return cgc_syscall4(SYS_mprotect, start, end - start, protection, 0) == 0;
}

static void redirect_name(const struct cgc_symbols *libc, const char *name, uintptr_t ours) {
    struct cgc_next *wrapper = cgc_wrapper_named(name);
    uintptr_t target = wrapper ? (uintptr_t)cgc_resolve(wrapper) : 0, bias = libc->module->l_addr;
    for (Elf64_Sym *entry = NULL; (entry = cgc_definition(libc, name, entry));) {
        /* A second copy of cgc must leave alone what the first has taken. */
        bool is_in_libc = entry->st_value < (uintptr_t)libc->module->l_ld - bias;
        if (ELF64_ST_TYPE(entry->st_info) == STT_FUNC && is_in_libc && (!wrapper || bias + entry->st_value == target))
            __atomic_store_n(&entry->st_value, ours - bias, __ATOMIC_RELEASE);
    }
}

static void redirect(void) {
    const struct link_map *module = cgc_preloaded_module();
    /* Behind libc, this library replaces nothing. */
    redirected = !module;
    if (!module) return;
    /* This looks up a function that is about to be redirected. */
    cgc_register_fork_handlers();
    struct cgc_symbols ours = cgc_symbols_of(module), libc = cgc_symbols_of(cgc_libc());
    int protection = protection_of(&libc);
    if (!protect(&libc, protection | PROT_WRITE)) return;
    for (const Elf64_Sym *entry = ours.entries + cgc_symbol_count(&ours); --entry > ours.entries;)
        if (entry->st_shndx != SHN_UNDEF) redirect_name(&libc, ours.names + entry->st_name, module->l_addr + entry->st_value);
    protect(&libc, protection);
    redirected = true;
}

bool cgc_redirect_libc(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, redirect);
    return redirected;
}

bool cgc_is_exported(const char *name) {
    const struct link_map *module = cgc_preloaded_module();
    if (!module) return false;
    struct cgc_symbols ours = cgc_symbols_of(module);
    return cgc_definition(&ours, name, NULL);
}
