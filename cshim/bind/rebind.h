/* Standing in for the functions of a library that only some programs have.
 *
 * A name that cgc exported would be found by a program that only probes for the library, and would
 * hide a plugin's own definition. So the library's own symbols are given our addresses instead. The
 * loader searches just as it would have, and what would have ended in that library ends here.
 *
 * To serve a library, add a function to `introduce` in arrivals.c. It is shown each module, whether
 * that comes with the program or by `dlopen`, after relocation and before its constructors:
 *
 *     if (!cgc_is_named(library, "libfoo.so") || cgc_is_rebound(original_foo, "foo")) return;
 *     struct cgc_rebinding plan;
 *     cgc_begin_rebinding(&plan, library);
 *     original_foo = cgc_stand_in(&plan, "foo", foo);
 *     cgc_rebind(&plan); */
#ifndef CGC_REBIND_H
#define CGC_REBIND_H

#include "bind.h"

#pragma GCC visibility push(hidden)

enum { CGC_MOST_STAND_INS = 160 };

struct cgc_rebinding {
    struct cgc_symbols library;
    /* The library's own calls go on reaching its own functions, but for those that are added after
     * this has been cleared. */
    bool keeps_own_calls;
    /* The symbol of a C++ virtual table in the library, whose entries are to change too, or NULL. */
    const char *virtual_table;
    unsigned count, kept_count;
    struct cgc_replacement {
        Elf64_Sym *symbol;
        uintptr_t from, to;
    } changes[CGC_MOST_STAND_INS];
};

/* Whether the module's soname begins so. */
bool cgc_is_named(const struct cgc_symbols *library, const char *prefix);
void cgc_begin_rebinding(struct cgc_rebinding *plan, const struct cgc_symbols *library);
/* Plans to replace the default version of a function. Returns the library's, or NULL if it has none. */
void *cgc_stand_in(struct cgc_rebinding *plan, const char *name, void *stand_in);
/* Carries out the whole plan, or else none of it. */
bool cgc_rebind(struct cgc_rebinding *plan);
/* Whether `original`, which may be NULL, is in a library that is still loaded and whose `name` leads here. */
bool cgc_is_rebound(const void *original, const char *name);
/* Whether the address is in this library. */
bool cgc_is_own_code(const void *address);

#pragma GCC visibility pop

#endif
