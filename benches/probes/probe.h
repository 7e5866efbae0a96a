/* A probe measures from the inside, and prints one `name value` line for each figure. */
#ifndef PROBE_H
#define PROBE_H

#include <dlfcn.h>
#include <sys/resource.h>

#include "bench.h"
#include "cgc.h"

/* Finds a call of cgc.h at run time, so that a probe is built without the library. */
#define CGC(name) ((__typeof__(name) *)cgc_symbol(#name))

static inline void *cgc_symbol(const char *name) {
    void *symbol = dlsym(RTLD_DEFAULT, name);
    require(symbol != NULL, "this probe needs libcgc.so");
    return symbol;
}

static inline void figure(const char *name, double value) { printf("%s %.9g\n", name, value); }

/* Returns the seconds that it took. */
static inline double collect(void) {
    double start = now_seconds();
    require(CGC(cgc_collect)() == 0, "the collection was skipped");
    return now_seconds() - start;
}

static inline void leak(size_t count, size_t size) {
    while (count--) *(char *)escape(malloc(size)) = 1;
}

static inline void allow_descriptors(rlim_t count) {
    struct rlimit limit;
    require(!getrlimit(RLIMIT_NOFILE, &limit) && limit.rlim_max > count + 64, "the limit on open files is too low");
    limit.rlim_cur = limit.rlim_max;
    setrlimit(RLIMIT_NOFILE, &limit);
}

#endif
