/* The handler that stops a thread for a collection, and hides that it did.
 *
 * Invariant: when the handler returns, the thread's registers are those that it would have had
 * without the signal. Any handler makes a blocking call fail with EINTR or return early, and the
 * kernel forgets how to resume the call as soon as the handler returns. So after the pause the
 * handler itself restarts the call, and stores its real result in the saved registers.
 *
 * A later collection may interrupt that. Its handler knows so by the address, parks the thread with
 * the first handler's context, and then jumps back instead of returning. So frames do not pile up,
 * and the kernel keeps its record of how much of a sleep is left.
 *
 * A result that a handler has stored is marked as final, so that no call is restarted twice. */
#include "../bind/bind.h"
#include "frames.h"
#include "restart.h"

enum { KERNEL_SA_RESTORER = 0x04000000 };

/* glibc's handlers for the same two signals, which cancel a thread and carry `setuid` to each. */
static void (*volatile glibc_handlers[2])(int, siginfo_t *, void *);

void cgc_finish_call(struct cgc_call *call) {
    if (cgc_has_returned(call->context)) cgc_return_from_call(call->context, cgc_restart(call));
    else if (cgc_terminal_timeout(call)) cgc_return_from_call(call->context, cgc_restart_terminal_read(call));
    else if (cgc_run_waiting_handlers(call)) cgc_return_from_call(call->context, -EINTR);
    /* The next collection may find the thread at this very spot. */
    cgc_make_call_final(call->context);
    cgc_leave_handler(call, CGC_WAITING_DEPTH);
}

void cgc_leave_unless_restarting(struct cgc_call *call, enum cgc_interruption how) {
    if (how == CGC_UNDISTURBED) cgc_leave_handler(call, CGC_PARKING_DEPTH);
    /* The kernel repeats a rewound call by itself, unaware of signals that came meanwhile. */
    if (how == CGC_REWOUND && !cgc_interrupting_signal_waits(call->context) && !cgc_terminal_timeout(call)) {
        cgc_mark_rewound(call->context);
        cgc_leave_handler(call, CGC_PARKING_DEPTH);
    }
}

static void pass_to_glibc(int signal, siginfo_t *info, ucontext_t *context) {
    void (*handler)(int, siginfo_t *, void *) = glibc_handlers[signal - CGC_CANCEL_SIGNAL];
    if (!handler) return;
    if (signal == CGC_CANCEL_SIGNAL) {
        /* It may unwind and run the program's clean-up, during which the thread must still stop. */
        cgc_make_result_final(context);
        cgc_set_mask(context->uc_sigmask.__val[0] & ~CGC_STOP_BITS);
    }
    handler(signal, info, context);
}

static void on_signal(int signal, siginfo_t *info, void *saved) {
    ucontext_t *context = saved;
    if (info->si_code != SI_TIMER) return pass_to_glibc(signal, info, context);
    uintptr_t request = (uintptr_t)info->si_value.sival_ptr;

    struct cgc_call *repeated = cgc_repeated_call(context);
    if (repeated) {
        repeated->owes_confirmation |= cgc_park(request, repeated->context, &repeated->on_own_stack);
        cgc_leave_nested_handler(context);
    }

    struct cgc_call call = {.context = context};
    enum cgc_interruption how = cgc_identify(context, &call);
    if (how == CGC_FAILED && call.number == CGC_NUMBER_UNKNOWN) cgc_note_unproved_call(cgc_call_site(context));
    if (how != CGC_UNDISTURBED && !cgc_can_restart(&call, how)) how = CGC_UNDISTURBED;
    call.owes_confirmation = cgc_park(request, context, &call.on_own_stack);
    cgc_leave_unless_restarting(&call, how);
    cgc_go_on_where_handlers_fit(&call, cgc_finish_call);
}

/* Whether a handler runs on the signal stack is set for the whole process. So a second signal stops
 * the threads whose signal stacks must be left alone. */
bool cgc_install_stop_handler(int signal) {
    struct cgc_action current;
    if (signal == CGC_STOP_SIGNAL && cgc_set_action(CGC_CANCEL_SIGNAL, NULL, &current) && current.handler != on_signal)
        cgc_adopt_handler(CGC_CANCEL_SIGNAL);
    if (!cgc_set_action(signal, NULL, &current)) return false;
    /* glibc may install its handler at this very moment. */
    while (current.handler != on_signal) {
        struct cgc_action replaced;
        struct cgc_action ours = {
            .handler = on_signal,
            .flags = SA_SIGINFO | SA_RESTART | KERNEL_SA_RESTORER | (signal == CGC_STOP_SIGNAL ? SA_ONSTACK : 0),
            /* glibc's trampoline has unwinding tables; ours does for a process that made no thread. */
            .restorer = cgc_is_handler(&current) ? current.restorer : cgc_return_from_signal,
            .mask = UINT64_MAX,
        };
        if (cgc_is_handler(&current)) glibc_handlers[signal - CGC_CANCEL_SIGNAL] = current.handler;
        if (!cgc_set_action(signal, &ours, &replaced)) return false;
        if (replaced.handler == current.handler) break;
        current = replaced;
    }
    return true;
}
