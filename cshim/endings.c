/* Gives `cgc check` and `cgc leaks` a last marking in a process that ends without `exit`.
 * Under neither command, all of this only passes calls on, and new handlers to handlers.c.
 *
 * A signal whose default action ends the process gets a handler that marks and then takes that
 * action. The program is shown SIG_DFL in its place, since some only set a handler over that. */
#include "shim.h"

static bool watching;

/* Crashes are left out: the heap may be damaged, and a core dump should show the fault. */
static bool is_watched(int signal) {
    return watching && (signal == SIGINT || signal == SIGTERM || signal == SIGHUP || signal == SIGQUIT ||
                        signal == SIGPIPE || signal == SIGALRM || signal == SIGABRT);
}

WRAP(int, sigaction, int signal, const struct sigaction *action, struct sigaction *old);

static void mark_and_die(int signal) {
    if (!cgc_before_fatal_signal(signal)) return;
    NEXT(sigaction)(signal, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    raise(signal);
}

static sighandler_t installed(int signal, sighandler_t wanted) {
    return wanted == SIG_DFL && is_watched(signal) ? mark_and_die : wanted;
}

static sighandler_t shown(sighandler_t handler) { return handler == mark_and_die ? SIG_DFL : handler; }

static void adopt(int signal, sighandler_t handler) {
    if (handler != SIG_DFL && handler != SIG_IGN) cgc_adopt_handler(signal);
}

int cgc_wrap_sigaction(int signal, const struct sigaction *action, struct sigaction *old) {
    struct sigaction copy;
    if (action) {
        copy = *action;
        copy.sa_handler = installed(signal, action->sa_handler);
    }
    int result = NEXT(sigaction)(signal, action ? &copy : NULL, old);
    if (result == 0 && action) adopt(signal, copy.sa_handler);
    if (result == 0 && old) old->sa_handler = shown(old->sa_handler);
    return result;
}

#define WRAP_SIGNAL(name)                                                   \
    WRAP(sighandler_t, name, int signal, sighandler_t handler) {            \
        sighandler_t old = NEXT(name)(signal, installed(signal, handler));  \
        if (old != SIG_ERR) adopt(signal, handler);                         \
        return shown(old);                                                  \
    }

WRAP_SIGNAL(signal)
WRAP_SIGNAL(bsd_signal)
WRAP_SIGNAL(ssignal)
WRAP_SIGNAL(sigset)
WRAP_SIGNAL(sysv_signal)
/* What `signal` becomes in strict ISO C. */
WRAP_SIGNAL(__sysv_signal)

void cgc_watch_endings(void) {
    watching = true;
    for (int signal = 1; signal < SIGSYS; signal++) {
        struct sigaction action;
        if (is_watched(signal) && cgc_wrap_sigaction(signal, NULL, &action) == 0 && action.sa_handler == SIG_DFL)
            cgc_wrap_sigaction(signal, &action, NULL);
    }
}

__attribute__((used)) static void *prepare_to_end(struct cgc_next *next) {
    if (watching) cgc_before_end();
    return next->function ?: cgc_resolve(next);
}

/* Goes on to the function described at r11 with every argument in place, as `execl` needs. */
__attribute__((naked, used)) static void end_by_next(void) {
    __asm__(".irp register, rax, rdi, rsi, rdx, rcx, r8, r9\n"
            "  push %\\register; .cfi_adjust_cfa_offset 8\n"
            ".endr\n"
            "mov %r11, %rdi; call prepare_to_end; mov %rax, %r11\n"
            ".irp register, r9, r8, rcx, rdx, rsi, rdi, rax\n"
            "  pop %\\register; .cfi_adjust_cfa_offset -8\n"
            ".endr\n"
            "jmp *%r11");
}

#define ENDING(name)                                \
    WRAP(void, name, void) __attribute__((naked)); \
    void cgc_wrap_##name(void) { __asm__("lea next_" #name "(%rip), %r11; jmp end_by_next"); }

ENDING(_exit)
ENDING(_Exit)
ENDING(quick_exit)
ENDING(daemon)
ENDING(execl)
ENDING(execle)
ENDING(execlp)
ENDING(execv)
ENDING(execve)
ENDING(execveat)
ENDING(execvp)
ENDING(execvpe)
ENDING(fexecve)
