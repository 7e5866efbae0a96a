/* Wrappers of the calls that set signal handlers. */
#include "wrap.h"

static sighandler_t prepare(int signal, sighandler_t handler) {
    if (handler != SIG_DFL && handler != SIG_IGN && !cgc_is_alone() && !cgc_is_sandboxed())
        cgc_before_setting_handler(signal);
    return cgc_handler_to_install(signal, handler);
}

static void adopt(int signal, sighandler_t handler) {
    if (handler != SIG_DFL && handler != SIG_IGN && !cgc_is_sandboxed()) cgc_adopt_handler(signal);
}

/* Takes the handlers of ours out of what the program is told. */
static sighandler_t show(int signal, struct sigaction *action) {
    cgc_hide_stand_in(signal, action);
    return action->sa_handler = cgc_handler_to_show(action->sa_handler);
}

WRAP(int, sigaction, int signal, const struct sigaction *action, struct sigaction *old) {
    struct sigaction copy;
    if (action) {
        copy = *action;
        copy.sa_handler = prepare(signal, action->sa_handler);
    }
    int result = NEXT(sigaction)(signal, action ? &copy : NULL, old);
    if (result == 0 && action) adopt(signal, copy.sa_handler);
    if (result == 0 && old) show(signal, old);
    return result;
}

#define WRAP_SIGNAL(name)                                                \
    WRAP(sighandler_t, name, int signal, sighandler_t handler) {         \
        sighandler_t old = NEXT(name)(signal, prepare(signal, handler)); \
        if (old != SIG_ERR) adopt(signal, handler);                      \
        return show(signal, &(struct sigaction){.sa_handler = old});     \
    }

WRAP_SIGNAL(signal)
WRAP_SIGNAL(bsd_signal)
WRAP_SIGNAL(ssignal)
WRAP_SIGNAL(sigset)
WRAP_SIGNAL(sysv_signal)
/* What `signal` becomes in strict ISO C. */
WRAP_SIGNAL(__sysv_signal)

WRAP(int, siginterrupt, int signal, int interrupts) {
    int result = NEXT(siginterrupt)(signal, interrupts);
    if (result == 0 && !cgc_is_sandboxed()) cgc_adopt_handler(signal);
    return result;
}

/* Setting the default action again puts in the handler of exit.c, for the signals that it watches. */
void cgc_watch_exits(void) {
    cgc_is_watching = true;
    for (int signal = 1; signal < SIGSYS; signal++) {
        struct sigaction action;
        if (cgc_handler_to_install(signal, SIG_DFL) != SIG_DFL && cgc_wrap_sigaction(signal, NULL, &action) == 0 &&
            action.sa_handler == SIG_DFL)
            cgc_wrap_sigaction(signal, &action, NULL);
    }
}
