/* Stopping a thread writes neither to a signal stack that threads share, nor beyond a small
 * coroutine's stack, and leaves no registers behind. */
#include "scenario.h"
#include <poll.h>
#include <setjmp.h>
#include <ucontext.h>

enum { WORKERS = 4, SIGNAL_STACK = 64 * 1024, PAINT = 0x5A };
static int wake[2];
static stack_t shared;
static sem_t released;

static stack_t painted_stack(size_t size) {
    return (stack_t){.ss_sp = memset(map_anonymous(size, MAP_PRIVATE), PAINT, size), .ss_size = size};
}
static void use(stack_t stack) { REQUIRE(sigaltstack(&stack, NULL) == 0); }

/* Runs `body` in a thread for each setting, and leaks once all have come to wait. */
static void leak_beside(void *(*body)(void *), void (*const settings[])(void), int count) {
    pthread_t threads[8];
    shared = painted_stack(SIGNAL_STACK);
    REQUIRE(pipe(wake) == 0 && poll(NULL, 0, 0) == 0);
    for (int i = 0; i < count; i++) threads[i] = spawn(body, (void *)settings[i]), wait_for(&ready, i + 1);
    usleep(20000), hold_on_stack(leak_all);
    REQUIRE(write(wake[1], "12345678", count) == count);
    for (int i = 0; i < count; i++) sem_post(&released);
    for (int i = 0; i < count; i++) join(threads[i]);
}
#define LEAK_BESIDE(body, ...)                          \
    do {                                                \
        void (*const settings[])(void) = {__VA_ARGS__}; \
        leak_beside(body, settings, COUNT(settings));   \
    } while (0)
static bool shared_is_untouched(void) { return all_bytes(shared.ss_sp, shared.ss_size, PAINT); }

static void none(void) {}
static void share(void) { use(shared); }
static void share_by_syscall(void) { REQUIRE(syscall(SYS_sigaltstack, &shared, NULL) == 0); }
static void own(void) { use(painted_stack(SIGNAL_STACK)); }
static void own_then_share(void) { own(), share(); }
static void share_then_own(void) { share(), own(); }
static void too_small(void) {
    stack_t stack = painted_stack(2048);
    NEEDS(sigaltstack(&stack, NULL) == 0, "signal stacks of 2 KiB");
}
/* As Go does. */
static void own_inline(void) {
    stack_t stack = painted_stack(SIGNAL_STACK);
    long number = SYS_sigaltstack;
    __asm__ volatile("syscall" : "+a"(number) : "D"(&stack), "S"(0l) : "rcx", "r11", "memory");
    REQUIRE(number == 0);
}

static void wait_for_work(void) { REQUIRE(poll(&(struct pollfd){wake[0], POLLIN, 0}, 1, -1) == 1); }
static void wait_for_release(void) { await(&released); }

static void *on_own_stack(void *setting) {
    static atomic_int turn;
    ((void (*)(void))setting)(), bump(&ready);
    return hold_on_stack(turn++ % 2 ? wait_for_work : wait_for_release), NULL;
}

/* A switch that no wrapper sees. */
static void call_on(char *top, void (*body)(void)) {
    __asm__ volatile("mov %%rsp, %%rbx; mov %0, %%rsp; call *%1; mov %%rbx, %%rsp"
                     : "+D"(top), "+S"(body)
                     :
                     : "rax", "rbx", "rcx", "rdx", "r8", "r9", "r10", "r11", "memory", "cc");
}

static void switch_to(char *top, void (*body)(void)) {
    ucontext_t scheduler, task;
    getcontext(&task);
    task.uc_stack = (stack_t){.ss_sp = top - 2048, .ss_size = 2048};
    task.uc_link = &scheduler;
    makecontext(&task, body, 0);
    REQUIRE(swapcontext(&scheduler, &task) == 0);
}

/* The stack is cut from the thread's own, so its address does not give it away. */
static void run_small(void (*enter)(char *, void (*)(void)), void (*setting)(void), void (*body)(void)) {
    struct {
        /* A stale return address above the stack would lead an unwinder back to this frame. */
        char neighbour[16384], stack[2048], above[64];
    } area __attribute__((aligned(64))) = {0};
    stack_t before, after;
    memset(area.neighbour, PAINT, sizeof area.neighbour);
    setting(), sigaltstack(NULL, &before), bump(&ready);
    enter(area.stack + sizeof area.stack, body);
    REQUIRE(all_bytes(area.neighbour, sizeof area.neighbour, PAINT));
    REQUIRE(sigaltstack(NULL, &after) == 0 && after.ss_sp == before.ss_sp && after.ss_flags == before.ss_flags &&
            after.ss_size == before.ss_size);
}
static void *in_context(void *setting) { return run_small(switch_to, setting, wait_for_work), NULL; }
static void *in_assembly(void *setting) { return run_small(call_on, setting, wait_for_work), NULL; }
static void *sharing_or_in_assembly(void *setting) {
    return setting == (void *)share ? on_own_stack(setting) : in_assembly(setting);
}

/* Varnish gives all its threads one signal stack, meant only for the crash handler. */
SCENARIO(shared_signal_stack) {
    LEAK_BESIDE(on_own_stack, share, share, share_by_syscall, own_then_share, share_then_own);
    REQUIRE(shared_is_untouched());
}
SCENARIO(small_coroutine_stack) { LEAK_BESIDE(in_context, own, own_inline); }
SCENARIO(small_stack_switched_by_hand) { LEAK_BESIDE(in_assembly, own, own_inline, share_then_own); }
SCENARIO(small_coroutine_without_a_signal_stack) { LEAK_BESIDE(in_context, none, none); }
SCENARIO(small_coroutine_with_a_tiny_signal_stack) { LEAK_BESIDE(in_context, too_small, own); }
SCENARIO(small_coroutines_sharing_a_signal_stack) { LEAK_BESIDE(in_context, share, share, share); }
SCENARIO(both_kinds_in_one_process) {
    LEAK_BESIDE(sharing_or_in_assembly, share, own_inline, share, own);
    REQUIRE(shared_is_untouched());
}

/* Neither disables the stack, which does no harm where no signal comes. */
static void own_then_unmap(void) {
    stack_t stack = painted_stack(SIGNAL_STACK);
    use(stack);
    REQUIRE(munmap(stack.ss_sp, stack.ss_size) == 0);
}
static void *free_and_reuse(void *size_) {
    size_t size = (size_t)size_;
    char *blocks[32];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = opaque(malloc(size));
    use((stack_t){.ss_sp = blocks[COUNT(blocks) / 2], .ss_size = size});
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(size, PAINT);
    bump(&ready), hold_on_stack(wait_for_work);
    for (size_t i = 0; i < COUNT(blocks); i++) REQUIRE(all_bytes(blocks[i], size, PAINT));
    return NULL;
}
SCENARIO(unmapped_signal_stack) { LEAK_BESIDE(on_own_stack, own_then_unmap, own_then_unmap); }
static void switch_then_unmap(void) {
    static __thread char stack[2048] __attribute__((aligned(64)));
    switch_to(stack + sizeof stack, none), own_then_unmap();
}
SCENARIO(small_coroutine_with_an_unmapped_signal_stack) { LEAK_BESIDE(in_context, own_then_unmap, switch_then_unmap); }
SCENARIO(freed_signal_stack) { LEAK_BESIDE(free_and_reuse, (void *)16384, (void *)SIGNAL_STACK); }

static void share_then_unmap(void) {
    share();
    REQUIRE(munmap(shared.ss_sp, shared.ss_size) == 0);
}
SCENARIO(unmapped_shared_signal_stack) { LEAK_BESIDE(on_own_stack, share, share_then_unmap); }

static void *switch_once(void *unused) { return run_small(switch_to, none, none), unused; }
SCENARIO(threads_with_coroutines_leave_no_mapping) {
    join(spawn(switch_once, NULL)), provoke();
    size_t kib = process_status("VmSize:");
    for (int i = 0; i < 200; i++) join(spawn(switch_once, NULL));
    REQUIRE(process_status("VmSize:") < kib + 8192);
}

static void *share_briefly(void *unused) { return share(), usleep(500), unused; }
static void *share_and_wait(void *unused) { return share(), bump(&ready), pause(), unused; }
static void start_sharers(void) {
    for (int round = 0; round < 100; round++) {
        pthread_t threads[WORKERS];
        for (int i = 0; i < WORKERS; i++) threads[i] = spawn(share_briefly, NULL);
        for (int i = 0; i < WORKERS; i++) join(threads[i]);
    }
}
SCENARIO(sharers_come_and_go) { shared = painted_stack(SIGNAL_STACK), share(), amid_collections(start_sharers); }

static void *share_and_switch(void *unused) { return run_small(switch_to, share, none), unused; }
static void *share_switch_and_wait(void *unused) { return share_and_switch(unused), pause(), unused; }
static void start_switching_sharers(void) {
    for (int round = 0; round < 400; round++) join(spawn(share_and_switch, NULL));
}
SCENARIO(sharers_with_coroutines_come_and_go) {
    shared = painted_stack(SIGNAL_STACK);
    spawn(share_switch_and_wait, NULL), wait_for(&ready, 1), usleep(20000);
    amid_collections(start_switching_sharers);
}

static void *return_at_once(void *unused) { return unused; }
static void *join_threads_until(void *done) {
    while (!*(atomic_int *)done) {
        pthread_t threads[32];
        for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(return_at_once, NULL);
        for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    }
    return NULL;
}
static void collect_often(void) {
    for (int round = 0; round < 150; round++) provoke(), usleep(300);
}
/* glibc lists the newest threads first, so the sharers come behind those that are being joined. */
SCENARIO(sharers_behind_threads_that_end) {
    atomic_int done = 0;
    shared = painted_stack(SIGNAL_STACK);
    for (int i = 1; i <= WORKERS; i++) spawn(share_and_wait, NULL), wait_for(&ready, i);
    pthread_t joiner = spawn(join_threads_until, &done);
    hold_on_stack(collect_often);
    done = 1;
    join(joiner);
    REQUIRE(shared_is_untouched());
}

static void *share_and_end(void *unused) { return share(), bump(&finished), unused; }
static void *detach_sharers_until(void *done) {
    for (int started = 0; !*(atomic_int *)done; wait_for(&finished, started))
        for (int i = 0; i < 32; i++, started++) REQUIRE(pthread_detach(spawn(share_and_end, NULL)) == 0);
    return NULL;
}
/* A detached thread leaves glibc's list before it ends. */
SCENARIO(detached_sharers_end) {
    atomic_int done = 0;
    shared = painted_stack(SIGNAL_STACK), share();
    pthread_t starter = spawn(detach_sharers_until, &done);
    hold_on_stack(collect_often);
    done = 1;
    join(starter);
}

static pthread_key_t keys[40];
static void find_shared(void *key) {
    stack_t stack;
    REQUIRE(sigaltstack(NULL, &stack) == 0 && stack.ss_sp == shared.ss_sp && !stack.ss_flags);
    bump(&finished);
    if (finished <= (int)COUNT(keys)) pthread_setspecific(*(pthread_key_t *)key, key);
}
static void *share_until_destroyed(void *unused) {
    for (size_t i = 0; i < COUNT(keys); i++) pthread_setspecific(keys[i], &keys[i]);
    return share(), provoke(), unused;
}
SCENARIO(destructors_keep_the_signal_stack) {
    shared = painted_stack(SIGNAL_STACK), share();
    for (size_t i = 0; i < COUNT(keys); i++) REQUIRE(pthread_key_create(&keys[i], find_shared) == 0);
    join(spawn(share_until_destroyed, NULL)), hold_on_stack(leak_all);
    REQUIRE(finished == 2 * COUNT(keys));
}

static void find_own(void) {
    stack_t stack;
    if (sigaltstack(NULL, &stack) != 0 || stack.ss_size != SIGNAL_STACK) _exit(1);
}
static void *outlive(void *first) { return own(), join(*(pthread_t *)first), hold_on_stack(leak_all), NULL; }
/* The last thread runs them after its destructors. */
SCENARIO(exit_handlers_keep_a_signal_stack) {
    static pthread_t first;
    first = pthread_self();
    atexit(find_own), spawn(outlive, &first), pthread_exit(NULL);
}

/* The kernel undoes the handler's change, and so has the lent stack again. */
static void own_in_handler(int number) { (void)number, own(); }
static void *outlive_with_coroutine(void *first) {
    return join(*(pthread_t *)first), switch_once(NULL), raise(SIGUSR1), NULL;
}
/* It must not end: as the last thread it would call `exit` again, which blocks on a newer glibc. */
static void *leak_and_stay(void *unused) {
    for (hold_on_stack(leak_all), bump(&finished);;) pause();
    return unused;
}
static void leak_in_thread(void) { spawn(leak_and_stay, NULL), wait_for(&finished, 1); }
SCENARIO(a_lent_stack_is_disabled_before_it_goes) {
    static pthread_t first;
    first = pthread_self(), on_signal(SIGUSR1, own_in_handler, 0);
    atexit(leak_in_thread), spawn(outlive_with_coroutine, &first), pthread_exit(NULL);
}

static void cancel_sharers(void) {
    for (int round = 1; round <= 10; round++) {
        pthread_t thread = spawn(share_and_wait, NULL);
        wait_for(&ready, round), provoke();
        REQUIRE(pthread_cancel(thread) == 0 && join(thread) == PTHREAD_CANCELED);
    }
}
SCENARIO(sharers_can_be_cancelled) { shared = painted_stack(SIGNAL_STACK), share(), cancel_sharers(); }

static void *own_and_wait(void *unused) { return own(), bump(&ready), pause(), unused; }
static void note_clean_up(void *unused) { (void)unused, bump(&finished); }
static void *wait_with_clean_up(void *unused) {
    pthread_cleanup_push(note_clean_up, NULL);
    own_and_wait(unused);
    pthread_cleanup_pop(0);
    return unused;
}
SCENARIO(cancelling_a_wait_that_has_moved) {
    pthread_t thread = spawn(wait_with_clean_up, NULL);
    wait_for(&ready, 1), usleep(20000), provoke(), usleep(20000);
    REQUIRE(pthread_cancel(thread) == 0 && join(thread) == PTHREAD_CANCELED && finished);
}

/* ---- Where the program's handlers run during a wait that a stop has interrupted ---- */

static _Atomic(char *) handler_frame;
static void use_much_stack(int number) {
    char bytes[32768];
    escape(memset(bytes, number, sizeof bytes)), handler_frame = __builtin_frame_address(0);
}
static void just_pause(void) { pause(); }
static void *pause_on_small_stack(void *unused) { return run_small(call_on, share, just_pause), unused; }
static void *pause_on_own_stack(void *unused) { return share(), bump(&ready), pause(), unused; }
static bool handler_ran_on_signal_stack(void *(*body)(void *), int flags) {
    shared = painted_stack(flags & SA_ONSTACK ? SIGNAL_STACK : 8192);
    /* Binds `pause` on a large stack. */
    on_signal(SIGALRM, use_much_stack, 0), ualarm(20000, 0), pause();
    on_signal(SIGUSR1, use_much_stack, flags);
    pthread_t thread = spawn(body, NULL);
    wait_for(&ready, 1), usleep(20000), provoke(), usleep(20000), provoke(), usleep(20000);
    pthread_kill(thread, SIGUSR1), join(thread);
    return (size_t)(handler_frame - (char *)shared.ss_sp) < shared.ss_size;
}
SCENARIO(handler_keeps_its_signal_stack) { REQUIRE(handler_ran_on_signal_stack(pause_on_small_stack, SA_ONSTACK)); }
SCENARIO(handler_keeps_the_ordinary_stack) { REQUIRE(!handler_ran_on_signal_stack(pause_on_own_stack, 0)); }

/* What _FORTIFY_SOURCE turns `siglongjmp` into. */
_Noreturn void __longjmp_chk(sigjmp_buf, int);
static sigjmp_buf escape_route;
static void jump_out(int number) { __longjmp_chk(escape_route, number); }
static void pause_until_a_jump(void) {
    if (sigsetjmp(escape_route, 1) == 0) bump(&ready), pause();
}
static void *pause_on_a_low_stack(void *unused) {
    static char stack[SIGNAL_STACK] __attribute__((aligned(64)));
    return own(), call_on(stack + sizeof stack, pause_until_a_jump), unused;
}
SCENARIO(handler_jumps_out_of_a_coroutines_wait) {
    on_signal(SIGUSR1, jump_out, 0);
    pthread_t thread = spawn(pause_on_a_low_stack, NULL);
    wait_for(&ready, 1), usleep(20000), provoke(), usleep(20000);
    pthread_kill(thread, SIGUSR1), join(thread);
}

/* ---- Stale registers ---- */

static const uintptr_t MARK = 0x1234ABCD5678EF01;

static bool holds_mark(const void *start, size_t size) {
    for (const volatile uintptr_t *word = opaque(start); size >= sizeof *word; word++, size -= sizeof *word)
        if (*word == MARK) return true;
    return false;
}

/* Waits with the mark in a register that the call takes, one that it keeps, and a vector register.
 */
NOINLINE static void wait_with_mark(long number) {
    struct pollfd request = {wake[0], POLLIN, 0};
    long second = number == SYS_poll ? 1 : (long)&request, third = number == SYS_poll ? -1 : 1;
    long first = number == SYS_poll ? (long)&request : wake[0];
    __asm__ volatile("movabs $0x1234ABCD5678EF01, %%r9; mov %%r9, %%r12; movq %%r9, %%xmm7;"
                     "mov %%ebx, %%eax; syscall;"
                     "xor %%r9d, %%r9d; xor %%r12d, %%r12d; pxor %%xmm7, %%xmm7"
                     :
                     : "b"(number), "D"(first), "S"(second), "d"(third)
                     : "rax", "rcx", "r9", "r11", "r12", "xmm7", "memory");
}

static long marked_call;
static void *look_for_traces(void *setting) {
    stack_t stack;
    ((void (*)(void))setting)(), bump(&ready);
    wait_with_mark(marked_call);
    REQUIRE(!holds_mark((char *)__builtin_frame_address(0) - 32768, 32768));
    REQUIRE(sigaltstack(NULL, &stack) == 0 && !holds_mark(stack.ss_sp, stack.ss_size));
    return NULL;
}
SCENARIO(no_registers_stay_after_a_restarted_call) {
    marked_call = SYS_poll;
    LEAK_BESIDE(look_for_traces, none, own);
}
SCENARIO(no_registers_stay_after_a_rewound_call) {
    marked_call = SYS_read;
    LEAK_BESIDE(look_for_traces, none, own);
}
