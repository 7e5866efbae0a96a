// Makes each kind of memory, and counts what it made.
#define _GNU_SOURCE
#include <malloc.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#define MIB (1L << 20)
#define APART __attribute__((noinline, unused))
#define REQUIRE(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), _exit(1)))

struct node {
    struct node *next;
    void *payload;
};

enum part { UNREACHABLE, REACHABLE, FREE, OUTSIDE };
static long totals[4];

static APART void count(enum part part, long bytes) { __sync_fetch_and_add(&totals[part], bytes); }

static APART void *block(enum part part, size_t size) {
    void *made = malloc(size);
    REQUIRE(made);
    memset(made, 1, size);
    __asm__ volatile("" : : "r"(made) : "memory");
    count(part, malloc_usable_size(made) + 8);
    return made;
}

// A list of about `bytes`. With a `payload`, each node points to a block of that size.
static APART struct node *list(enum part part, long bytes, size_t size, size_t payload) {
    struct node *head = NULL;
    for (; bytes > 0; bytes -= size + payload + 16) {
        struct node *node = block(part, size);
        *node = (struct node){head, payload ? block(part, payload) : NULL};
        head = node;
    }
    return head;
}

static APART void lose_blocks(long bytes, size_t size) {
    for (; bytes > 0; bytes -= size + 16) block(UNREACHABLE, size);
}

static APART void *mapping(long bytes) {
    void *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(start != MAP_FAILED);
    count(OUTSIDE, bytes);
    return memset(start, 1, bytes);
}

static APART void wipe_stack(void) {
    char area[32768];
    memset(area, 0, sizeof area);
    __asm__ volatile("" : : "r"(area) : "memory");
}

static APART void ready(void) {
    // Yama lets only a parent debug a process, unless it says otherwise.
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    printf("%ld %ld %ld %ld\n", totals[0], totals[1], totals[2], totals[3]);
    fflush(stdout);
}

static APART void start(void *(*work)(void *), long argument) {
    pthread_t thread;
    REQUIRE(!pthread_create(&thread, NULL, work, (void *)argument));
}
