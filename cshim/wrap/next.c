/* Finding the functions that the wrappers replace. */
#include "wrap.h"
#include <dlfcn.h>

void *cgc_resolve(struct cgc_next *next) { return next->function = dlsym(RTLD_NEXT, next->name); }

/* Looks every function up now: later, `dlsym` might run in a signal handler, or clear an error
 * that the program is about to fetch. */
void cgc_shim_start(void) {
    extern struct cgc_next __start_cgc_next[] __attribute__((visibility("hidden"))),
        __stop_cgc_next[] __attribute__((visibility("hidden")));
    for (struct cgc_next *next = __start_cgc_next; next < __stop_cgc_next; next++) cgc_resolve(next);
    cgc_register_fork_handlers();
}
