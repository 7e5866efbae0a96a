/* `growth {live|threads|mappings} N` leaks in a process with N MiB live, N threads or N mappings.
 * It prints the time of an allocation, collections included, and of one collection for each of
 * the N. Both should be the same at any N. */
#include <sys/mman.h>

#include "probe.h"

static void print_costs(double start, size_t allocations, size_t units, int collections) {
    figure("allocation_ns", (now_seconds() - start) * 1e9 / allocations);
    double seconds = 0;
    for (int i = 0; i < collections; i++) seconds += collect();
    figure("collection_us", seconds * 1e6 / collections / units);
}

/* Leaks one node for every two that it keeps, so it fits in 1.5 times N whatever the pacing. */
static void with_live_data(size_t mebibytes) {
    struct node {
        struct node *older, *any;
        char payload[232];
    };
    size_t count = mebibytes * MIB / 256;
    uint64_t seed = 1;
    double start = now_seconds();
    struct node **nodes = malloc(count * sizeof *nodes);
    for (size_t i = 0; i < count; i++) {
        nodes[i] = malloc(sizeof **nodes);
        *nodes[i] = (struct node){i ? nodes[i - 1] : NULL, i ? nodes[next_random(&seed) % i] : NULL, ""};
        leak(i % 2, sizeof **nodes);
    }
    struct node *newest = nodes[count - 1];
    free(nodes);
    print_costs(start, count + count / 2, mebibytes, 1);
    for (; newest; newest = newest->older) count--;
    require(count == 0, "live data was lost");
}

enum { THREAD_ROUNDS = 10, ROUND_ALLOCATIONS = 4000, BLOCK_BYTES = 56, MARK = 0x5a };
static pthread_barrier_t everyone;

static char *marked_block(void) { return memset(escape(malloc(BLOCK_BYTES)), MARK, BLOCK_BYTES); }

/* The barriers keep all threads alive and working together, as a scheduler alone would not. */
static void *leaking_thread(void *unused) {
    char *kept = marked_block();
    pthread_barrier_wait(&everyone);
    for (int round = 0; round < THREAD_ROUNDS; round++) {
        leak(ROUND_ALLOCATIONS, BLOCK_BYTES);
        pthread_barrier_wait(&everyone);
    }
    pthread_barrier_wait(&everyone);
    require(*(char *)escape(kept) == MARK, "live data was lost");
    return unused;
}

static void with_threads(size_t count) {
    pthread_t threads[count];
    pthread_barrier_init(&everyone, NULL, count + 1);
    for (size_t i = 0; i < count; i++) threads[i] = start_thread(leaking_thread, 0);
    double start = now_seconds();
    for (int round = 0; round <= THREAD_ROUNDS; round++) pthread_barrier_wait(&everyone);
    print_costs(start, count * THREAD_ROUNDS * ROUND_ALLOCATIONS, count, 5);
    pthread_barrier_wait(&everyone);
    for (size_t i = 0; i < count; i++) join_thread(threads[i]);
}

/* Every other mapping is an unreadable page, or the kernel would merge them. Each of the rest
 * holds the only pointer to a block. */
static void with_mappings(size_t count) {
    enum { PAGE = 4096, ALLOCATIONS = 30000000 };
    char *area = mmap(NULL, count * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(area != MAP_FAILED, "cannot map");
    for (size_t i = 0; i < count; i += 2) {
        require(!mprotect(area + i * PAGE, PAGE, PROT_READ | PROT_WRITE), "too many mappings");
        *(char **)(area + i * PAGE) = marked_block();
    }
    double start = now_seconds();
    leak(ALLOCATIONS, BLOCK_BYTES);
    print_costs(start, ALLOCATIONS, count, 5);
    for (size_t i = 0; i < count; i += 2) require(**(char **)(area + i * PAGE) == MARK, "live data was lost");
}

int main(int argc, char **argv) {
    const char *usage = "usage: growth {live|threads|mappings} N";
    require(argc == 3 && atol(argv[2]) > 0, usage);
    if (!strcmp(argv[1], "live")) with_live_data(atol(argv[2]));
    else if (!strcmp(argv[1], "threads")) with_threads(atol(argv[2]));
    else if (!strcmp(argv[1], "mappings")) with_mappings(atol(argv[2]));
    else require(0, usage);
}
