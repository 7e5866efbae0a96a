/* What imports.c binds a name to where libc is too old to have it. */
#include "bind.h"
#include <errno.h>
#include <pthread.h>

/* Before 2.34 these are in libpthread. Until that is loaded, there is one thread and no key. */
#define IN_LIBPTHREAD(name) ((__typeof__(&name))cgc_lookup(cgc_libpthread(), #name, NULL))

int cgc_late_key_create(pthread_key_t *key, void (*destructor)(void *)) {
    __auto_type create = IN_LIBPTHREAD(pthread_key_create);
    return create ? create(key, destructor) : EAGAIN;
}

int cgc_late_key_delete(pthread_key_t key) { return IN_LIBPTHREAD(pthread_key_delete)(key); }

int cgc_late_setspecific(pthread_key_t key, const void *value) {
    return IN_LIBPTHREAD(pthread_setspecific)(key, value);
}

int cgc_late_once(pthread_once_t *once, void (*body)(void)) {
    /* As libpthread would leave it. */
    enum { DONE = 2 };
    __auto_type run_once = IN_LIBPTHREAD(pthread_once);
    if (run_once) return run_once(once, body);
    if (*once != DONE) body(), *once = DONE;
    return 0;
}

/* 2.17 has no destructors of thread-local objects. */
int cgc_no_thread_atexit(void) { return -1; }

/* Before 2.32. `strerror` would translate, and so allocate. */
const char *cgc_listed_error(int error) {
    const char *const *descriptions = cgc_glibc_symbol("sys_errlist");
    const int *count = cgc_glibc_symbol("sys_nerr");
    return descriptions && count && error >= 0 && error < *count ? descriptions[error] : NULL;
}
