/* Start-up, `fork`, and wrappers of the calls that change what the collector may do. */
#include "shim.h"
#include <dlfcn.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

void _IO_list_lock(void), _IO_list_unlock(void);

/* ---- Start-up and fork ---- */

void *cgc_resolve(struct cgc_next *next) { return next->function = dlsym(RTLD_NEXT, next->name); }

static __thread bool forking_with_threads __attribute__((tls_model("initial-exec")));
static __thread uint64_t mask_before_fork __attribute__((tls_model("initial-exec")));

static void before_fork(void) {
    forking_with_threads = !__libc_single_threaded;
    if (forking_with_threads) {
        /* A signal handler may call a wrapper that wants one of the locks. */
        cgc_syscall4(SYS_rt_sigprocmask, SIG_BLOCK, (long)&(uint64_t){~CGC_STOP_BIT}, (long)&mask_before_fork,
                     CGC_KERNEL_SET_BYTES);
        /* `fork` takes this lock after us, and its holder may be waiting for a thread in `malloc`. */
        _IO_list_lock();
    }
    cgc_before_fork(forking_with_threads);
}

static void after_fork(bool in_child) {
    cgc_after_fork(in_child);
    if (!forking_with_threads) return;
    /* In the child, glibc has reset the lock. */
    if (!in_child) _IO_list_unlock();
    cgc_syscall4(SYS_rt_sigprocmask, SIG_SETMASK, (long)&mask_before_fork, 0, CGC_KERNEL_SET_BYTES);
}

static void in_parent(void) { after_fork(false); }
static void in_child(void) { after_fork(true); }

/* Other handlers may allocate, so ours must be innermost: the first to be registered. */
WRAP(int, __register_atfork, void (*prepare)(void), void (*parent)(void), void (*child)(void), void *library) {
    static bool registered;
    if (!__atomic_exchange_n(&registered, true, __ATOMIC_RELAXED))
        NEXT(__register_atfork)(before_fork, in_parent, in_child, NULL);
    return prepare || parent || child ? NEXT(__register_atfork)(prepare, parent, child, library) : 0;
}

/* Looks every function up now: later, `dlsym` might run in a signal handler, or clear an error
 * that the program is about to fetch. */
void cgc_shim_start(void) {
    extern struct cgc_next __start_cgc_next[] __attribute__((visibility("hidden"))),
        __stop_cgc_next[] __attribute__((visibility("hidden")));
    for (struct cgc_next *next = __start_cgc_next; next < __stop_cgc_next; next++) cgc_resolve(next);
    cgc_wrap___register_atfork(NULL, NULL, NULL, NULL);
}

/* ---- Changes to the process ---- */

WRAP(int, clone, void *body, void *stack, int flags, void *argument, void *parent_id, void *tls, void *child_id) {
    cgc_note_clone(flags);
    return NEXT(clone)(body, stack, flags, argument, parent_id, tls, child_id);
}

/* A filter without a program only asks whether filters exist. */
void cgc_note_prctl(int option, long mode, long program) {
    if (option == PR_SET_SECCOMP && (mode == SECCOMP_MODE_STRICT || program)) cgc_note_sandbox();
}

WRAP(int, prctl, int option, long a, long b, long c, long d) {
    cgc_note_prctl(option, a, b);
    return NEXT(prctl)(option, a, b, c, d);
}
