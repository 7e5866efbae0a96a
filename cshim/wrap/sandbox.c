/* Noticing that the program confines itself: by a seccomp filter, or to a part of the files. */
#include "wrap.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>

enum { LANDLOCK_RESTRICT_SELF = 446 };

static bool sets_limit(int resource, long number, long a, long b, long c) {
    return (number == SYS_setrlimit && (int)a == resource) || (number == SYS_prlimit64 && (int)b == resource && c);
}

static bool may_hide_files(long number, long a, long b, long c) {
    if (sets_limit(RLIMIT_NOFILE, number, a, b, c)) return true;
    return number == SYS_chroot || number == SYS_pivot_root || number == SYS_setns || number == SYS_mount ||
           number == SYS_umount2 || number == SYS_setuid || number == SYS_setreuid || number == SYS_setresuid ||
           number == SYS_setfsuid || number == SYS_capset || number == LANDLOCK_RESTRICT_SELF;
}

static bool enters_strict_mode(long number, long a, long b, long c) {
    return (number == SYS_prctl && (int)a == PR_SET_SECCOMP && b == SECCOMP_MODE_STRICT) ||
           (number == SYS_seccomp && (int)a == SECCOMP_SET_MODE_STRICT && !(int)b && !c);
}

/* A filter without a program only asks whether filters exist. */
static bool installs_filter(long number, long a, long b, long c) {
    return c && ((number == SYS_prctl && (int)a == PR_SET_SECCOMP && b == SECCOMP_MODE_FILTER) ||
                 (number == SYS_seccomp && (int)a == SECCOMP_SET_MODE_FILTER));
}

/* The kernel checks the flags and the caller's rights before it reads the program. */
static bool may_install(long number, long a, long b) {
    struct sock_fprog unreadable = {1, (struct sock_filter *)-PAGE};
    return cgc_own_call(number, a, b, (long)&unreadable, 0, 0) == -EFAULT;
}

/* A thread of ours would make the call fail, keep rights that the program gives up, hold a mapping
 * that it wants to register, or outlive it. */
static bool minds_our_thread(long number) {
    return number == SYS_unshare || number == SYS_setns || number == SYS_setuid || number == SYS_setreuid ||
           number == SYS_setresuid || number == SYS_capset || number == LANDLOCK_RESTRICT_SELF ||
           number == SYS_userfaultfd || number == SYS_exit;
}

/* Each `userfaultfd` needs this request, also one from /dev/userfaultfd or an inline call. */
static void note_request(unsigned request) {
    const unsigned userfaultfd_handshake = 0xC018AA3F;
    if (request == userfaultfd_handshake) cgc_note_own_userfaultfd(), cgc_interrupt_marking();
}

WRAP(int, ioctl, int descriptor, unsigned long request, void *argument) {
    note_request(request);
    return NEXT(ioctl)(descriptor, request, argument);
}

bool cgc_before_confining(long number, long a, long b, long c) {
    if (number == SYS_userfaultfd) cgc_note_own_userfaultfd();
    if (number == SYS_ioctl) note_request(b);
    if (minds_our_thread(number)) cgc_interrupt_marking();
    if (may_hide_files(number, a, b, c)) return cgc_keep_log_in_reach(true), true;
    if (enters_strict_mode(number, a, b, c)) return cgc_before_filter(NULL, true);
    if (installs_filter(number, a, b, c)) return cgc_before_filter((const void *)c, may_install(number, a, b));
    if (sets_limit(RLIMIT_LOCKS, number, a, b, c)) cgc_forget_filter_note();
    if (number == SYS_prctl && (int)a == PR_SET_NO_NEW_PRIVS) cgc_expect_filter(), cgc_interrupt_marking();
    return false;
}

void cgc_after_confining(long number, long a, long b, long c, long result) {
    /* Another thread may have started one meanwhile. */
    if (minds_our_thread(number)) cgc_interrupt_marking();
    if (may_hide_files(number, a, b, c)) return cgc_keep_log_in_reach(false);
    /* A positive result is a listener's descriptor, or else the thread that could not follow. */
    bool is_installed = result == 0 || (result > 0 && b & SECCOMP_FILTER_FLAG_NEW_LISTENER);
    cgc_after_filter(is_installed, installs_filter(number, a, b, c) ? (const void *)c : NULL);
}

#define WRAP_CONFINING(name, number)                                            \
    WRAP(int, name, long a, long b, long c, long d, long e) {                   \
        __typeof__(NEXT(name)) next = NEXT(name);                               \
        if (!cgc_before_confining(number, a, b, c)) return next(a, b, c, d, e); \
        int result = next(a, b, c, d, e);                                       \
        cgc_after_confining(number, a, b, c, result);                           \
        return result;                                                          \
    }

WRAP_CONFINING(prctl, SYS_prctl)
WRAP_CONFINING(chroot, SYS_chroot)
WRAP_CONFINING(pivot_root, SYS_pivot_root)
WRAP_CONFINING(setns, SYS_setns)
WRAP_CONFINING(unshare, SYS_unshare)
WRAP_CONFINING(mount, SYS_mount)
WRAP_CONFINING(umount2, SYS_umount2)
WRAP_CONFINING(setuid, SYS_setuid)
WRAP_CONFINING(seteuid, SYS_setresuid)
WRAP_CONFINING(setreuid, SYS_setreuid)
WRAP_CONFINING(setresuid, SYS_setresuid)
WRAP_CONFINING(setfsuid, SYS_setfsuid)
WRAP_CONFINING(capset, SYS_capset)
WRAP_CONFINING(setrlimit, SYS_setrlimit)
WRAP_CONFINING(setrlimit64, SYS_setrlimit)
WRAP_CONFINING(prlimit, SYS_prlimit64)
WRAP_CONFINING(prlimit64, SYS_prlimit64)

WRAP(int, fclose, FILE *stream) {
    if (stream && stream->_fileno == 2) cgc_keep_stderr_in_reach();
    return NEXT(fclose)(stream);
}

/* `exit` runs the thread's destructors before any handler, which might close the descriptor. */
void cgc_keep_stderr_at_exit(void) {
    extern int __cxa_thread_atexit_impl(void (*)(void), void *argument, void *within_library);
    __cxa_thread_atexit_impl(cgc_keep_stderr_in_reach, NULL, (void *)cgc_keep_stderr_at_exit);
}
