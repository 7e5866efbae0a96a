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
    const uint32_t *gnu_hash, *sysv_hash;
};

struct cgc_symbols cgc_symbols_of(const struct link_map *module);
uint32_t cgc_symbol_count(const struct cgc_symbols *table);
/* The definition of `name` that follows `previous`, or the first. Each version has one. */
Elf64_Sym *cgc_definition(const struct cgc_symbols *table, const char *name, const Elf64_Sym *previous);
/* The address of the default version of `name`, or NULL. */
void *cgc_lookup(const struct cgc_symbols *table, const char *name);
bool cgc_same_name(const char *one, const char *other);

/* ---- modules.c ---- */

const struct link_map *cgc_libc(void);
/* This library, or NULL unless the loader searches it before libc. */
const struct link_map *cgc_preloaded_module(void);
/* glibc's own definition, whoever else has one, or NULL. */
void *cgc_glibc_symbol(const char *name);
/* The first definition between this library and libc, or NULL. */
void *cgc_interposed_symbol(const char *name);

/* ---- redirect.c ---- */

/* Makes the symbols that ours hide lead to ours from now on. False if libc's cannot be changed. */
bool cgc_redirect_hidden_symbols(void);
/* Whether that is yet to be done, and may change what `name` leads to. */
bool cgc_would_redirect(const char *name);

/* ---- imports.c ---- */

/* Jumped to from a function's entry. Calls the function at r10 with r11 and the address of the six
 * argument registers, which it may change, and goes on to the function that it returns. That sees
 * the stack and the return address of the original call. */
void cgc_forward(void);

#pragma GCC visibility pop

#endif
