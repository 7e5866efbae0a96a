/* Keeping what the program's own handlers do to a call apart from what a stop does.
 *
 * A stop that arrives as a handler returns finds the registers of an interrupted call, just as if
 * it had interrupted that call itself. So handlers return through code of ours, which first marks
 * the result as final.
 *
 * The reverse happens too. A handler may run just before a stopped wait goes on, when for all that
 * the program knows it never left the kernel. So the same code makes that wait fail, as it would have. */
#include "../arch/stubs.h"
#include "stop.h"

static bool any_has_returned;

bool cgc_has_handler_returned(void) { return __atomic_exchange_n(&any_has_returned, false, __ATOMIC_RELAXED); }

void cgc_make_result_final(ucontext_t *context) {
    __atomic_store_n(&any_has_returned, true, __ATOMIC_RELAXED);
    const struct cgc_call *repeated = cgc_repeated_call(context);
    if (repeated && !cgc_is_repeat_done(context) && !repeated->obeys_restart_flag) cgc_fail_repeat(context);
    else if (cgc_is_fresh_from_kernel(context)) cgc_make_call_final(context);
}

/* For handlers without SA_RESTART. */
__attribute__((used)) static void end_wait(ucontext_t *context) {
    if (cgc_is_marked_rewound(context)) cgc_return_from_call(context, -EINTR), cgc_make_call_final(context);
    cgc_make_result_final(context);
}

DEFINE_RESTORER(cgc_return_from_handler, cgc_make_result_final);
DEFINE_RESTORER(cgc_return_from_interrupting_handler, end_wait);

static uint64_t handled_signals;

uint64_t cgc_handled_signals(void) { return __atomic_load_n(&handled_signals, __ATOMIC_RELAXED); }

static void (*restorer_for(const struct cgc_action *action))(void) {
    return action->flags & SA_RESTART ? cgc_return_from_handler : cgc_return_from_interrupting_handler;
}

/* Makes the handler that glibc has installed return through our code, and lets it be stopped. */
void cgc_adopt_handler(int signal) {
    struct cgc_action expected, found;
    if (!cgc_set_action(signal, NULL, &expected) || !cgc_is_handler(&expected) ||
        expected.restorer == restorer_for(&expected))
        return;
    if (signal != CGC_CANCEL_SIGNAL) __atomic_fetch_or(&handled_signals, 1UL << (signal - 1), __ATOMIC_RELAXED);
    /* Another thread, or SA_RESETHAND, may change the action meanwhile. Then that change wins. */
    for (struct cgc_action wanted = expected;; expected = wanted, wanted = found) {
        wanted.restorer = restorer_for(&wanted);
        wanted.mask &= ~CGC_STOP_BITS;
        if (!cgc_set_action(signal, &wanted, &found)) return;
        if (found.handler == expected.handler && found.flags == expected.flags && found.mask == expected.mask) return;
    }
}

/* Whether a signal waits whose handler would have made the call fail instead of restart. */
bool cgc_interrupting_signal_waits(const ucontext_t *context) {
    uint64_t waiting = 0;
    cgc_syscall4(SYS_rt_sigpending, (long)&waiting, CGC_KERNEL_SET_BYTES, 0, 0);
    for (waiting &= ~context->uc_sigmask.__val[0]; waiting; waiting &= waiting - 1) {
        struct cgc_action action;
        if (cgc_set_action(__builtin_ctzl(waiting) + 1, NULL, &action) && cgc_is_handler(&action) &&
            !(action.flags & SA_RESTART))
            return true;
    }
    return false;
}
