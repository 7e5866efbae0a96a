/* Replaces functions of a library: in its symbol table for every later lookup, and wherever the
 * loader has already stored their addresses.
 *
 * The library's constructors have not run, nor those of the modules that depend on it, so nobody
 * holds another copy of an address. The list of modules stands still: the program has yet to start,
 * or this thread is in `dlopen`. */
#include "rebind.h"
#include "../arch/arch.h"
#include <string.h>
#include <sys/mman.h>

extern const char __ehdr_start[] __attribute__((visibility("hidden"))), _end[] __attribute__((visibility("hidden")));

bool cgc_is_own_code(const void *address) {
    return (uintptr_t)address - (uintptr_t)__ehdr_start < (uintptr_t)_end - (uintptr_t)__ehdr_start;
}

bool cgc_is_named(const struct cgc_symbols *library, const char *prefix) {
    const char *name = library->soname;
    while (*prefix && *name == *prefix) name++, prefix++;
    return !*prefix;
}

bool cgc_is_rebound(const void *original, const char *name) {
    struct cgc_object found;
    return original && cgc_find_object(original, &found) == 0 && cgc_is_own_code(cgc_lookup(found.module, name, NULL));
}

void cgc_begin_rebinding(struct cgc_rebinding *plan, const struct cgc_symbols *library) {
    plan->library = *library, plan->keeps_own_calls = true, plan->virtual_table = NULL,
    plan->count = plan->kept_count = 0;
}

void *cgc_stand_in(struct cgc_rebinding *plan, const char *name, void *stand_in) {
    Elf64_Sym *symbol = NULL;
    while ((symbol = cgc_definition(&plan->library, name, symbol)) && cgc_is_hidden_version(&plan->library, symbol)) {}
    if (!symbol || ELF64_ST_TYPE(symbol->st_info) != STT_FUNC) return NULL;
    uintptr_t original = plan->library.module->l_addr + symbol->st_value;
    /* One too many is only counted, and fails the plan. */
    if (plan->count < CGC_MOST_STAND_INS)
        plan->changes[plan->count] = (struct cgc_replacement){symbol, original, (uintptr_t)stand_in};
    plan->count++, plan->kept_count += plan->keeps_own_calls;
    return (void *)original;
}

/* ---- Writing to a module ---- */

struct editor {
    const struct link_map *module;
    /* The pages that the loader protected after relocation, once they are writable again. */
    struct cgc_extent opened;
    bool has_failed;
};

static bool make_writable(struct editor *editor, uintptr_t place) {
    if (place >= editor->opened.start && place < editor->opened.end) return true;
    const Elf64_Phdr *segment = cgc_segment_at(editor->module, PT_GNU_RELRO, place);
    if (segment) {
        uintptr_t start = editor->module->l_addr + segment->p_vaddr, end = (start + segment->p_memsz) & -PAGE;
        if (place < end)
            return cgc_protect(start, end, PROT_READ | PROT_WRITE) &&
                   (editor->opened = (struct cgc_extent){start, end}, true);
    }
    segment = cgc_segment_at(editor->module, PT_LOAD, place);
    return segment && segment->p_flags & PF_W;
}

static void store(struct editor *editor, uintptr_t place, uintptr_t value) {
    if (make_writable(editor, place)) memcpy((void *)place, &value, sizeof value);
    else editor->has_failed = true;
}

static uintptr_t load(uintptr_t place) {
    uintptr_t value;
    return memcpy(&value, (void *)place, sizeof value), value;
}

/* ---- Finding the stored addresses ---- */

/* Several names may share an address, and have different stand-ins. */
static const struct cgc_replacement *change_of(const struct cgc_rebinding *plan, const char *name, uintptr_t address) {
    for (const struct cgc_replacement *change = plan->changes; change < plan->changes + plan->count; change++)
        if (change->from == address && (!name || cgc_same_name(plan->library.names + change->symbol->st_name, name)))
            return change;
    return NULL;
}

static const struct cgc_replacement *kept_change_of(const struct cgc_rebinding *plan, const Elf64_Sym *symbol) {
    for (const struct cgc_replacement *change = plan->changes; change < plan->changes + plan->kept_count; change++)
        if (change->symbol == symbol) return change;
    return NULL;
}

static bool is_in_module(const struct link_map *module, uintptr_t address) {
    return cgc_segment_at(module, PT_LOAD, address);
}

static void rebind_relocations(const struct cgc_rebinding *plan, struct cgc_extent originals, struct editor *editor,
                               struct cgc_relocations list) {
    const struct cgc_symbols table = cgc_symbols_of(editor->module);
    bool is_library = editor->module == plan->library.module;
    for (const Elf64_Rela *entry = list.first; entry < list.end; entry++) {
        unsigned type = ELF64_R_TYPE(entry->r_info);
        if (type != CGC_BINDS_CALL && type != CGC_BINDS_TABLE && type != CGC_BINDS_DATA) continue;
        Elf64_Sym *symbol = &table.entries[ELF64_R_SYM(entry->r_info)];
        uintptr_t place = editor->module->l_addr + entry->r_offset, address = load(place);
        const struct cgc_replacement *kept = is_library && type != CGC_BINDS_DATA ? kept_change_of(plan, symbol) : NULL;
        /* Left to be bound lazily, the call would find the stand-in. */
        if (kept && address != kept->from && is_in_module(editor->module, address) &&
            is_in_module(editor->module, kept->from))
            store(editor, place, kept->from);
        if (kept || address < originals.start || address >= originals.end) continue;
        const struct cgc_replacement *change = change_of(plan, table.names + symbol->st_name, address);
        if (change) store(editor, place, change->to);
    }
}

/* In a library that was linked with -Bsymbolic, the relocations of these entries have no names. */
static void rebind_virtual_table(const struct cgc_rebinding *plan, struct editor *editor) {
    const Elf64_Sym *table = plan->virtual_table ? cgc_definition(&plan->library, plan->virtual_table, NULL) : NULL;
    for (size_t offset = 0; table && offset < table->st_size; offset += sizeof(uintptr_t)) {
        uintptr_t place = editor->module->l_addr + table->st_value + offset;
        const struct cgc_replacement *change = change_of(plan, NULL, load(place));
        if (change) store(editor, place, change->to);
    }
}

static bool rebind_modules(const struct cgc_rebinding *plan) {
    struct cgc_extent originals = {UINTPTR_MAX, 0};
    for (const struct cgc_replacement *change = plan->changes; change < plan->changes + plan->count; change++) {
        if (change->from < originals.start) originals.start = change->from;
        if (change->from >= originals.end) originals.end = change->from + 1;
    }
    bool succeeded = true;
    for (const struct link_map *module = _r_debug.r_map; module; module = module->l_next) {
        struct editor editor = {.module = module};
        rebind_relocations(plan, originals, &editor, cgc_relocations_of(module, false));
        rebind_relocations(plan, originals, &editor, cgc_relocations_of(module, true));
        if (module == plan->library.module) rebind_virtual_table(plan, &editor);
        if (editor.opened.end) cgc_protect(editor.opened.start, editor.opened.end, PROT_READ);
        succeeded &= !editor.has_failed;
    }
    return succeeded;
}

bool cgc_rebind(struct cgc_rebinding *plan) {
    if (plan->count > CGC_MOST_STAND_INS || !cgc_set_symbols_writable(&plan->library, true)) return false;
    struct cgc_replacement *end = plan->changes + plan->count;
    bool succeeded = rebind_modules(plan);
    for (struct cgc_replacement *change = plan->changes; change < end; change++) {
        if (succeeded)
            __atomic_store_n(&change->symbol->st_value, change->to - plan->library.module->l_addr, __ATOMIC_RELEASE);
        *change = (struct cgc_replacement){change->symbol, change->to, change->from};
    }
    /* Half of a plan would hand one side's objects to the other, so it is now run backwards. */
    if (!succeeded) rebind_modules(plan);
    cgc_set_symbols_writable(&plan->library, false);
    return succeeded;
}
