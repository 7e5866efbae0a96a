/* What the stop handler's files share, and what the wrappers tell them. */
#ifndef CGC_STOP_H
#define CGC_STOP_H

#include "../arch/arch.h"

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

void cgc_adopt_handler(int signal);
/* The signals for which the program has ever set a handler through glibc. */
uint64_t cgc_handled_signals(void);
void cgc_make_result_final(ucontext_t *context);
bool cgc_interrupting_signal_waits(const ucontext_t *context);
void cgc_before_setting_handler(int signal);
void cgc_hide_stand_in(int signal, struct sigaction *action);
void cgc_forget_deferred_signals(void);

/* A stack with room for the program's handlers and a guard page, or zero. */
enum { CGC_SPARE_STACK_BYTES = 256 * 1024 };
uintptr_t cgc_map_spare_stack(void);
/* Whether the caller runs below a wait that has moved to one. */
bool cgc_is_on_spare_stack(void);

/* ---- Blocking calls ---- */

/* Calls that older headers lack. */
enum { CGC_IO_URING_ENTER = 426, CGC_OPENAT2 = 437, CGC_FUTEX_WAITV = 449, CGC_FUTEX_WAIT = 455 };

/* Flags of `io_uring_enter`. */
enum { CGC_RING_WAITS = 1, CGC_RING_EXTENDED = 8, CGC_RING_ABSOLUTE = 32, CGC_RING_REGISTERED_WAIT = 64 };

/* When the thread entered the wrapper whose frame is at `frame`. */
struct cgc_stamp {
    uintptr_t frame;
    int64_t started;
};

extern __thread struct cgc_stamp cgc_stamp __attribute__((tls_model("initial-exec")));
/* The room for control messages in a stamped `recvmsg`, which the kernel overwrites as it returns. */
extern __thread size_t cgc_control_bytes __attribute__((tls_model("initial-exec")));

/* Evaluates `call`, first noting the time if `timed`: the kernel forgets how long some calls
 * have waited when a signal ends them. Even a lone thread may be woken by the command, unless
 * it is in a sandbox. */
#define STAMPED(timed, call)                                          \
    (!(timed) || cgc_is_sandboxed() ? (call) : ({                     \
        struct cgc_stamp outer = cgc_stamp;                           \
        cgc_stamp = (struct cgc_stamp){(uintptr_t)&outer, cgc_now()}; \
        __typeof__(call) result = (call);                             \
        cgc_stamp = outer;                                            \
        result;                                                       \
    }))

/* A system call, as the program made it or as the handler repeats it. `cgc_repeat` knows how it starts. */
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
    /* A handler with SA_RESTART does not end it. */
    bool obeys_restart_flag;
    /* The collector has found that the call was not made on a coroutine's stack. */
    bool on_own_stack;
    int64_t started, interrupted;
    size_t control_bytes;
    /* The mapping that the handler has moved to, or zero. */
    uintptr_t spare_stack;
};

_Static_assert(offsetof(struct cgc_call, unmask) == CGC_CALL_MASK_AT, "cgc_repeat has the offset");

enum cgc_interruption { CGC_UNDISTURBED, CGC_REWOUND, CGC_FAILED, CGC_CUT_SHORT };

enum cgc_interruption cgc_identify(ucontext_t *context, struct cgc_call *call);
long cgc_restart(struct cgc_call *call);
bool cgc_can_restart(const struct cgc_call *call, enum cgc_interruption how);
bool cgc_run_waiting_handlers(struct cgc_call *call);

/* One more than a socket whose error a stop had to fetch, and then the error, once. */
extern volatile int cgc_socket_owed_an_error;
int cgc_take_owed_error(int socket);

static inline bool cgc_set_action(int signal, const struct cgc_action *action, struct cgc_action *old) {
    return cgc_syscall4(SYS_rt_sigaction, signal, (long)action, (long)old, CGC_KERNEL_SET_BYTES) == 0;
}

#pragma GCC visibility pop

#endif
