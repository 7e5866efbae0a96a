/* Wrappers that see to it that the stop handler has a stack: they describe each thread's signal
 * stack to the collector, and lend one to a thread that runs small coroutines without. */
#include "wrap.h"
#include <limits.h>

/* Mirrors src/world/signal_stacks.rs. */
enum { NONE = 0, UNFIT = 1, NEEDED = 2 };

/* The kernel's frame with AVX-512 registers, and the handler's own. */
enum { HANDLER_STACK_BYTES = 6144 };
enum { SMALL_COROUTINE_BYTES = 32 * 1024 };

static __thread struct {
    bool runs_small_coroutines, is_lent;
    unsigned char exit_rounds;
    /* Of the program's own signal stack. */
    uintptr_t description;
    void *lent_stack;
    /* What the program believes that it has, while the kernel has the lent stack. */
    stack_t shown;
} thread __attribute__((tls_model("initial-exec")));

static long set_stack(const stack_t *stack, stack_t *old) {
    return cgc_syscall4(SYS_sigaltstack, (long)stack, (long)old, 0, 0);
}

static uintptr_t description_of(const stack_t *stack) {
    if (stack->ss_flags & SS_DISABLE) return NONE;
    return stack->ss_size < HANDLER_STACK_BYTES ? UNFIT : ((uintptr_t)stack->ss_sp + stack->ss_size) & -16;
}

static bool is_fit(uintptr_t description) { return description != NONE && !(description & UNFIT); }

static bool may_be_stopped_in_place(uintptr_t description) {
    /* Spares most walks over the threads, and covers a last user whom the next follows at once. */
    static volatile uintptr_t last_shared_top;
    if (!is_fit(description)) return description != NONE;
    if (description == last_shared_top) return true;
    if (!cgc_is_signal_stack_shared(description)) return false;
    return last_shared_top = description, true;
}

/* The kernel is asked: it undoes a change that a handler made, and never saw one in a `vfork` child. */
static bool has_lent_stack(void) {
    stack_t current;
    return thread.lent_stack && (set_stack(NULL, &current) != 0 || current.ss_sp == thread.lent_stack);
}

/* Called from the exit key's destructor. Returns whether it wants a turn in the next round.
 *
 * On its way out, a thread blocks the signal that would stop it in place, and a detached one leaves
 * glibc's lists. So it gives up a stack that must be avoided, in the last round of destructors. One of
 * its own stays, since the last thread goes on to run the exit handlers. */
bool cgc_at_thread_exit(void) {
    bool is_last_round = ++thread.exit_rounds >= PTHREAD_DESTRUCTOR_ITERATIONS;
    if (thread.description == NONE && !thread.lent_stack) return false;
    if (!is_last_round) return true;
    cgc_look_for_unseen_filter();
    if (cgc_is_sandboxed()) return false;
    if (has_lent_stack() || may_be_stopped_in_place(thread.description)) {
        uintptr_t before = cgc_before_signal_stack_change();
        bool is_gone = set_stack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0;
        cgc_describe_signal_stack(is_gone ? NONE : before);
        if (!is_gone) return false;
    }
    if (thread.lent_stack) cgc_syscall4(SYS_munmap, (long)thread.lent_stack, CGC_SPARE_STACK_BYTES, 0, 0);
    thread.lent_stack = NULL, thread.is_lent = false;
    return false;
}

static bool lend(void) {
    if (!thread.lent_stack) {
        if (!(thread.lent_stack = (void *)cgc_map_spare_stack())) return false;
        cgc_arm_exit_key();
    }
    return thread.is_lent =
               set_stack(&(stack_t){.ss_sp = thread.lent_stack, .ss_size = CGC_SPARE_STACK_BYTES}, &thread.shown) == 0;
}

/* Ends a change, after which the kernel has the program's stack. */
static void settle_on(uintptr_t description) {
    bool is_needed = thread.runs_small_coroutines && !cgc_is_sandboxed();
    /* Described first, so that of two threads that come at once, one sees the other. Only one that
     * has seen no other may insist on the stack. */
    cgc_describe_signal_stack(description);
    if (is_needed && is_fit(description) && !cgc_is_signal_stack_shared(description))
        cgc_describe_signal_stack(description | NEEDED);
    else if (is_needed && lend()) cgc_describe_signal_stack(NONE);
    thread.description = description;
    if (description != NONE) cgc_arm_exit_key_without_allocating();
}

WRAP(int, sigaltstack, const stack_t *stack, stack_t *old) {
    uintptr_t before = stack ? cgc_before_signal_stack_change() : NONE;
    /* The two may be one structure. */
    stack_t wanted;
    if (stack && stack == old) wanted = *stack, stack = &wanted;
    int result = NEXT(sigaltstack)(stack, old);
    if (result == 0 && old && thread.is_lent && old->ss_sp == thread.lent_stack) *old = thread.shown;
    if (stack && result == 0) thread.is_lent = false, settle_on(description_of(stack));
    if (stack && result != 0) cgc_describe_signal_stack(before);
    return result;
}

/* A program that expects no more signals may release its signal stack without disabling it. */
void cgc_before_release(struct cgc_extent memory) {
    if (thread.is_lent || !is_fit(thread.description)) return;
    if (thread.description <= memory.start || thread.description > memory.end) return;
    cgc_before_signal_stack_change();
    settle_on(thread.description | UNFIT);
}

__attribute__((noinline)) static void prepare_for_small_coroutines(void) {
    stack_t current;
    thread.runs_small_coroutines = true;
    if (cgc_is_sandboxed() || set_stack(NULL, &current) != 0) return;
    cgc_before_signal_stack_change();
    settle_on(thread.description & UNFIT ? thread.description : description_of(&current));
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
