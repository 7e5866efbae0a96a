/* The functions of glibc that cgc calls for itself, the compilers' `memcpy` and its kin included.
 *
 * The loader would bind such a call to the first definition in the process. That may be another
 * library's, which allocates, takes a lock that a stopped thread holds, or lies about the time. So
 * each name has a hidden definition here, which on its first call finds glibc's own. The library
 * thus asks the loader for no version of these, and what an old libc lacks can come from fallbacks.c. */
#include "../arch/stubs.h"
#include "../shim.h"
#include "bind.h"

struct import {
    void *function;
    const char *name;
    void *fallback;
};

/* build.rs names this to the linker, which would otherwise be content with libc's functions. */
void *cgc_bind_import(struct import *import) {
    void *function = cgc_glibc_symbol(import->name) ?: import->fallback;
    if (!function) {
        static const char message[] = "cgc: this glibc is too old: it lacks a function that cgc needs\n";
        cgc_syscall4(SYS_write, 2, (long)message, sizeof message - 1, 0);
        cgc_syscall4(SYS_exit_group, 127, 0, 0, 0);
    }
    __atomic_store_n(&import->function, function, __ATOMIC_RELAXED);
    return function;
}

#define IMPORT_OR(name, fallback) DEFINE_LAZY_FUNCTION(name, cgc_bind_import, fallback)
#define IMPORT(name) IMPORT_OR(name, 0)

IMPORT(_IO_list_lock)
IMPORT(_IO_list_unlock)
IMPORT(__errno_location)
IMPORT(abort)
IMPORT(bcmp)
IMPORT(clock_gettime)
IMPORT(getauxval)
IMPORT(memcmp)
IMPORT(memcpy)
IMPORT(memmove)
IMPORT(memset)
IMPORT(pthread_mutex_lock)
IMPORT(pthread_mutex_unlock)
IMPORT(raise)
IMPORT(strchr)
IMPORT(strcmp)
IMPORT(strlen)
IMPORT(strncmp)

IMPORT_OR(__cxa_thread_atexit_impl, cgc_no_thread_atexit)
IMPORT_OR(_dl_find_object, cgc_find_object_in_list)
IMPORT_OR(pthread_key_create, cgc_late_key_create)
IMPORT_OR(pthread_key_delete, cgc_late_key_delete)
IMPORT_OR(pthread_once, cgc_late_once)
IMPORT_OR(pthread_setspecific, cgc_late_setspecific)
IMPORT_OR(strerrordesc_np, cgc_listed_error)
