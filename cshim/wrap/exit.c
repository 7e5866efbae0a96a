/* Gives `cgc check` and `cgc leaks` a last marking in a process that ends without `exit`.
 * Under neither command, all of this only passes calls on.
 *
 * A signal whose default action ends the process gets a handler that marks and then takes that
 * action. The program is shown SIG_DFL in its place, since some only set a handler over that. */
#include "wrap.h"

bool cgc_is_watching;

/* Crashes are left out: the heap may be damaged, and a core dump should show the fault. */
static bool is_watched(int signal) {
    return cgc_is_watching && (signal == SIGINT || signal == SIGTERM || signal == SIGHUP || signal == SIGQUIT ||
                               signal == SIGPIPE || signal == SIGALRM || signal == SIGABRT);
}

static void mark_and_die(int signal) {
    if (!cgc_before_fatal_signal(signal)) return;
    cgc_set_action(signal, &(struct cgc_action){0}, NULL);
    raise(signal);
}

sighandler_t cgc_handler_to_install(int signal, sighandler_t wanted) {
    return wanted == SIG_DFL && is_watched(signal) ? mark_and_die : wanted;
}

sighandler_t cgc_handler_to_show(sighandler_t handler) { return handler == mark_and_die ? SIG_DFL : handler; }

#define WRAP_EXIT(name)            \
    WRAP(void, name, int status) { \
        cgc_before_exit();         \
        NEXT(name)(status);        \
    }

WRAP_EXIT(_exit)
WRAP_EXIT(_Exit)
WRAP_EXIT(quick_exit)

/* This one also runs the destructors of thread-local objects. */
WRAP_VERSION(void, old_quick_exit, "quick_exit", "GLIBC_2.10", int status) {
    cgc_before_exit();
    NEXT(old_quick_exit)(status);
}

/* The parent ends inside glibc. */
WRAP(int, daemon, int keeps_directory, int keeps_streams) {
    cgc_before_exit();
    int result = NEXT(daemon)(keeps_directory, keeps_streams);
    cgc_after_failed_exit();
    return result;
}
