/* `costs NAME` runs an ordinary pattern of allocation that glibc serves cheaply, and that an
 * allocator with size classes, caches or a collector can make dear. It prints nothing. */
#include <semaphore.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bench.h"

static void leak_mib(size_t mebibytes) {
    static const size_t sizes[] = {64, 24, 64, 288, 64, 520};
    for (size_t total = 0, i = 0; total < mebibytes * MIB; i++) {
        size_t size = sizes[i % COUNT(sizes)];
        void *block = malloc(size);
        require(block != NULL, "out of memory");
        escape(memset(block, 0xEE, size));
        total += size;
    }
}

/* A buffer for each connection, of which short requests touch the start. */
static void idle_buffers(void) {
    static char *volatile buffers[10000];
    for (size_t i = 0; i < COUNT(buffers); i++) escape(memset(buffers[i] = malloc(32 * KIB), 1, 200));
}

static sem_t replied;

static void *reply_and_wait(void *unused) {
    char *reply = NULL;
    for (size_t size = 64; size <= 32 * KIB; size += 64) {
        reply = realloc(reply, size);
        memset(reply + size - 64, 1, 64);
    }
    free(escape(reply));
    sem_post(&replied);
    for (;;) pause();
    return unused;
}

/* A thread for each connection. They run one after another, so at most 32 KiB is ever live. */
static void idle_threads(void) {
    sem_init(&replied, 0, 0);
    for (int i = 0; i < 500; i++) start_thread(reply_and_wait, 0), sem_wait(&replied);
}

/* Images or frames: a dozen buffers of 4 to 28 MiB, replaced at random and written in full. */
static void large_buffers(void) {
    static char *buffers[12];
    uint64_t seed = 1;
    for (int i = 0; i < 1500; i++) {
        size_t size = 4 * MIB + next_random(&seed) % (24 * MIB);
        char *fresh = escape(malloc(size)), **slot = &buffers[next_random(&seed) % COUNT(buffers)];
        escape(memset(fresh, i, size));
        free(*slot), *slot = fresh;
    }
}

/* A leak beside a read-only mapped database that fills most of the program's limit. The file is
 * in /var/tmp because /tmp may be memory. */
static void mapped_file_limit(void) {
    char path[] = "/var/tmp/cgc-bench-XXXXXX";
    size_t size = 1600 * MIB;
    int file = mkstemp(path);
    require(file >= 0 && !unlink(path) && !ftruncate(file, size), "cannot make the file");
    volatile char *database = mmap(NULL, size, PROT_READ, MAP_SHARED, file, 0);
    require(database != MAP_FAILED, "cannot map the file");
    for (size_t i = 0; i < size; i += 4 * KIB) (void)database[i];
    require(!setrlimit(RLIMIT_AS, &(struct rlimit){2000 * MIB, 2000 * MIB}), "cannot set the limit");
    leak_mib(256);
}

/* Arrays that grow side by side by a small step: the columns of a table that is read row by row. */
static void realloc_columns(void) {
    static char *volatile columns[64];
    for (size_t length = KIB; length <= 4 * MIB; length += KIB)
        for (size_t i = 0; i < COUNT(columns); i++) {
            columns[i] = realloc(columns[i], length);
            escape(memset(columns[i] + length - KIB, 1, KIB));
        }
}

/* A worker, forked from a master that filled a shared segment, frees and leaks without touching it. */
static void shared_segment_worker(void) {
    size_t size = 1024 * MIB;
    char *segment = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_ANONYMOUS | MAP_SHARED, -1, 0);
    require(segment != MAP_FAILED, "cannot map the segment");
    memset(segment, 1, size);
    if (fork() == 0) {
        static char *kept[200000];
        for (size_t i = 0; i < COUNT(kept); i++) kept[i] = escape(calloc(1, 60));
        for (size_t i = 0; i < COUNT(kept); i++) free(kept[i]);
        leak_mib(512);
        exit(0);
    }
    int status;
    require(wait(&status) > 0 && status == 0, "the worker failed");
}

/* A worst-case buffer is taken and freed twice, and then come sparse tables or bitmaps. */
static void sparse_calloc(void) {
    static char *volatile tables[100];
    for (int i = 0; i < 2; i++) free(escape(memset(malloc(1024 * MIB), 1, 100)));
    for (size_t i = 0; i < COUNT(tables); i++) tables[i] = calloc(1, 8 * MIB), tables[i][i] = 1;
}

/* A large input is loaded, all but one node in 400 are freed, and then other sizes leak. */
static void thinned_heap(void) {
    void **dropped = NULL, **kept = NULL;
    for (size_t i = 0; i < 1024 * MIB / 48; i++) {
        void **node = calloc(1, 40), ***list = i % 400 ? &dropped : &kept;
        *node = *list, *list = node;
    }
    for (void **next; dropped; dropped = next) next = *dropped, free(dropped);
    leak_mib(1088);
    escape(kept);
}

#define PATTERN(name) {#name, name}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*run)(void);
    } patterns[] = {
        PATTERN(idle_buffers),    PATTERN(idle_threads),          PATTERN(large_buffers), PATTERN(mapped_file_limit),
        PATTERN(realloc_columns), PATTERN(shared_segment_worker), PATTERN(sparse_calloc), PATTERN(thinned_heap),
    };
    for (size_t i = 0; argc == 2 && i < COUNT(patterns); i++)
        if (!strcmp(argv[1], patterns[i].name)) return patterns[i].run(), 0;
    require(0, "usage: costs NAME");
}
