/* `fork` and `clone`. src/process/fork.rs says what the handlers keep true. */
#include "wrap.h"

void _IO_list_lock(void), _IO_list_unlock(void);

static __thread bool forking_with_threads __attribute__((tls_model("initial-exec")));
static __thread bool has_blocked_signals __attribute__((tls_model("initial-exec")));
static __thread uint64_t mask_before_fork __attribute__((tls_model("initial-exec")));

static void before_fork(void) {
    forking_with_threads = !cgc_is_alone();
    if (forking_with_threads) {
        /* A signal handler may call a wrapper that wants one of the locks. */
        has_blocked_signals = cgc_own_call(SYS_rt_sigprocmask, SIG_BLOCK, (long)&(uint64_t){~CGC_STOP_BITS},
                                           (long)&mask_before_fork, CGC_KERNEL_SET_BYTES, 0) == 0;
    }
    /* `fork` takes this lock after us, and its holder may be waiting for a thread in `malloc`. */
    if (!cgc_is_single_threaded()) _IO_list_lock();
    cgc_before_fork(forking_with_threads);
}

static void after_fork(bool in_child) {
    if (in_child) cgc_forget_deferred_signals();
    cgc_after_fork(in_child);
    if (!forking_with_threads) return;
    /* In the child, glibc has reset the lock. */
    if (!in_child && !cgc_is_single_threaded()) _IO_list_unlock();
    if (has_blocked_signals)
        cgc_syscall4(SYS_rt_sigprocmask, SIG_SETMASK, (long)&mask_before_fork, 0, CGC_KERNEL_SET_BYTES);
}

static void in_parent(void) { after_fork(false); }
static void in_child(void) { after_fork(true); }

/* Other handlers may allocate, so ours must be innermost: the first to be registered. */
void cgc_register_fork_handlers(void) {
    static bool registered;
    if (__atomic_exchange_n(&registered, true, __ATOMIC_RELAXED)) return;
    int (*register_handlers)(void (*)(void), void (*)(void), void (*)(void), void *) =
        cgc_glibc_symbol("__register_atfork");
    register_handlers(before_fork, in_parent, in_child, NULL);
}

WRAP(int, __register_atfork, void (*prepare)(void), void (*parent)(void), void (*child)(void), void *library) {
    cgc_register_fork_handlers();
    return NEXT(__register_atfork)(prepare, parent, child, library);
}

WRAP(int, clone, void *body, void *stack, int flags, void *argument, void *parent_id, void *tls, void *child_id) {
    cgc_note_clone(flags);
    return NEXT(clone)(body, stack, flags, argument, parent_id, tls, child_id);
}
