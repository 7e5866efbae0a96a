/* The libraries that held parts of libc before 2.34. Each may come with the program, with a plugin,
 * or not at all. */
#include "bind.h"
#include <dlfcn.h>
#include <errno.h>
#include <gnu/lib-names.h>
#include <string.h>

bool cgc_has_opened_libraries;

static struct {
    /* The prefixes are how the names of its functions begin. */
    const char *soname, *prefixes[5];
    /* It is linked so that the loader never unloads it. */
    bool stays;
    const struct link_map *_Atomic module;
} parts[CGC_PARTS] = {
    {.soname = LIBDL_SO, .prefixes = {"dl"}},
    {.soname = LIBRT_SO, .prefixes = {"aio_", "lio_", "mq_", "timer_"}, .stays = true},
    {.soname = LIBPTHREAD_SO, .prefixes = {"pthread_", "sem_", "thrd_"}, .stays = true},
    {.soname = LIBANL_SO, .prefixes = {"getaddrinfo_a"}},
};

bool cgc_is_libc_split(void) {
    static _Atomic enum { UNKNOWN, WHOLE, SPLIT } kind;
    return (kind ?: (kind = cgc_glibc_symbol("pthread_create") ? WHOLE : SPLIT)) == SPLIT;
}

bool cgc_is_glibc(const struct link_map *module) {
    const char *soname = cgc_symbols_of(module).soname;
    for (int part = 0; part < CGC_PARTS; part++)
        if (cgc_same_name(soname, parts[part].soname)) return true;
    return module == cgc_libc();
}

/* Unlike `dlopen`, this leaves `dlerror` alone, and needs no libdl. */
static const struct link_map *load_for_good(const char *soname) {
    const struct link_map *(*load)(const char *name, int mode) = cgc_glibc_symbol("__libc_dlopen_mode");
    int error = errno;
    const struct link_map *module = load ? load(soname, RTLD_LAZY) : NULL;
    errno = error;
    return module;
}

const struct link_map *cgc_loaded_part(int part) {
    if (parts[part].module) return parts[part].module;
    const struct link_map *module = cgc_search_for_library(parts[part].soname);
    /* A plugin that brought it must not take it away again. */
    if (module && __atomic_load_n(&cgc_has_opened_libraries, __ATOMIC_SEQ_CST))
        module = load_for_good(parts[part].soname);
    return module ? (parts[part].module = module) : NULL;
}

/* Loading takes the loader's lock, whose holder may be a constructor that waits for the caller.
 *
 * A program that is linked with this library lacks a part if the linker found all that it wants of
 * that part here. */
static const struct link_map *needed_part(int part) {
    const struct link_map *module = parts[part].stays ? cgc_search_for_library(parts[part].soname) : NULL;
    return module ?: cgc_loaded_part(part) ?: (parts[part].module = load_for_good(parts[part].soname));
}

const struct link_map *cgc_part_with(const char *name) {
    for (int part = 0; part < CGC_PARTS; part++)
        for (const char **prefix = parts[part].prefixes; *prefix; prefix++)
            if (strncmp(name, *prefix, strlen(*prefix)) == 0) return needed_part(part);
    return NULL;
}
