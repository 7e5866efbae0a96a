/* Code that looks past a preloaded library: RTLD_DEEPBIND, as in PHP and Samba, `dlsym` and
 * `dlmopen`. */
#include "scenario.h"
#include <gnu/lib-names.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <stddef.h>
#include <sys/prctl.h>

#define FUNCTION(library, name, result, ...) ((result (*)(__VA_ARGS__))symbol(library, #name))

static void *symbol(void *library, const char *name) {
    void *found = dlsym(library, name);
    REQUIRE(found);
    return found;
}

static void *open_library(const char *variable, int mode) {
    void *library = dlopen(getenv(variable), mode);
    REQUIRE(library);
    return library;
}

/* A block that is ours is as long as ours are, and can grow. */
static void adopt(char *block) {
    void *own = malloc(40);
    REQUIRE(block && malloc_usable_size(block) == malloc_usable_size(own));
    block = realloc(strcpy(block, "kept"), 4000);
    REQUIRE(strcmp(block, "kept") == 0);
    free(block), free(own);
}

static void share_a_heap(int mode) {
    void *library = open_library("TEST_BOUND_LIBRARY", mode | RTLD_DEEPBIND);
    char *(*make)(void) = FUNCTION(library, make, char *, void);
    adopt(FUNCTION(library, made_by_constructor, char *, void)());
    adopt(make());
    adopt(FUNCTION(library, make_in_dependency, char *, void)());
    adopt((*(void *(**)(size_t))symbol(library, "stored_malloc"))(40));
    FUNCTION(library, take, void, char *)(malloc(40));
    FUNCTION(library, take_in_dependency, void, char *)(malloc(40));
    (*(void (**)(void *))symbol(library, "stored_free"))(malloc(40));
    REQUIRE(FUNCTION(library, call_rand, int, void)() == -1);
    /* What the library leaks is bounded too. */
    char *volatile held[VICTIMS];
    fill(held);
    for (size_t total = 0; total < LEAK_MIB * MIB; total += 40) *make() = 1;
    verify(held);
}

SCENARIO(deep_bound_at_once) { share_a_heap(RTLD_NOW); }
SCENARIO(deep_bound_lazily) { share_a_heap(RTLD_LAZY); }

SCENARIO(deep_bound_by_dlmopen) {
    void *library = dlmopen(LM_ID_BASE, getenv("TEST_BOUND_LIBRARY"), RTLD_NOW | RTLD_DEEPBIND);
    REQUIRE(library);
    adopt(FUNCTION(library, make, char *, void)());
    hold_on_stack(leak_all);
}

static void *load_and_exchange(void *barrier) {
    pthread_barrier_wait(barrier);
    adopt(FUNCTION(open_library("TEST_BOUND_LIBRARY", RTLD_LAZY | RTLD_DEEPBIND), make, char *, void)());
    return NULL;
}

static void load_in_threads(void) {
    pthread_t threads[8];
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(load_and_exchange, &barrier);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}

SCENARIO(deep_bound_by_many_threads) {
    for (int round = 0; round < 20; round++) in_child(load_in_threads);
    hold_on_stack(leak_all);
}

SCENARIO(deep_bound_with_its_own_malloc) {
    void *library = open_library("TEST_ALLOCATOR_LIBRARY", RTLD_NOW | RTLD_DEEPBIND);
    REQUIRE((size_t)(FUNCTION(library, make, char *, void)() - (char *)symbol(library, "own_heap")) < PAGE);
    hold_on_stack(leak_all);
}

/* Only a wrapper can know of the pointer that a timer holds. */
SCENARIO(deep_bound_timers) {
    void *library = open_library("TEST_BOUND_LIBRARY", RTLD_LAZY | RTLD_DEEPBIND);
    sigset_t set = block_signal(SIGRTMIN);
    timer_t timers[VICTIMS];
    EACH(i) {
        struct sigevent event = {
            .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = victim(i)};
        REQUIRE(FUNCTION(library, make_timer, int, struct sigevent *, timer_t *)(&event, &timers[i]) == 0);
    }
    leak_all();
    EACH(i) {
        siginfo_t info;
        REQUIRE(timer_settime(timers[i], 0, &(struct itimerspec){.it_value.tv_nsec = 1}, NULL) == 0);
        REQUIRE(sigwaitinfo(&set, &info) == SIGRTMIN && intact(info.si_value.sival_ptr, i));
    }
}

static void exchange(void *their_malloc, void *their_free) {
    REQUIRE(their_malloc && their_free);
    adopt(((void *(*)(size_t))their_malloc)(40));
    ((void (*)(void *))their_free)(malloc(40));
    hold_on_stack(leak_all);
}

SCENARIO(dlsym_on_libc) {
    void *libc = dlopen(LIBC_SO, RTLD_LAZY | RTLD_NOLOAD);
    exchange(dlsym(libc, "malloc"), dlsym(libc, "free"));
}

SCENARIO(dlvsym_by_default) {
    exchange(dlvsym(RTLD_DEFAULT, "malloc", "GLIBC_2.2.5"), dlvsym(RTLD_DEFAULT, "cfree", "GLIBC_2.2.5"));
}

SCENARIO(next_from_a_later_library) {
    void *(*find)(void *, const char *) =
        FUNCTION(open_library("TEST_BOUND_LIBRARY", RTLD_NOW), find, void *, void *, const char *);
    exchange(find(RTLD_NEXT, "malloc"), find(RTLD_NEXT, "free"));
}

/* The first `timer_create` makes an `int`, where today's makes a pointer. */
SCENARIO(old_symbol_versions) {
    int (*old_create)(clockid_t, struct sigevent *, int *) = dlvsym(RTLD_NEXT, "timer_create", "GLIBC_2.2.5");
    int timer[2] = {-1, -1};
    REQUIRE(old_create(CLOCK_MONOTONIC, NULL, timer) == 0 && timer[0] >= 0 && timer[1] == -1);
    hold_on_stack(leak_all);
}

SCENARIO(lookups_keep_their_meaning) {
    void *library = open_library("TEST_BOUND_LIBRARY", RTLD_NOW | RTLD_DEEPBIND);
    void *(*find)(void *, const char *) = FUNCTION(library, find, void *, void *, const char *);
    REQUIRE(find(RTLD_DEFAULT, "rand") == symbol(library, "rand"));
    REQUIRE(find(RTLD_NEXT, "rand") == rand && dlsym(RTLD_DEFAULT, "rand") == rand);
    REQUIRE(dlsym(RTLD_NEXT, "malloc") == malloc && !dlerror());
    REQUIRE(!dlopen("libmissing.so", RTLD_NOW | RTLD_DEEPBIND));
    hold_on_stack(leak_all);
    /* The first call of a wrapper must not clear the error. */
    REQUIRE(sigaltstack(NULL, &(stack_t){0}) == 0);
    REQUIRE(strstr(dlerror(), "libmissing.so") && !dlerror());
}

/* The library's run path is $ORIGIN, and the program has none. */
SCENARIO(run_path_of_the_caller) {
    void *library = open_library("TEST_BOUND_LIBRARY", RTLD_NOW);
    void *(*open_from_library)(const char *, int) = FUNCTION(library, open_here, void *, const char *, int);
    char *name = basename(getenv("TEST_ALLOCATOR_LIBRARY")), from_origin[256];
    REQUIRE(!dlopen(name, RTLD_NOW));
    REQUIRE(open_from_library(name, RTLD_NOW | RTLD_DEEPBIND));
    snprintf(from_origin, sizeof from_origin, "$ORIGIN/%s", basename(getenv("TEST_PLUGIN")));
    REQUIRE(open_from_library(from_origin, RTLD_NOW));
    hold_on_stack(leak_all);
}

static void confine_and_look_up(void) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mprotect, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    void *libc = dlopen(LIBC_SO, RTLD_LAZY | RTLD_NOLOAD);
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(filter), filter}) == 0);
    adopt(FUNCTION(libc, malloc, void *, size_t)(40));
}

/* In a child, since a process that has leaked is warned that its filter ends collections. */
SCENARIO(lookup_in_a_sandbox) {
    NEEDS(prctl(PR_GET_SECCOMP) >= 0, "seccomp");
    in_child(confine_and_look_up), hold_on_stack(leak_all);
}

static void *open_namespace(void) {
    void *library = dlmopen(LM_ID_NEWLM, getenv("TEST_BOUND_LIBRARY"), RTLD_NOW);
    REQUIRE(library);
    return library;
}

SCENARIO(pointers_in_a_namespace) {
    void *library = open_namespace();
    char *volatile *slots = FUNCTION(library, calloc, void *, size_t, size_t)(VICTIMS, sizeof *slots);
    REQUIRE(!FUNCTION(library, new_key_value, void *, void)());
    fill(slots), leak_all(), verify(slots);
}

SCENARIO(blocks_of_a_namespace) {
    void *(*their_malloc)(size_t) = FUNCTION(open_namespace(), malloc, void *, size_t);
    for (size_t size = 24; size <= 24 * MIB; size *= 1024 * 1024) {
        char *block = memset(their_malloc(size), 'n', size);
        REQUIRE(malloc_usable_size(block) - size < PAGE);
        block = realloc(block, size == 24 ? 20 : size + 1);
        REQUIRE(block && all_bytes(block, size == 24 ? 20 : size, 'n'));
        free(block), free(their_malloc(size));
    }
    hold_on_stack(leak_all);
}

static atomic_int turn;

static void *allocate_in_callback(void *unused) {
    wait_for(&turn, ++ready);
    char *volatile held[VICTIMS];
    for (int round = 0; round < 64; round++) fill(held), leak(1), verify(held);
    bump(&turn);
    return unused;
}

typedef pthread_t thread_starter(void *(*body)(void *));

SCENARIO(threads_of_a_namespace) {
    pthread_t threads[4];
    /* glibc's malloc does not hear of these threads either, so there they take turns. */
    int at_once = dlsym(RTLD_DEFAULT, "cgc_collect") ? COUNT(threads) : 1;
    void *library = open_namespace();
    thread_starter *start = symbol(library, "start_thread");
    void (*finish)(pthread_t) = symbol(library, "join_thread");
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start(allocate_in_callback);
    turn = at_once;
    wait_for(&turn, at_once + COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++) finish(threads[i]);
}
