/* What the stop handler's files share, and what the wrappers tell them. */
#ifndef CGC_STOP_H
#define CGC_STOP_H

#include "../shim.h"

#pragma GCC visibility push(hidden)

/* ---- Signal handlers ---- */

/* The kernel's form of `struct sigaction`. */
struct cgc_action {
    void (*handler)(int, siginfo_t *, void *);
    unsigned long flags;
    void (*restorer)(void);
    uint64_t mask;
};

static inline bool cgc_is_handler(const struct cgc_action *action) {
    return (uintptr_t)action->handler > (uintptr_t)SIG_IGN;
}

void cgc_note_signal_stack(const stack_t *stack);
void cgc_adopt_handler(int signal);
bool cgc_interrupting_signal_waits(const ucontext_t *context);

/* ---- Blocking calls ---- */

/* When the thread entered the wrapper whose frame is at `frame`. */
struct cgc_stamp {
    uintptr_t frame;
    int64_t started;
};

extern __thread struct cgc_stamp cgc_stamp __attribute__((tls_model("initial-exec")));

/* A system call, as the program made it or as the handler repeats it. syscalls.S knows this layout. */
struct cgc_call {
    long number;
    long arguments[6];
    /* The signal mask to take on first, or null if the call does that itself. */
    const void *unmask;
    ucontext_t *context;
    /* Set when another collection interrupted the repeated call. */
    bool stopped;
    bool owes_confirmation;
    /* Part of the work is done, so any handler ends the call, SA_RESTART or not. */
    bool has_progress;
    int64_t started, interrupted;
};

enum cgc_interruption { CGC_UNDISTURBED, CGC_REWOUND, CGC_FAILED, CGC_CUT_SHORT };

enum cgc_interruption cgc_identify(ucontext_t *context, struct cgc_call *call);
long cgc_restart(struct cgc_call *call);
bool cgc_can_restart(const struct cgc_call *call, enum cgc_interruption how);
bool cgc_run_waiting_handlers(struct cgc_call *call);
bool cgc_is_readable(const void *word);

/* syscalls.S. All return a negated errno on failure. */
long cgc_repeat(struct cgc_call *call);
_Noreturn void cgc_leave_repeat(const greg_t *registers, long result);
_Noreturn void cgc_call_as_handler(void *frame, void (*handler)(ucontext_t *, struct cgc_call *),
                                   ucontext_t *context, struct cgc_call *call);
void cgc_return_from_signal(void), cgc_return_from_handler(void);
extern const char cgc_syscall_done[], cgc_repeat_unmasked[], cgc_repeat_done[];

static inline bool cgc_set_action(int signal, const struct cgc_action *action, struct cgc_action *old) {
    return cgc_syscall4(SYS_rt_sigaction, signal, (long)action, (long)old, CGC_KERNEL_SET_BYTES) == 0;
}

#pragma GCC visibility pop

#endif
