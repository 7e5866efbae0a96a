/* Lending a thread that waits in a system call to the command, and hiding that it was.
 *
 * The command stops the thread with ptrace, writes on the landing stack the frame that a signal would have
 * made, points the thread at `cgc_visit` with every signal blocked, and lets go. So no handler is
 * ever installed, and nothing further depends on the command.
 *
 * Invariant: from there on the thread is in the state in which the stop handler finds one, so it
 * leaves the same way and its call ends as it would have. The landing stack is never scanned, but the thread
 * cannot be stopped in it either. Before it works or waits again, it moves the frame to its own
 * stack or, if that is not known to have room, to a spare one. The command sends no other thread
 * while one that blocks the stop signal runs, or sleeps on the landing stack. */
#include "frames.h"

enum { LANDING_STACK_BYTES = 64 * 1024, WIPED_BYTES = 4096 };
/* A frame with every register, and a wait below it. */
enum { WAITING_BYTES = 16 * 1024 };

char cgc_landing_stack[LANDING_STACK_BYTES] __attribute__((aligned(64)));

/* Of the thread that is on the landing stack. */
static struct plan {
    enum cgc_interruption how;
    stack_t signal_stack;
    bool works;
} plan;

/* Stale words in the frames of the work would pass for pointers, now or later. */
static __attribute__((noinline)) void wipe_stack_below(void) {
    volatile uintptr_t words[WIPED_BYTES / sizeof(uintptr_t)];
    for (size_t i = 0; i < sizeof words / sizeof *words; i++) words[i] = 0;
}

static void after_moving(struct cgc_call *call) {
    struct plan mine = plan;
    call->context->uc_stack = mine.signal_stack;
    if (mine.works) {
        wipe_stack_below(), cgc_work_on_request(), wipe_stack_below();
        if (cgc_repeated_call(call->context)) cgc_leave_nested_handler(call->context);
        cgc_leave_unless_restarting(call, mine.how);
    }
    cgc_finish_call(call);
}

static bool is_on_own_stack(const ucontext_t *wait) { return cgc_stack_for_work(wait, cgc_is_own_call(wait)); }

/* The thread makes its call again, from the start of any timeout. */
static _Noreturn void leave_to_the_kernel(struct cgc_call *call, long number) {
    if (!cgc_interrupting_signal_waits(call->context)) cgc_rewind_call(call->context, number);
    cgc_leave_handler(call, CGC_PARKING_DEPTH);
}

/* `number` is that of the interrupted call, which the kernel tells a debugger but not a handler. */
void cgc_visit(ucontext_t *context, long number) {
    cgc_set_mask(UINT64_MAX);
    cgc_syscall4(SYS_sigaltstack, 0, (long)&context->uc_stack, 0, 0);
    cgc_complete_frame(context);
    uintptr_t signal_stack = (uintptr_t)context->uc_stack.ss_sp;
    bool is_on_signal_stack = cgc_stack_pointer(context) - signal_stack < context->uc_stack.ss_size;
    enum cgc_interruption how = CGC_UNDISTURBED;
    struct cgc_call call = {.context = context};

    if (cgc_repeated_call(context)) {
        call.on_own_stack = is_on_own_stack(cgc_repeated_call(context)->context);
        if (!call.on_own_stack || is_on_signal_stack) cgc_leave_nested_handler(context);
    } else {
        how = cgc_identify(context, &call);
        if (how == CGC_FAILED || call.number < 0 || call.number == SYS_restart_syscall) call.number = number;
        if (how != CGC_UNDISTURBED && !cgc_can_restart(&call, how)) how = CGC_UNDISTURBED;
        if (how != CGC_UNDISTURBED) call.on_own_stack = is_on_own_stack(context);
        if (!call.on_own_stack) cgc_leave_unless_restarting(&call, how);
    }
    plan = (struct plan){how, context->uc_stack, call.on_own_stack != 0};
    /* A handler that left its signal stack would have the next one start on top of it. */
    if (is_on_signal_stack && (plan.works || cgc_stack_pointer(context) - signal_stack >= WAITING_BYTES)) {
        call.on_own_stack = signal_stack;
    } else if (is_on_signal_stack) {
        if (how == CGC_FAILED && number != SYS_restart_syscall) leave_to_the_kernel(&call, number);
        /* Only we can finish this call. The kernel restores the stack from the frame afterwards. */
        cgc_syscall4(SYS_sigaltstack, (long)&(stack_t){.ss_flags = SS_DISABLE}, 0, 0, 0);
    }
    /* The thread leaves the landing stack as it would a signal stack. */
    context->uc_stack = (stack_t){.ss_sp = cgc_landing_stack, .ss_size = LANDING_STACK_BYTES};
    cgc_go_on_where_handlers_fit(&call, after_moving);
}
