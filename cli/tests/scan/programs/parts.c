// Has known amounts of each part of a verdict, and sleeps. usage: parts SCENARIO
#include "shared.h"
#include <sys/epoll.h>

#define THREADS 3

struct node *sessions[THREADS + 1], *pins[THREADS + 1];
void *buffers[THREADS + 1];
__thread struct node *history;
static pthread_barrier_t built;

// A list of `bytes` to be freed, with a live block after every `run`, so that glibc keeps the room.
static APART struct node *doomed(struct node **pinned, long bytes, size_t size, int run) {
    struct node *head = NULL, *next;
    for (long made = 0; made * (long)(size + 16) < bytes; made++) {
        next = block(FREE, size), next->next = head, head = next;
        if (made % run == 0) next = block(REACHABLE, 24), next->next = *pinned, *pinned = next;
    }
    next = block(REACHABLE, size), next->next = *pinned, *pinned = next;
    return head;
}

static APART void free_all(struct node *head) {
    for (struct node *next; head; head = next) next = head->next, free(head);
}

static APART void lose_chains(long bytes) {
    for (int i = 0; i < 4; i++) list(UNREACHABLE, bytes / 4, 48, 300);
    struct node *first = list(UNREACHABLE, bytes / 2, 136, 0), *last = first;
    while (last->next) last = last->next;
    *(struct node *volatile *)&last->next = first;
}

static APART void build(long index) {
    lose_chains(2 * MIB), lose_blocks(MIB, 20), lose_blocks(MIB, 5000), lose_blocks(1, MIB);
    sessions[index] = list(REACHABLE, 2 * MIB, 64, 200);
    history = list(REACHABLE, MIB, 88, 0);
    buffers[index] = block(REACHABLE, MIB);
    *(void **)mapping(4 * MIB) = list(REACHABLE, MIB, 104, 0);
    struct node *large = doomed(&pins[index], 3 * MIB, 3000, 4);
    struct node *small = doomed(&pins[index], 2 * MIB, 40, 1000);
    // Fast bins come last, because freeing a large block would empty them.
    free_all(large), free_all(small);
}

static void *work(void *index) {
    struct node *volatile local = list(REACHABLE, MIB, 152, 0);
    build((long)index), wipe_stack();
    pthread_barrier_wait(&built);
    while (local) pause();
    return NULL;
}

static void mixed(void) {
    pthread_barrier_init(&built, NULL, THREADS + 1);
    for (long index = 1; index <= THREADS; index++) start(work, index);
    build(0);
    pthread_barrier_wait(&built);
}

// Fills every list of a thread's cache, and leaves nothing else free.
static void *fill_cache(void *unused) {
    static __thread void *blocks[64 * 7];
    for (int i = 0; i < 64 * 7; i++) blocks[i] = block(FREE, 24 + i / 7 * 16);
    for (int i = 0; i < 64 * 7; i++) free(blocks[i]), blocks[i] = NULL;
    wipe_stack(), count(OUTSIDE, 40960), pthread_barrier_wait(&built);
    for (;;) pause();
    return unused;
}

static void caches(void) {
    mallopt(M_ARENA_MAX, 2);
    pthread_barrier_init(&built, NULL, 33);
    for (int i = 0; i < 32; i++) start(fill_cache, 0);
    pthread_barrier_wait(&built);
}

// A little of everything, for cores that are scanned many times.
static void *build_little(void *index) {
    lose_chains(20000), lose_blocks(1, 140000), history = list(REACHABLE, 20000, 64, 200);
    struct node *large = doomed(&pins[(long)index], 30000, 3000, 2);
    struct node *small = doomed(&pins[(long)index], 10000, 40, 100);
    free_all(large), free_all(small), pthread_barrier_wait(&built);
    while (index) pause();
    return NULL;
}

static void small(void) {
    pthread_barrier_init(&built, NULL, 2);
    for (int i = 0; i < 20; i++) setenv("ID", (char[]){'a' + i, 0}, 1);
    start(build_little, 1), build_little(0);
}

static void *fill_heaps(void *unused) {
    lose_blocks(70 * MIB, 30000), history = list(REACHABLE, 70 * MIB, 20000, 0);
    pthread_barrier_wait(&built);
    for (;;) pause();
    return unused;
}

static void several_heaps(void) {
    pthread_barrier_init(&built, NULL, 2);
    start(fill_heaps, 0), pthread_barrier_wait(&built);
}

// Neither room that was given back nor pages that were never written take memory.
static void untouched(void) {
    free_all(doomed(pins, 32 * MIB, 100000, 8)), malloc_trim(0), totals[FREE] = 0;
    buffers[0] = calloc(1, 64 * MIB);
    for (long at = 0; at < 64 * MIB; at += 4096) REQUIRE(!((volatile char *)buffers[0])[at]);
    buffers[1] = (char *)calloc(1, 64 * MIB) + 32 * MIB;
    *(void **)((char *)buffers[1] + 16 * MIB) = list(REACHABLE, 8 * MIB, 500, 0);
    lose_blocks(8 * MIB, 400);
}

static void shares_the_break(void) {
    for (int i = 0; i < 4; i++) {
        lose_blocks(2 * MIB, 400);
        void **taken = memset(sbrk(2 * MIB), 1, 2 * MIB);
        count(OUTSIDE, 2 * MIB), taken[9] = list(REACHABLE, 2 * MIB, 500, 0);
    }
}

static void blocked_break(void) {
    lose_blocks(MIB, 400);
    char *above = (char *)(((uintptr_t)sbrk(0) + MIB) & -4096);
    REQUIRE(mmap(above, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == above);
    lose_blocks(8 * MIB, 400), sessions[0] = list(REACHABLE, 8 * MIB, 500, 0);
}

struct __attribute__((packed)) {
    char flag;
    void *pointer;
} packed;
uintptr_t tagged, interior;

static APART void odd_pointers(void) {
    packed.pointer = list(REACHABLE, 2 * MIB, 200, 0);
    tagged = (uintptr_t)list(REACHABLE, 2 * MIB, 200, 0) | 0xfffcUL << 48;
    interior = (uintptr_t)list(REACHABLE, 2 * MIB, 200, 0) + 199;
    struct epoll_event event = {EPOLLIN, {.ptr = list(REACHABLE, 2 * MIB, 200, 0)}};
    int ends[2];
    REQUIRE(!pipe(ends) && !epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, ends[0], &event));
    void **shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    *shared = list(REACHABLE, 2 * MIB, 200, 0);
    REQUIRE(!posix_memalign(&buffers[0], 65536, 2 * MIB));
    memset(buffers[0], 1, 2 * MIB), count(REACHABLE, 2 * MIB);
    lose_blocks(2 * MIB, 400);
}

static void in_a_register(void) {
    lose_blocks(4 * MIB, 400);
    uintptr_t hidden = ~(uintptr_t)list(REACHABLE, 4 * MIB, 200, 0);
    __asm__ volatile("" : "+r"(hidden));
    ready(), wipe_stack();
    __asm__ volatile("mov %0, %%r15; not %%r15; 1: mov $34, %%eax; syscall; jmp 1b" : : "r"(hidden) : "r15");
}

static void stale_word(void) {
    struct node *volatile forgotten = list(REACHABLE, 16 * MIB, 200, 0);
    ready();
    while (forgotten) pause();
}

// Each round's scratch block comes back as a smaller one, whose padding still points to the round before.
static void padding(void) {
    static void *volatile previous;
    for (int i = 0; i < 8000; i++) {
        void *volatile *scratch = malloc(88);
        scratch[10] = previous, free((void *)scratch);
        void *child = block(UNREACHABLE, 80), **parent = block(UNREACHABLE, 800);
        parent[0] = child, previous = parent;
    }
    // A real list may have its link last, and payloads of another size there too.
    for (int i = 0; i < 20000; i++) {
        void **node = block(REACHABLE, 88), **entry = block(REACHABLE, 24);
        node[10] = buffers[0], buffers[0] = node;
        entry[0] = buffers[1], entry[2] = block(REACHABLE, 200), buffers[1] = entry;
    }
}

// As where each lost connection has an old word that points to the one before.
static void winding(void) {
    for (int i = 0; i < 8000; i++) {
        void **connection = block(REACHABLE, 800), **cache = block(REACHABLE, 2000);
        cache[5] = buffers[0], connection[0] = cache, buffers[0] = connection;
    }
}

static void *end_at_once(void *unused) { return pthread_barrier_wait(&built), unused; }

static void unjoined(void) {
    pthread_barrier_init(&built, NULL, 2);
    for (int i = 0; i < 1500; i++) start(end_at_once, 0), pthread_barrier_wait(&built);
}

static void damaged(void) {
    lose_blocks(4 * MIB, 400);
    char *overrun = buffers[0] = block(REACHABLE, 100);
    sessions[0] = list(REACHABLE, 4 * MIB, 200, 0), lose_blocks(4 * MIB, 400);
    __asm__ volatile("" : "+r"(overrun));
    memset(overrun, 'x', MIB), totals[REACHABLE] -= MIB, totals[OUTSIDE] += MIB;
}

static void old_environment(void) {
    char value[160];
    for (int i = 0; i < 40000; i++) snprintf(value, sizeof value, "%0150d", i), setenv("ID", value, 1);
    count(UNREACHABLE, 40000 * (176 + 32));
}

static void secret(void) {
    for (int i = 0; i < 20000; i++) strcpy(block(UNREACHABLE, 100), "<b>hunter2\033[2J");
    prctl(PR_SET_NAME, "<i>\033[2J\xff");
}

int main(int argc, char **argv) {
#define SCENARIO(name) \
    { #name, name }
    static const struct {
        const char *name;
        void (*run)(void);
    } scenarios[] = {
        SCENARIO(mixed),           SCENARIO(caches),        SCENARIO(several_heaps),
        SCENARIO(untouched),       SCENARIO(blocked_break), SCENARIO(shares_the_break),
        SCENARIO(odd_pointers),    SCENARIO(in_a_register), SCENARIO(stale_word),
        SCENARIO(unjoined),        SCENARIO(damaged),       SCENARIO(secret),
        SCENARIO(old_environment), SCENARIO(small),         SCENARIO(padding),
        SCENARIO(winding),
    };
    static char output[256];
    setvbuf(stdout, output, _IOFBF, sizeof output);
    for (size_t i = 0; argc == 2 && i < sizeof scenarios / sizeof *scenarios; i++) {
        if (strcmp(argv[1], scenarios[i].name)) continue;
        scenarios[i].run(), wipe_stack(), ready();
        for (;;) pause();
    }
    return 2;
}
