/* Leaks in which each lost block holds, in bytes that the program never wrote, the address of an
 * earlier one. Were those bytes left as they are, no collection would ever find garbage. */
#include "scenario.h"

enum { MOST_PARTS = 6 };

struct leak {
    /* Of each request: the blocks that it loses, where they get a stale word, and what else it frees. */
    int parts, churn;
    size_t sizes[MOST_PARTS], offsets[MOST_PARTS];
    bool freed_by_another_thread;
};

static __thread void *volatile latest;
static void *volatile for_the_helper;
static sem_t has_work, has_freed;

static void *help(void *unused) {
    for (;; sem_post(&has_freed)) {
        await(&has_work), free(for_the_helper);
        for_the_helper = NULL;
    }
    return unused;
}

static inline void opaque_memory(void) { __asm__ volatile("" ::: "memory"); }

/* A scratch block notes the latest lost one and is freed. The next takes its place. */
NOINLINE static void lose(size_t size, size_t offset, bool by_helper) {
    char *scratch = opaque(malloc(size));
    memcpy(scratch + offset, &(void *){latest}, sizeof latest), opaque_memory();
    if (by_helper) for_the_helper = scratch, sem_post(&has_work), await(&has_freed);
    else free(scratch);
    char *lost = opaque(malloc(size));
    for (size_t at = 0; at < size; at += PAGE) lost[at] = 1;
    latest = lost;
}

static void run(const struct leak *leak, size_t total) {
    char *volatile held[VICTIMS];
    fill(held);
    if (leak->freed_by_another_thread) spawn(help, NULL);
    for (size_t lost = 0; lost < total;) {
        for (int i = 0; i < leak->parts; lost += leak->sizes[i++])
            lose(leak->sizes[i], leak->offsets[i], leak->freed_by_another_thread);
        for (int i = 0; i < leak->churn; i++) free(opaque(malloc(900)));
    }
    verify(held);
}

SCENARIO(small) { run(&(struct leak){1, 0, {100}, {64}, false}, LEAK_MIB * MIB); }
SCENARIO(amid_much_that_is_freed) { run(&(struct leak){1, 100, {2000}, {1024}, false}, LEAK_MIB * MIB); }
SCENARIO(deep_in_large_blocks) { run(&(struct leak){1, 0, {MIB}, {MIB / 2 + 8}, false}, LEAK_MIB * MIB); }
SCENARIO(through_another_thread) { run(&(struct leak){1, 0, {12000}, {8008}, true}, LEAK_MIB * MIB); }
SCENARIO(at_an_odd_offset) { run(&(struct leak){1, 0, {8200}, {4101}, false}, LEAK_MIB * MIB); }

enum { WORKERS = 8, TURN_MIB = 4 };
static sem_t turns[WORKERS];

static void *lose_in_turns(void *number) {
    for (int turn = 0; turn < 3 * LEAK_MIB / TURN_MIB / WORKERS; turn++) {
        await(&turns[(size_t)number]);
        run(&(struct leak){1, 0, {MIB / 4}, {MIB / 8}, false}, TURN_MIB * MIB);
        /* Left to itself, cgc would never mark beside a leak of gigabytes a second. */
        if (getenv("CGC_MARKING")) usleep(20000);
        sem_post(&turns[((size_t)number + 1) % WORKERS]);
    }
    return NULL;
}

/* Each has a chain of its own, and sleeps while the others work. */
SCENARIO(in_threads_that_take_turns) {
    pthread_t workers[WORKERS];
    for (size_t i = 0; i < WORKERS; i++) sem_init(&turns[i], 0, i == 0);
    for (size_t i = 0; i < WORKERS; i++) workers[i] = spawn(lose_in_turns, (void *)i);
    for (size_t i = 0; i < WORKERS; i++) join(workers[i]);
}

/* Each runs in a process of its own, whose peak counts for this one. */
SCENARIO(seeded_family) {
    for (uint64_t seed = 1; seed <= 8; seed++) {
        uint64_t random = seed;
        struct leak leak = {.parts = 1 + next_random(&random) % MOST_PARTS, .churn = next_random(&random) % 20};
        for (int i = 0; i < leak.parts; i++) {
            leak.sizes[i] = ((size_t)256 << next_random(&random) % 11) + next_random(&random) % 256;
            leak.offsets[i] = 8 + next_random(&random) % (leak.sizes[i] / 8 - 1) * 8;
        }
        pid_t child = fork();
        if (child == 0) run(&leak, LEAK_MIB * MIB), _exit(0);
        reap(child);
    }
    leak(32);
}
