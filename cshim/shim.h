/* What the parts of the shim share with each other and with the Rust side.
 *
 * The shim is the C that Rust cannot say: `pthread_cancel` unwinds through the wrappers of
 * blocking calls, and through the stop handler when that goes on with one. */
#ifndef CGC_SHIM_H
#define CGC_SHIM_H

#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/single_threaded.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>

#ifndef SYS_epoll_pwait2
#define SYS_epoll_pwait2 441
#endif

#pragma GCC visibility push(hidden)

enum { CGC_CANCEL_SIGNAL = 32, CGC_STOP_SIGNAL = 33, CGC_KERNEL_SET_BYTES = 8, PAGE = 4096 };

#define CGC_STOP_BIT (1UL << (CGC_STOP_SIGNAL - 1))

/* ---- Wrappers ---- */

struct cgc_next {
    const char *name;
    void *function;
};

void *cgc_resolve(struct cgc_next *next);

/* Starts the definition of the wrapper for glibc's `name`; `NEXT(name)` is what it replaces. */
#define WRAP(result, name, ...)                                                                   \
    static struct cgc_next next_##name __attribute__((section("cgc_next"), used, aligned(16))) = \
        {#name, NULL};                                                                            \
    result cgc_wrap_##name(__VA_ARGS__)

#define NEXT(name) \
    ((__typeof__(&cgc_wrap_##name))(next_##name.function ?: cgc_resolve(&next_##name)))

/* Mirrors `Holder` in src/roots/held.rs. */
enum cgc_holder {
    CGC_TIMER = 1,
    CGC_REQUEST,
    CGC_NOTIFICATION,
    CGC_SIGNAL,
    CGC_AIO_EVENT,
    CGC_AIO_BUFFER,
};

/* What other wrappers note, for that of `syscall` to note too. */
struct epoll_event;
void cgc_note_epoll_ctl(int set, int operation, int descriptor, const struct epoll_event *event);
void cgc_hold_event(enum cgc_holder holder, uintptr_t id, const struct sigevent *event);
void cgc_note_page_call(long number, long a, long b, long c, long d, long e);
void cgc_note_prctl(int option, long mode, long program);
void cgc_note_signal_stack(const stack_t *stack);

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
bool cgc_interrupting_signal_waits(const ucontext_t *context);

/* ---- Blocking calls ---- */

/* When the thread entered the wrapper whose frame is at `frame`. */
struct cgc_stamp {
    uintptr_t frame;
    int64_t started;
};

extern __thread struct cgc_stamp cgc_stamp __attribute__((tls_model("initial-exec")));

static inline int64_t cgc_nanoseconds(const struct timespec *time) {
    const int64_t century = 100LL * 365 * 24 * 3600;
    return (time->tv_sec < century ? time->tv_sec : century) * 1000000000 + time->tv_nsec;
}

static inline int64_t cgc_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return cgc_nanoseconds(&now);
}

/* Evaluates `call`, first noting the time if `timed`: the kernel forgets how long some calls
 * have waited when a signal ends them. A lone thread is never stopped. */
#define STAMPED(timed, call)                                                   \
    (!(timed) || __libc_single_threaded ? (call) : ({                          \
        struct cgc_stamp outer = cgc_stamp;                                    \
        cgc_stamp = (struct cgc_stamp){(uintptr_t)&outer, cgc_now()};          \
        __typeof__(call) result = (call);                                      \
        cgc_stamp = outer;                                                     \
        result;                                                                \
    }))

/* `set`, or a copy in `room` without the stop signal. glibc's own functions never add it. */
const sigset_t *cgc_without_stop(const sigset_t *set, sigset_t *room);

/* A system call, as the program made it or as the handler repeats it. syscalls.S knows this layout. */
struct cgc_call {
    long number;
    long arguments[6];
    /* The signal mask to take on first, or null if the call does that itself. */
    const void *unmask;
    ucontext_t *context;
    /* Set when another collection interrupted the repeated call. */
    bool stopped;
    bool owes_report;
    /* Part of the work is done, so any handler ends the call, SA_RESTART or not. */
    bool has_progress;
    int64_t started, interrupted;
};

enum cgc_interruption { CGC_UNDISTURBED, CGC_REWOUND, CGC_FAILED, CGC_CUT_SHORT };

enum cgc_interruption cgc_identify(ucontext_t *context, struct cgc_call *call);
long cgc_go_on(struct cgc_call *call);
bool cgc_can_go_on(const struct cgc_call *call, enum cgc_interruption how);
bool cgc_run_waiting_handlers(struct cgc_call *call);
bool cgc_is_readable(const void *word);

/* syscalls.S. All return a negated errno on failure. */
long cgc_syscall(long number, long a, long b, long c, long d, long e, long f);
long cgc_repeat(struct cgc_call *call);
_Noreturn void cgc_leave_repeat(const greg_t *registers, long result);
_Noreturn void cgc_call_as_handler(void *frame, void (*handler)(ucontext_t *, struct cgc_call *),
                                   ucontext_t *context, struct cgc_call *call);
void cgc_return_from_signal(void), cgc_return_from_handler(void);
extern const char cgc_syscall_done[], cgc_repeat_unmasked[], cgc_repeat_done[];

static inline long cgc_syscall4(long number, long a, long b, long c, long d) {
    return cgc_syscall(number, a, b, c, d, 0, 0);
}

static inline bool cgc_set_action(int signal, const struct cgc_action *action, struct cgc_action *old) {
    return cgc_syscall4(SYS_rt_sigaction, signal, (long)action, (long)old, CGC_KERNEL_SET_BYTES) == 0;
}

/* ---- The Rust side ---- */

enum cgc_channel { CGC_SOCKET = 1, CGC_POSIX_QUEUE, CGC_SYSTEM_V_QUEUE };

struct cgc_extent {
    uintptr_t start, end;
};

bool cgc_sit(uintptr_t seat, ucontext_t *context, bool in_blocking_call);
void cgc_report_back(void);
const long *cgc_first_stack_argument(long pc, long sp, long bp);
void cgc_before_fork(bool has_threads);
void cgc_after_fork(bool in_child);
void cgc_before_end(void);
bool cgc_before_fatal_signal(int signal);
void cgc_hold_value(enum cgc_holder holder, uintptr_t id, const void *value, int signal);
void cgc_drop_value(enum cgc_holder holder, uintptr_t id);
void cgc_note_message(enum cgc_holder holder, const void *message, size_t size, bool sent);
void cgc_note_sent(enum cgc_channel channel, int handle, const void *message, size_t size);
size_t cgc_queue_epoch(void);
void cgc_note_received(enum cgc_channel channel, int handle, const void *message, size_t size, size_t epoch);
void cgc_note_epoll(int set, int descriptor, uint64_t data);
void cgc_note_altered(struct cgc_extent pages, bool is_guard);
void cgc_note_io_uring(int descriptor);
void cgc_count_aio(long contexts, long requests);
void cgc_note_sandbox(void);
void cgc_note_unrecorded(void);
void cgc_note_clone(int flags);

#pragma GCC visibility pop

#endif
