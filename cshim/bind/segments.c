/* The segments of a loaded module, and writing to those that are read-only. */
#include "../shim.h"
#include "bind.h"
#include <sys/mman.h>

/* `dl_iterate_phdr` would take a lock that a forked child may never get. */
static const Elf64_Phdr *segments_of(const struct link_map *module, unsigned *count) {
    struct cgc_object found;
    if (cgc_find_object(module->l_ld, &found) != 0) return NULL;
    const Elf64_Ehdr *header = (const void *)found.start;
    if (__builtin_memcmp(header->e_ident, ELFMAG, SELFMAG) != 0) return NULL;
    /* A tool that edits libraries may have moved the list of segments away from the header. */
    if (header->e_phoff + header->e_phnum * sizeof(Elf64_Phdr) > PAGE) return cgc_segments_of(module, count);
    return *count = header->e_phnum, (const void *)((const char *)header + header->e_phoff);
}

const Elf64_Phdr *cgc_segment_at(const struct link_map *module, unsigned type, uintptr_t address) {
    unsigned count = 0;
    for (const Elf64_Phdr *segment = segments_of(module, &count); segment && count--; segment++)
        if (segment->p_type == type && address - module->l_addr - segment->p_vaddr < segment->p_memsz) return segment;
    return NULL;
}

bool cgc_protect(uintptr_t start, uintptr_t end, int protection) {
    return cgc_syscall4(SYS_mprotect, start & -PAGE, end - (start & -PAGE), protection, 0) == 0;
}

bool cgc_set_symbols_writable(const struct cgc_symbols *table, bool writable) {
    uintptr_t start = (uintptr_t)table->entries, end = (uintptr_t)(table->entries + cgc_symbol_count(table));
    const Elf64_Phdr *segment = cgc_segment_at(table->module, PT_LOAD, start);
    if (!segment) return false;
    return cgc_protect(start, end,
                       PROT_READ | (writable || segment->p_flags & PF_W ? PROT_WRITE : 0) |
                           (segment->p_flags & PF_X ? PROT_EXEC : 0));
}
