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
 * `syscall` leaves rcx equal to rip, which is how an interrupted call is recognized. Clearing the
 * saved rcx, which no code may rely on, marks a result as final, so none is restarted twice. */
#include "restart.h"
#include <errno.h>
#include <string.h>

enum { RED_ZONE = 128, KERNEL_SA_RESTORER = 0x04000000 };

/* The kernel's frame with AVX-512 registers, and the handler's own. */
enum { HANDLER_STACK_BYTES = 6144 };

_Static_assert(offsetof(struct cgc_call, unmask) == 56, "syscalls.S has the offsets");

/* glibc's handler for the same signal, which carries `setuid` to every thread. */
static void (*volatile glibc_handler)(int, siginfo_t *, void *);

static bool has_small_signal_stack;

static void finish(ucontext_t *context, struct cgc_call *interrupted) {
    struct cgc_call call = *interrupted;
    greg_t *registers = context->uc_mcontext.gregs;
    call.context = context;
    if (registers[REG_RCX] == registers[REG_RIP]) {
        registers[REG_RAX] = cgc_restart(&call);
    } else if (cgc_terminal_timeout(&call)) {
        registers[REG_RAX] = cgc_restart_terminal_read(&call);
        registers[REG_RIP] = registers[REG_RCX];
    } else if (cgc_run_waiting_handlers(&call)) {
        registers[REG_RIP] = registers[REG_RCX];
        registers[REG_RAX] = -EINTR;
    }
    confirm_resumed(&call);
    /* The result is final, also if the next collection finds the thread at this very spot. */
    registers[REG_RCX] = 0;
}

/* A signal stack has room for few frames, and the program's handlers would run on it unasked.
 * So a wait that may be long moves, with its frame, to the stack that was interrupted. */
static void finish_on_interrupted_stack(ucontext_t *context, struct cgc_call *call) {
    char *frame = (char *)context - sizeof(void *), *base = context->uc_stack.ss_sp;
    uintptr_t interrupted = context->uc_mcontext.gregs[REG_RSP], room = context->uc_stack.ss_size;
    if ((uintptr_t)(frame - base) >= room || interrupted - (uintptr_t)base < room) return finish(context, call);

    size_t size = base + room - frame;
    /* The vector registers must stay aligned to 64 bytes. */
    ptrdiff_t shift = (ptrdiff_t)(interrupted - RED_ZONE - size - (uintptr_t)frame) & -64;
    memcpy(frame + shift, frame, size);
    ucontext_t *moved = (ucontext_t *)((char *)context + shift);
    if (moved->uc_mcontext.fpregs)
        moved->uc_mcontext.fpregs = (fpregset_t)((char *)moved->uc_mcontext.fpregs + shift);
    cgc_call_as_handler(frame + shift, finish, moved, call);
}

static void on_signal(int signal, siginfo_t *info, void *saved) {
    if (info->si_code != SI_TIMER) {
        if (glibc_handler) glibc_handler(signal, info, saved);
        return;
    }
    ucontext_t *context = saved;
    greg_t *registers = context->uc_mcontext.gregs;
    uintptr_t request = (uintptr_t)info->si_value.sival_ptr;

    const char *pc = (const char *)registers[REG_RIP];
    if (pc >= cgc_repeat_unmasked && pc <= cgc_repeat_done) {
        struct cgc_call *repeated = (struct cgc_call *)registers[REG_RBX];
        repeated->owes_confirmation |= cgc_park(request, repeated->context, true);
        /* Without its rcx, the call was ended by one of the program's handlers. */
        repeated->stopped = pc != cgc_repeat_done || registers[REG_RCX] == registers[REG_RIP];
        cgc_leave_repeat(registers, pc == cgc_repeat_done ? registers[REG_RAX] : -EINTR);
    }

    struct cgc_call call;
    enum cgc_interruption how = cgc_identify(context, &call);
    if (how != CGC_UNDISTURBED && !cgc_can_restart(&call, how)) how = CGC_UNDISTURBED;
    call.owes_confirmation = cgc_park(request, context, how != CGC_UNDISTURBED);
    /* The kernel repeats a rewound call by itself, unaware of signals that came meanwhile. */
    if (how == CGC_UNDISTURBED ||
        (how == CGC_REWOUND && !cgc_interrupting_signal_waits(context) && !cgc_terminal_timeout(&call)))
        confirm_resumed(&call);
    else
        finish_on_interrupted_stack(context, &call);
}

/* A signal stack spares the small stacks of coroutines, unless it is too small itself. */
static unsigned long stack_flag(void) {
    return __atomic_load_n(&has_small_signal_stack, __ATOMIC_SEQ_CST) ? 0 : SA_ONSTACK;
}

static bool install(struct cgc_action ours) {
    do {
        ours.flags = SA_SIGINFO | SA_RESTART | KERNEL_SA_RESTORER | stack_flag();
        if (!cgc_set_action(CGC_STOP_SIGNAL, &ours, NULL)) return false;
    } while ((ours.flags & SA_ONSTACK) != stack_flag());
    return true;
}

bool cgc_install_stop_handler(void) {
    struct cgc_action current;
    cgc_adopt_handler(CGC_CANCEL_SIGNAL);
    if (!cgc_set_action(CGC_STOP_SIGNAL, NULL, &current)) return false;
    if (current.handler == on_signal) return true;
    if (cgc_is_handler(&current)) glibc_handler = current.handler;
    /* glibc's trampoline has unwinding tables; ours does for a process that made no thread. */
    return install((struct cgc_action){
        .handler = on_signal,
        .restorer = cgc_is_handler(&current) ? current.restorer : cgc_return_from_signal,
        .mask = UINT64_MAX,
    });
}

void cgc_note_signal_stack(const stack_t *stack) {
    if (!stack || !cgc_is_readable(stack) || !cgc_is_readable(&stack->ss_size)) return;
    if (stack->ss_flags & SS_DISABLE || stack->ss_size >= HANDLER_STACK_BYTES) return;
    __atomic_store_n(&has_small_signal_stack, true, __ATOMIC_SEQ_CST);
    struct cgc_action current;
    if (cgc_set_action(CGC_STOP_SIGNAL, NULL, &current) && current.handler == on_signal) install(current);
}
