/* Which definition a name leads to: for cgc's own calls, for its wrappers, and for code that looks
 * past the preloaded library. */
#ifndef CGC_BIND_H
#define CGC_BIND_H

#include <link.h>
#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

/* ---- symbols.c ---- */

/* The dynamic symbol table of a loaded module. */
struct cgc_symbols {
    const struct link_map *module;
    Elf64_Sym *entries;
    const char *names, *soname;
    const Elf64_Half *versions;
    const Elf64_Verdef *version_definitions;
    const uint32_t *gnu_hash, *sysv_hash;
};

struct cgc_relocations {
    const Elf64_Rela *first, *end;
};

/* The relocations of the module's PLT, or else its others, less most of those that name no symbol. */
struct cgc_relocations cgc_relocations_of(const struct link_map *module, bool of_plt);
struct cgc_symbols cgc_symbols_of(const struct link_map *module);
uint32_t cgc_symbol_count(const struct cgc_symbols *table);
/* The definition of `name` that follows `previous`, or the first. Each version has one. */
Elf64_Sym *cgc_definition(const struct cgc_symbols *table, const char *name, const Elf64_Sym *previous);
/* The name of the definition's version, or NULL if it has none. */
const char *cgc_version_of(const struct cgc_symbols *table, const Elf64_Sym *definition);
/* Whether only a reference that names its version can reach the definition. */
bool cgc_is_hidden_version(const struct cgc_symbols *table, const Elf64_Sym *definition);
/* What a reference to that `version` of `name` would find in `module`, or NULL. Without a version,
 * it finds the default one. The module may be NULL. */
void *cgc_lookup(const struct link_map *module, const char *name, const char *version);
bool cgc_same_name(const char *one, const char *other);

/* ---- modules.c ---- */

const struct link_map *cgc_libc(void), *cgc_loader(void);
/* This library, or NULL unless the loader searches it before libc. */
const struct link_map *cgc_preloaded_module(void);
/* glibc's own definition, whoever else has one, or NULL. */
void *cgc_glibc_symbol(const char *name);
/* True only if it did. It is false for some, those that the loader lists after itself. */
bool cgc_came_with_program(const struct link_map *module);
/* The first other module with a definition, from `first` up to but not including `end`, or NULL. */
const struct link_map *cgc_first_definer(const struct link_map *first, const struct link_map *end, const char *name,
                                         const char *version);

/* ---- link_maps.c ---- */

/* glibc's `struct dl_find_object`, which older headers lack. */
struct cgc_object {
    uint64_t flags;
    uintptr_t start, end;
    const struct link_map *module;
    uintptr_t eh_frame_header;
    uint64_t reserved[7];
};

/* `_dl_find_object`, and the same for a glibc before 2.35. They return 0 or -1. */
int cgc_find_object(const void *address, struct cgc_object *found) __asm__("_dl_find_object");
int cgc_find_object_in_list(const void *address, struct cgc_object *found);
/* One of glibc's libraries, or NULL. Nothing keeps it from being unloaded. */
const struct link_map *cgc_search_for_library(const char *soname);
/* A module's program headers, or NULL if the loader's record of it looks unfamiliar. */
const Elf64_Phdr *cgc_segments_of(const struct link_map *module, unsigned *count);

/* ---- segments.c ---- */

/* The module's segment of that type which holds `address`, or NULL. */
const Elf64_Phdr *cgc_segment_at(const struct link_map *module, unsigned type, uintptr_t address);
/* Changes every page that has a part of the range. */
bool cgc_protect(uintptr_t start, uintptr_t end, int protection);
bool cgc_set_symbols_writable(const struct cgc_symbols *table, bool writable);

/* ---- parts.c ---- */

enum { CGC_PARTS = 4 };

/* Set before the program's first `dlopen`. Until then, no library can go away. */
extern bool cgc_has_opened_libraries;
/* Whether this is a glibc before 2.34. */
bool cgc_is_libc_split(void);
/* Whether the module is libc or one of its parts. */
bool cgc_is_glibc(const struct link_map *module);
/* That part, which from now on stays loaded, or NULL if it is not loaded. */
const struct link_map *cgc_loaded_part(int part);
/* The part that would define `name`, loaded if need be, or NULL. */
const struct link_map *cgc_part_with(const char *name);

/* ---- glibc.c ---- */

/* Whether glibc has never made a thread in this process. */
bool cgc_is_single_threaded(void);
/* A stop has made the call at `site` fail, for want of its number. */
void cgc_note_unproved_call(uintptr_t site);
/* The libpthread of a glibc before 2.34, if it is loaded and has started. */
const struct link_map *cgc_libpthread(void);
/* Set before the first `dlmopen` into a new namespace. */
extern bool cgc_has_namespaces;

/* ---- next.c ---- */

/* What a wrapper replaces. */
struct __attribute__((aligned(16))) cgc_next {
    /* Without a version, the default one is meant. */
    const char *name, *version;
    void *function;
    bool is_interposed;
};

void *cgc_resolve(struct cgc_next *next);
struct cgc_next *cgc_wrapper_named(const char *name, const char *version);

/* ---- redirect.c ---- */

/* Makes the symbols that ours hide lead to ours from now on. False if libc's cannot be changed. */
bool cgc_redirect_hidden_symbols(void);
/* Whether that is yet to be done, and may change what `name` leads to. It does not for a lookup
 * that sees our default version of the name, if we have one. */
bool cgc_would_redirect(const char *name, bool sees_default);

#pragma GCC visibility pop

#endif
