/* Wrappers that see to it that the stop handler has a stack: they describe each thread's signal
 * stack to the collector, and lend one to a thread that runs small coroutines without. */
#include "wrap.h"
#include <limits.h>
#include <pthread.h>

/* Mirrors src/world/signal_stacks.rs. */
enum { NONE = 0, UNFIT = 1, NEEDED = 2 };

/* The kernel's frame with AVX-512 registers, and the handler's own. */
enum { HANDLER_STACK_BYTES = 6144 };
enum { SMALL_COROUTINE_BYTES = 32 * 1024 };

static __thread struct {
    bool runs_small_coroutines, is_lent;
    unsigned char exit_rounds;
    void *lent_stack;
    /* What the program believes that it has, while the kernel has the lent stack. */
    stack_t shown;
} thread __attribute__((tls_model("initial-exec")));

static pthread_key_t exit_key;
static bool has_exit_key;

static long set_stack(const stack_t *stack, stack_t *old) {
    return cgc_syscall4(SYS_sigaltstack, (long)stack, (long)old, 0, 0);
}

static uintptr_t description_of(const stack_t *stack) {
    if (stack->ss_flags & SS_DISABLE) return NONE;
    return stack->ss_size < HANDLER_STACK_BYTES ? UNFIT : ((uintptr_t)stack->ss_sp + stack->ss_size) & -16;
}

/* Returns whether the thread is left without a signal stack. */
static bool disable(void) {
    uintptr_t before = cgc_before_signal_stack_change();
    bool is_gone = (before == NONE && !thread.is_lent) || set_stack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0;
    cgc_describe_signal_stack(is_gone ? NONE : before);
    return is_gone;
}

/* On its way out, a thread blocks the signal that would stop it in place, and a detached one leaves
 * glibc's lists. So it gives up its signal stack first, but after the program's own destructors. */
static void at_thread_exit(void *value) {
    if (cgc_is_sandboxed()) return;
    if (thread.lent_stack && (!thread.is_lent || disable())) {
        cgc_syscall4(SYS_munmap, (long)thread.lent_stack, CGC_SPARE_STACK_BYTES, 0, 0);
        thread.lent_stack = NULL, thread.is_lent = false;
    }
    if (++thread.exit_rounds < PTHREAD_DESTRUCTOR_ITERATIONS) pthread_setspecific(exit_key, value);
    else disable();
}

static void make_exit_key(void) { has_exit_key = cgc_create_late_key(&exit_key, at_thread_exit); }

static void watch_exit(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    /* An old glibc has no keys until libpthread is loaded, and so no thread that could end alone. */
    if (cgc_is_thread_listed()) pthread_once(&once, make_exit_key);
    if (has_exit_key) pthread_setspecific(exit_key, &thread);
}

static bool lend(void) {
    if (!thread.lent_stack && !(thread.lent_stack = (void *)cgc_map_spare_stack())) return false;
    return thread.is_lent = set_stack(&(stack_t){.ss_sp = thread.lent_stack, .ss_size = CGC_SPARE_STACK_BYTES}, &thread.shown) == 0;
}

/* Ends a change, after which the kernel has the program's `stack`. */
static void settle_on(const stack_t *stack) {
    uintptr_t description = description_of(stack);
    bool is_needed = thread.runs_small_coroutines && !cgc_is_sandboxed();
    /* Described first, so that of two threads that come at once, one sees the other. */
    cgc_describe_signal_stack(is_needed && description > UNFIT ? description | NEEDED : description);
    if (is_needed && (description <= UNFIT || cgc_is_signal_stack_shared(description)) && lend())
        cgc_describe_signal_stack(NONE);
    if ((description != NONE || thread.lent_stack) && !cgc_is_sandboxed()) watch_exit();
}

WRAP(int, sigaltstack, const stack_t *stack, stack_t *old) {
    uintptr_t before = stack ? cgc_before_signal_stack_change() : NONE;
    /* The two may be one structure. */
    stack_t wanted;
    if (stack && stack == old) wanted = *stack, stack = &wanted;
    int result = NEXT(sigaltstack)(stack, old);
    if (result == 0 && old && thread.is_lent && old->ss_sp == thread.lent_stack) *old = thread.shown;
    if (stack && result == 0) thread.is_lent = false, settle_on(stack);
    if (stack && result != 0) cgc_describe_signal_stack(before);
    return result;
}

__attribute__((noinline)) static void prepare_for_small_coroutines(void) {
    stack_t current;
    thread.runs_small_coroutines = true;
    if (cgc_is_sandboxed() || set_stack(NULL, &current) != 0) return;
    cgc_before_signal_stack_change();
    settle_on(&current);
}

/* Only `makecontext` reads a context's stack, so the size may be anything. That costs little. */
static void before_switch(const ucontext_t *target) {
    if (!thread.runs_small_coroutines && target && target->uc_stack.ss_size - 1 < SMALL_COROUTINE_BYTES)
        prepare_for_small_coroutines();
}

WRAP(int, swapcontext, ucontext_t *current, const ucontext_t *target) {
    before_switch(target);
    return NEXT(swapcontext)(current, target);
}

WRAP(int, setcontext, const ucontext_t *target) {
    before_switch(target);
    return NEXT(setcontext)(target);
}
