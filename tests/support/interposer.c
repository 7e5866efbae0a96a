/* Another preloaded library. It forwards by RTLD_NEXT, counts, and allocates in all that it wraps
 * outside the malloc family, as libfaketime does. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stddef.h>

void *malloc(size_t size);
void free(void *block);

#define WORDS long a, long b, long c, long d, long e, long f, long g
#define FORWARD(name, before)                      \
    _Atomic long calls_of_##name;                  \
    long wrap_##name(WORDS) __asm__(#name);        \
    long wrap_##name(WORDS) {                      \
        static long (*_Atomic next)(WORDS);        \
        if (!next) next = dlsym(RTLD_NEXT, #name); \
        calls_of_##name++;                         \
        before;                                    \
        return next(a, b, c, d, e, f, g);          \
    }

static void allocate(void) {
    void *volatile block = malloc(100000);
    free(block);
}

#define COUNTED(name) FORWARD(name, (void)0)
#define ALLOCATING(name) FORWARD(name, allocate())

COUNTED(calloc)
COUNTED(realloc)
ALLOCATING(__errno_location)
ALLOCATING(clock_gettime)
ALLOCATING(_dl_find_object)
ALLOCATING(getauxval)
ALLOCATING(memcmp)
ALLOCATING(memcpy)
ALLOCATING(memmove)
ALLOCATING(mmap)
ALLOCATING(pthread_key_create)
ALLOCATING(pthread_setspecific)
ALLOCATING(setenv)
ALLOCATING(strlen)
ALLOCATING(syscall)
ALLOCATING(write)

_Atomic long calls_of_malloc;

void *malloc(size_t size) {
    static void *(*_Atomic next)(size_t);
    if (!next) next = dlsym(RTLD_NEXT, "malloc");
    calls_of_malloc++;
    return next(size);
}

void free(void *block) {
    static void (*_Atomic next)(void *);
    if (!next) next = dlsym(RTLD_NEXT, "free");
    next(block);
}

/* The constructors of later libraries run before cgc's. */
__attribute__((constructor)) static void load(void) { allocate(); }
