/* Keeping the main thread's signals for it while it collects.
 *
 * The kernel gives a signal for the process to the main thread unless that blocks it, and programs
 * count on this. But no handler may run in a thread that collects. So while other threads still or
 * again run, the main thread blocks nothing that has a handler. A stand-in takes each handler's
 * place instead: it notes what comes to the main thread, which then sends that to itself anew.
 * A thread that resumes unblocks its signals, and so may snatch one that the main thread has yet to
 * take; the stand-in notes that one as well. Otherwise it only calls the handler, so it may stay.
 *
 * Real-time signals must keep their order, but the one sent anew queues up behind later ones. So it
 * only marks the end: until it comes, each of those hands its place to the one before. */
#include "../bind/bind.h"
#include "frames.h"

enum { SIGNALS = 64, FIRST_REAL_TIME = 32, END_MARK = 0x636763 };

#define BIT(signal) (1UL << ((signal) - 1))
#define REAL_TIME (-BIT(FIRST_REAL_TIME))
/* A fault cannot wait. */
#define FAULTS (BIT(SIGSEGV) | BIT(SIGBUS) | BIT(SIGILL) | BIT(SIGFPE) | BIT(SIGTRAP) | BIT(SIGSYS))
#define OFTEN_FOR_A_THREAD \
    (BIT(SIGPIPE) | BIT(SIGXFSZ) | BIT(SIGXCPU) | BIT(SIGPROF) | BIT(SIGVTALRM) | BIT(SIGIO) | BIT(SIGURG))

static struct cgc_action originals[SIGNALS + 1];
static uint64_t replaced;
/* Signals whose actions other threads have set since the main thread last took part in a collection. */
static uint64_t contested;
static __thread volatile bool has_deferred __attribute__((tls_model("initial-exec")));
/* One of each at most. The collector scans them. */
siginfo_t cgc_deferred_signals[SIGNALS];
/* While `deferred` has `ACCEPTING`, the main thread adds to it, and others the signals of `welcome`. */
static uint64_t deferred, welcome;
/* A child of `_Fork` or `vfork` may see `ACCEPTING` too, but has no part in it. */
static long accepting_process;
#define ACCEPTING BIT(CGC_STOP_SIGNAL)

static bool is_main_thread(void) {
    return cgc_syscall4(SYS_gettid, 0, 0, 0, 0) == cgc_syscall4(SYS_getpid, 0, 0, 0, 0);
}

/* The kernel does not say whether a signal was for the process, but most show it by their origin. */
static bool was_for_the_process(int signal, const siginfo_t *info) {
    if (BIT(signal) & OFTEN_FOR_A_THREAD) return false;
    return signal < FIRST_REAL_TIME &&
           (info->si_code == SI_USER || info->si_code == SI_KERNEL || (signal == SIGCHLD && info->si_code > 0));
}

static bool hand_to_main_thread(int signal, const siginfo_t *info) {
    uint64_t seen = __atomic_load_n(&deferred, __ATOMIC_ACQUIRE);
    if (!(seen & ACCEPTING) || !(welcome & BIT(signal)) || !was_for_the_process(signal, info)) return false;
    if (cgc_syscall4(SYS_getpid, 0, 0, 0, 0) != accepting_process) return false;
    if (!(seen & BIT(signal))) cgc_deferred_signals[signal - 1] = *info;
    while (seen & ACCEPTING)
        if (__atomic_compare_exchange_n(&deferred, &seen, seen | BIT(signal), true, __ATOMIC_RELEASE, __ATOMIC_RELAXED))
            return true;
    return false;
}

static void stand_in(int signal, siginfo_t *info, void *context) {
    siginfo_t *kept = &cgc_deferred_signals[signal - 1];
    if (has_deferred && __atomic_load_n(&deferred, __ATOMIC_RELAXED) & ACCEPTING && replaced & BIT(signal)) {
        if (!(__atomic_fetch_or(&deferred, BIT(signal), __ATOMIC_RELAXED) & BIT(signal))) *kept = *info;
        if (signal >= FIRST_REAL_TIME) ((ucontext_t *)context)->uc_sigmask.__val[0] |= BIT(signal);
        return;
    }
    if (hand_to_main_thread(signal, info)) {
        /* No handler has run, so this thread's wait must go on. */
        if (cgc_is_marked_rewound(context)) cgc_unmark_rewound(context);
        if (!cgc_repeated_call(context)) return;
        cgc_set_mask(UINT64_MAX);
        cgc_leave_nested_handler(context);
    }
    if (has_deferred && deferred & BIT(signal) && signal >= FIRST_REAL_TIME) {
        siginfo_t earlier = *kept;
        *kept = *info, *info = earlier;
        if (kept->si_errno == END_MARK) {
            kept->si_value.sival_ptr = NULL;
            __atomic_fetch_and(&deferred, ~BIT(signal), __ATOMIC_RELAXED);
        }
    }
    originals[signal].handler(signal, info, context);
}

/* Puts `wanted` in the place of `expected`, unless another thread has just changed that. */
static bool exchange(int signal, const struct cgc_action *expected, const struct cgc_action *wanted) {
    struct cgc_action found;
    if (!cgc_set_action(signal, wanted, &found)) return false;
    if (found.handler == expected->handler && found.flags == expected->flags && found.mask == expected->mask)
        return true;
    cgc_set_action(signal, &found, NULL);
    return false;
}

static bool replace(int signal) {
    struct cgc_action current;
    if (!cgc_set_action(signal, NULL, &current) || !cgc_is_handler(&current) || current.flags & SA_RESETHAND)
        return false;
    if (current.handler == stand_in) return true;
    struct cgc_action ours = originals[signal] = current;
    ours.handler = stand_in, ours.flags |= SA_SIGINFO;
    return exchange(signal, &current, &ours);
}

/* A handler that another thread sets would oust the stand-in, and run in the middle of a collection.
 * Libraries such as libcurl set theirs for each request, so those signals are simply blocked. */
void cgc_before_setting_handler(int signal) {
    if (signal > 0 && signal <= SIGNALS && !is_main_thread())
        __atomic_fetch_or(&contested, BIT(signal), __ATOMIC_SEQ_CST);
}

/* One collection may take many turns, before and after the epoch advances. */
static uint64_t lately_contested(void) {
    static uint64_t in_this_epoch, in_the_last;
    static uint32_t epoch;
    if (epoch != cgc_heap_epoch()) epoch = cgc_heap_epoch(), in_the_last = in_this_epoch, in_this_epoch = 0;
    in_this_epoch |= __atomic_exchange_n(&contested, 0, __ATOMIC_SEQ_CST);
    return in_this_epoch | in_the_last;
}

uint64_t cgc_defer_signals(void) {
    uint64_t candidates = cgc_handled_signals() & ~FAULTS & ~deferred, signals = 0;
    if (!candidates || cgc_is_single_threaded() || !is_main_thread()) return 0;
    candidates &= ~lately_contested();
    for (; candidates; candidates &= candidates - 1)
        if (replace(__builtin_ctzl(candidates) + 1)) signals |= candidates & -candidates;
    replaced = signals;
    if (!signals) return 0;
    uint64_t blocked = 0;
    cgc_syscall4(SYS_rt_sigprocmask, SIG_BLOCK, 0, (long)&blocked, CGC_KERNEL_SET_BYTES);
    welcome = signals & ~blocked;
    accepting_process = cgc_syscall4(SYS_getpid, 0, 0, 0, 0);
    has_deferred = true;
    __atomic_fetch_or(&deferred, ACCEPTING, __ATOMIC_SEQ_CST);
    return signals;
}

uint64_t cgc_signals_being_deferred(void) {
    return has_deferred && __atomic_load_n(&deferred, __ATOMIC_RELAXED) & ACCEPTING ? replaced : 0;
}

/* The child has none of its parent's signals, and may have been forked just after a pause. */
void cgc_forget_deferred_signals(void) { deferred = 0; }

static void restore(int signal) {
    struct cgc_action current;
    if (!cgc_set_action(signal, NULL, &current) || current.handler != stand_in) return;
    struct cgc_action original = current;
    original.handler = originals[signal].handler;
    original.flags = (current.flags & ~SA_SIGINFO) | (originals[signal].flags & SA_SIGINFO);
    exchange(signal, &current, &original);
}

static void send_anew(int signal) {
    siginfo_t info = cgc_deferred_signals[signal - 1];
    long process = cgc_syscall4(SYS_getpid, 0, 0, 0, 0);
    if (signal >= FIRST_REAL_TIME) info.si_errno = END_MARK;
    cgc_syscall4(SYS_rt_tgsigqueueinfo, process, process, signal, (long)&info);
}

/* Returns the deferred signals, which it leaves blocked. All are pending again before any handler
 * can run, so one that never returns loses none of them. */
uint64_t cgc_stop_deferring(void) {
    uint64_t sent = 0, seen = __atomic_load_n(&deferred, __ATOMIC_ACQUIRE);
    do {
        uint64_t owed = seen & replaced & ~sent;
        if (owed) cgc_syscall4(SYS_rt_sigprocmask, SIG_BLOCK, (long)&owed, 0, CGC_KERNEL_SET_BYTES);
        for (sent |= owed; owed; owed &= owed - 1) send_anew(__builtin_ctzl(owed) + 1);
    } while (!__atomic_compare_exchange_n(&deferred, &seen, seen & REAL_TIME & ~ACCEPTING, false, __ATOMIC_SEQ_CST,
                                          __ATOMIC_ACQUIRE));
    return sent;
}

/* Comes when the thread has its own mask again, since handlers inherit that. */
void cgc_restore_handlers(void) {
    for (uint64_t signals = replaced & ~deferred; signals && !cgc_is_sandboxed(); signals &= signals - 1)
        restore(__builtin_ctzl(signals) + 1);
}

void cgc_hide_stand_in(int signal, struct sigaction *action) {
    if (action->sa_sigaction != stand_in) return;
    action->sa_sigaction = originals[signal].handler;
    action->sa_flags = (action->sa_flags & ~SA_SIGINFO) | (originals[signal].flags & SA_SIGINFO);
}
