/* Wrappers of the calls that can look past this library; bind/redirect.c leads them back. The loader
 * takes the caller's run path and the meaning of RTLD_NEXT from the return address, so none of these
 * may leave a frame. */
#include "wrap.h"
#include <dlfcn.h>

/* A library on the wrong heap is sure to crash, but one in the usual order seldom minds. */
static void prepare_binding(long *mode) {
    __atomic_store_n(&cgc_has_opened_libraries, true, __ATOMIC_SEQ_CST);
    if (!(*mode & RTLD_DEEPBIND) || cgc_redirect_hidden_symbols()) return;
    *mode &= ~RTLD_DEEPBIND;
    cgc_warn_of_shallow_binding();
}

FORWARD_HOOK(before_dlopen) { prepare_binding(&arguments[1]); }

/* Another namespace has its own libc and heap, as it has without cgc. Our libc does not hear of the
 * threads that it makes, but they can call back into the program. */
FORWARD_HOOK(before_dlmopen) {
    if (arguments[0] == LM_ID_BASE) prepare_binding(&arguments[2]);
    else if (!__atomic_exchange_n(&cgc_has_namespaces, true, __ATOMIC_RELAXED)) cgc_expect_unannounced_threads();
}

static void prepare_lookup(const char *name, bool sees_default) {
    if (name && cgc_would_redirect(name, sees_default)) cgc_redirect_hidden_symbols();
}

FORWARD_HOOK(before_dlsym) { prepare_lookup((const char *)arguments[1], (void *)arguments[0] == RTLD_DEFAULT); }

/* Most of our definitions have no version, so this passes them by even with RTLD_DEFAULT. */
FORWARD_HOOK(before_dlvsym) { prepare_lookup((const char *)arguments[1], false); }

WRAP_FORWARD(dlopen, before_dlopen)
WRAP_FORWARD(dlmopen, before_dlmopen)
WRAP_FORWARD(dlsym, before_dlsym)
WRAP_FORWARD(dlvsym, before_dlvsym)
