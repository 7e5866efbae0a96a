/* Stacks other than the plain one: for signals, for coroutines, and supplied by the program. */
#include "scenario.h"
#include <limits.h>
#include <ucontext.h>

enum { STACK = 256 << 10 };
/* The signal comes from raise, so the handler may allocate. */
static void (*in_handler)(void);
static void handle(int number) { (void)number, hold_on_stack(in_handler); }
static void raise_signal(void) { raise(SIGUSR1); }

/* The kernel alone knows the signal stack, and both stacks hold victims. */
static void *on_signal_stack(void *stack) {
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = STACK}, NULL) == 0);
    on_signal(SIGUSR1, handle, SA_ONSTACK);
    hold_on_stack(raise_signal);
    REQUIRE(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) == 0);
    return NULL;
}

/* The interrupted frames then lie below the stack pointer. */
static void *on_signal_stack_in_own_frame(void *unused) {
    char stack[STACK];
    return on_signal_stack(stack), unused;
}

SCENARIO(collecting_on_a_mapped_signal_stack) {
    in_handler = leak_all, on_signal_stack(map_anonymous(STACK, MAP_PRIVATE));
}
SCENARIO(collecting_on_a_heap_signal_stack) { in_handler = leak_all, on_signal_stack(malloc(STACK)); }
SCENARIO(collecting_on_a_signal_stack_in_a_frame) { in_handler = leak_all, on_signal_stack_in_own_frame(NULL); }

SCENARIO(stopped_on_a_heap_signal_stack) {
    in_handler = wait_until_finished;
    beside(spawn(on_signal_stack, malloc(STACK)), leak_all);
}
SCENARIO(stopped_on_a_signal_stack_in_a_frame) {
    in_handler = wait_until_finished;
    beside(spawn(on_signal_stack_in_own_frame, NULL), leak_all);
}

NOINLINE static void install_signal_stack(void) {
    REQUIRE(sigaltstack(&(stack_t){.ss_sp = filled(STACK, 0x5A), .ss_size = STACK}, NULL) == 0);
}
static void *keep_idle_signal_stack(void *meanwhile) {
    stack_t current;
    install_signal_stack();
    scrub_stack();
    ((void (*)(void))meanwhile)();
    /* The far end is out of reach of any signal frame. */
    REQUIRE(sigaltstack(NULL, &current) == 0 && all_bytes(current.ss_sp, STACK / 2, 0x5A));
    return NULL;
}
SCENARIO(idle_signal_stack) { keep_idle_signal_stack((void *)leak_all); }
SCENARIO(idle_signal_stack_of_another_thread) {
    beside(spawn(keep_idle_signal_stack, (void *)wait_until_finished), leak_all);
}

static void (*in_coroutine)(void);
static char *coroutine_stack;
static void coroutine(void) { hold_on_stack(in_coroutine); }

static void switch_to_coroutine(void) {
    ucontext_t caller, callee;
    getcontext(&callee);
    callee.uc_stack = (stack_t){.ss_sp = coroutine_stack, .ss_size = STACK};
    callee.uc_link = &caller;
    makecontext(&callee, coroutine, 0);
    REQUIRE(swapcontext(&caller, &callee) == 0);
}

static void *on_coroutine(void *stack) {
    coroutine_stack = stack;
    hold_on_stack(switch_to_coroutine);
    coroutine_stack = NULL;
    return NULL;
}

static void *on_coroutine_in_own_frame(void *unused) {
    char stack[STACK];
    return on_coroutine(stack), unused;
}

SCENARIO(collecting_on_a_coroutine_in_a_frame) { in_coroutine = leak_all, on_coroutine_in_own_frame(NULL); }
SCENARIO(stopped_on_a_coroutine_in_a_frame) {
    in_coroutine = wait_until_finished;
    beside(spawn(on_coroutine_in_own_frame, NULL), leak_all);
}
SCENARIO(stopped_on_a_heap_coroutine) {
    in_coroutine = wait_until_finished;
    beside(spawn(on_coroutine, malloc(STACK)), leak_all);
}

NOINLINE static pthread_t spawn_on(void *stack, size_t size, void (*meanwhile)(void)) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    REQUIRE((stack ? pthread_attr_setstack(&attributes, stack, size) : pthread_attr_setstacksize(&attributes, size)) ==
            0);
    REQUIRE(pthread_create(&thread, &attributes, hold_during, (void *)meanwhile) == 0);
    return thread;
}

SCENARIO(thread_on_a_heap_stack) { beside(spawn_on(malloc(STACK), STACK, wait_until_finished), leak_all); }

/* One mapping has the program's data below the thread's stack, and more above it. */
SCENARIO(thread_stack_inside_a_pool) {
    char *pool = map_anonymous(3 * STACK, MAP_PRIVATE);
    fill((char **)pool), fill((char **)(pool + 2 * STACK));
    beside(spawn_on(pool + STACK, STACK, wait_until_finished), leak_all);
    leak(LEAK_MIB / 4);
    verify((char **)pool), verify((char **)(pool + 2 * STACK));
}

static void leak_with_little_stack(void) {
    for (size_t i = 0; i < LEAK_MIB * MIB / 256; i++) filled(i % 2 ? VICTIM_SIZE : 448, 0xEE);
}
/* Calls through the PLT once first: lazy binding alone takes several KiB. */
SCENARIO(collecting_on_the_smallest_stack) {
    filled(1, 0), victim(0);
    join(spawn_on(NULL, PTHREAD_STACK_MIN, leak_with_little_stack));
}
SCENARIO(stopped_on_the_smallest_stack) { beside(spawn_on(NULL, PTHREAD_STACK_MIN, wait_until_finished), leak_all); }

NOINLINE static void descend(int depth) {
    char padding[1024], *volatile held = victim(depth);
    escape(padding);
    if (depth) descend(depth - 1);
    else leak_all();
    REQUIRE(intact(held, depth));
}
SCENARIO(deep_recursion) { provoke(), descend(4000); }
