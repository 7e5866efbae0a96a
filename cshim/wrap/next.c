/* Finding the functions that the wrappers replace, each on its first call. */
#include "../bind/bind.h"
#include "wrap.h"

/* The first answer stands: once libc's table is redirected, a lookup finds the wrapper itself. */
void *cgc_resolve(struct cgc_next *next) {
    void *known = NULL, *found = cgc_interposed_symbol(next->name);
    if (found) next->is_interposed = true;
    else found = cgc_glibc_symbol(next->name);
    return __atomic_compare_exchange_n(&next->function, &known, found, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST) ? found : known;
}

struct cgc_next *cgc_wrapper_named(const char *name) {
    extern struct cgc_next __start_cgc_next[] __attribute__((visibility("hidden"))),
        __stop_cgc_next[] __attribute__((visibility("hidden")));
    for (struct cgc_next *next = __start_cgc_next; next < __stop_cgc_next; next++)
        if (cgc_same_name(next->name, name)) return next;
    return NULL;
}
