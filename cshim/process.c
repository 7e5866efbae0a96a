/* Start-up, `fork`, and wrappers of the calls that change what the collector may do. */
#include "shim.h"
#include <dlfcn.h>
#include <errno.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>

enum { GUARD_INSTALL = 102 };

void _IO_list_lock(void), _IO_list_unlock(void);

/* ---- Start-up and fork ---- */

void *cgc_resolve(struct cgc_next *next) { return next->function = dlsym(RTLD_NEXT, next->name); }

static __thread bool forking_with_threads __attribute__((tls_model("initial-exec")));

static void before_fork(void) {
    forking_with_threads = !__libc_single_threaded;
    /* `fork` takes this lock after us, and its holder may be waiting for a thread in `malloc`. */
    if (forking_with_threads) _IO_list_lock();
    cgc_before_fork(forking_with_threads);
}

static void in_parent(void) {
    cgc_after_fork(false);
    if (forking_with_threads) _IO_list_unlock();
}

/* glibc has reset the lock on the list of streams. */
static void in_child(void) { cgc_after_fork(true); }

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

/* ---- Changes to pages ---- */

static void note_pages(long start, long size, bool is_guard) {
    cgc_note_altered((struct cgc_extent){start, (uintptr_t)start + size}, is_guard);
}

static void note_advice(long start, long size, int advice) {
    if (advice == GUARD_INSTALL || advice == MADV_DONTFORK || advice == MADV_WIPEONFORK || advice == MADV_DONTDUMP)
        note_pages(start, size, advice == GUARD_INSTALL);
}

WRAP(int, mprotect, long start, size_t size, int protection) {
    note_pages(start, size, false);
    return NEXT(mprotect)(start, size, protection);
}

WRAP(int, pkey_mprotect, long start, size_t size, int protection, int key) {
    note_pages(start, size, false);
    return NEXT(pkey_mprotect)(start, size, protection, key);
}

WRAP(int, madvise, long start, size_t size, int advice) {
    note_advice(start, size, advice);
    return NEXT(madvise)(start, size, advice);
}

/* ---- Changes to the process ---- */

WRAP(int, clone, void *body, void *stack, int flags, void *argument, void *parent_id, void *tls, void *child_id) {
    cgc_note_clone(flags);
    return NEXT(clone)(body, stack, flags, argument, parent_id, tls, child_id);
}

/* A filter without a program only asks whether filters exist. */
static void note_prctl(int option, long mode, long program) {
    if (option == PR_SET_SECCOMP && (mode == SECCOMP_MODE_STRICT || program)) cgc_note_sandbox();
}

WRAP(int, prctl, int option, long a, long b, long c, long d) {
    note_prctl(option, a, b);
    return NEXT(prctl)(option, a, b, c, d);
}

static void note_before(long number, long a, long b, long c) {
    if (number == SYS_mprotect || number == SYS_pkey_mprotect) note_pages(a, b, false);
    if (number == SYS_madvise) note_advice(a, b, c);
    if (number == SYS_prctl) note_prctl(a, b, c);
    if (number == SYS_clone) cgc_note_clone(a);
    if (number == SYS_seccomp && ((int)a == SECCOMP_SET_MODE_FILTER ? c != 0 : (int)a == SECCOMP_SET_MODE_STRICT && !(int)b))
        cgc_note_sandbox();
}

static void hold_queued(const siginfo_t *info, int signal) {
    cgc_hold_value(CGC_SIGNAL, 0, info->si_value.sival_ptr, signal);
}

static void note_success(long number, long a, long b, long c, long d, long result) {
    const struct sigevent *event = (const struct sigevent *)b;
    if (number == SYS_io_uring_setup) cgc_note_kernel_queue(result);
    if (number == SYS_io_setup) cgc_note_kernel_queue(-1);
    if (number == SYS_rt_sigqueueinfo) hold_queued((const siginfo_t *)c, b);
    if (number == SYS_rt_tgsigqueueinfo) hold_queued((const siginfo_t *)d, c);
    if (number == SYS_timer_create && event)
        cgc_hold_value(CGC_TIMER, *(const int *)c, event->sigev_value.sival_ptr, event->sigev_signo);
    if (number == SYS_timer_delete) cgc_drop_value(CGC_TIMER, (int)a);
}

static bool forgets_its_start(long number) {
    return number == SYS_epoll_wait || number == SYS_epoll_pwait || number == SYS_epoll_pwait2 ||
           number == SYS_rt_sigtimedwait || number == SYS_semtimedop || number == SYS_io_getevents;
}

/* glibc's `syscall` loses the number of the call, which the stop handler needs. */
WRAP(long, syscall, long number, long a, long b, long c, long d, long e, long f) {
    note_before(number, a, b, c);
    /* These come back on another stack, or twice, so they cannot return through this frame. */
    if (number == SYS_clone || number == SYS_clone3 || number == SYS_vfork || number == SYS_rt_sigreturn)
        return NEXT(syscall)(number, a, b, c, d, e, f);
    long result = STAMPED(forgets_its_start(number), cgc_syscall(number, a, b, c, d, e, f));
    if ((unsigned long)result > -4096UL) return errno = -result, -1;
    note_success(number, a, b, c, d, result);
    return result;
}
