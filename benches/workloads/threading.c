/* Workloads that strain per-thread caches: their number, their lifetime and what crosses them. */
#include "workloads.h"

/* Many threads: far more than there are cores, each churning a table of its own. */
static void *churning_thread(void *number) { return (void *)churn_slots(1000, 60000, (uintptr_t)number + 1); }

uint64_t many_threads(void) { return in_threads(128, churning_thread); }

/* Short threads: each lives for a few hundred allocations, and replaces blocks that a thread
 * before it left behind. */
enum { WAVES = 1000, WAVE_THREADS = 4, HEIRLOOMS = 400 };
static unsigned char *heirlooms[WAVE_THREADS][HEIRLOOMS];

static void *short_thread(void *number) {
    unsigned char **blocks = heirlooms[(uintptr_t)number];
    uintptr_t sum = 0;
    for (size_t i = 0; i < HEIRLOOMS; i++) {
        size_t size = 16 + i * 7 % 400;
        if (blocks[i]) sum += *blocks[i], release(blocks[i]);
        blocks[i] = memset(malloc(size), (int)i, size);
    }
    return (void *)sum;
}

uint64_t short_threads(void) {
    uint64_t sum = 0;
    for (int wave = 0; wave < WAVES; wave++) sum += in_threads(WAVE_THREADS, short_thread);
    return sum;
}

/* Queue: producers only allocate and consumers only free, with a bounded queue between them. */
enum { PRODUCERS = 3, BATCHES_EACH = 2000, BATCH_MESSAGES = 1000, QUEUE_BATCHES = 32 };

struct batch {
    struct batch *next;
    uint64_t *messages[BATCH_MESSAGES];
};

static struct {
    pthread_mutex_t lock;
    pthread_cond_t has_room, has_work;
    struct batch *first, **end;
    int length;
} line = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_COND_INITIALIZER, NULL, &line.first, 0};

static void produce(uint64_t *seed) {
    struct batch *batch = malloc(sizeof *batch);
    batch->next = NULL;
    for (int i = 0; i < BATCH_MESSAGES; i++) *(batch->messages[i] = malloc(16 + next_random(seed) % 200)) = i;

    pthread_mutex_lock(&line.lock);
    while (line.length == QUEUE_BATCHES) pthread_cond_wait(&line.has_room, &line.lock);
    *line.end = batch, line.end = &batch->next, line.length++;
    pthread_cond_signal(&line.has_work);
    pthread_mutex_unlock(&line.lock);
}

static uint64_t consume(void) {
    pthread_mutex_lock(&line.lock);
    while (line.length == 0) pthread_cond_wait(&line.has_work, &line.lock);
    struct batch *batch = line.first;
    line.first = batch->next, batch->next = NULL;
    if (--line.length == 0) line.end = &line.first;
    pthread_cond_signal(&line.has_room);
    pthread_mutex_unlock(&line.lock);

    uint64_t sum = 0;
    for (int i = 0; i < BATCH_MESSAGES; i++) sum += *batch->messages[i], release(batch->messages[i]);
    release(batch);
    return sum;
}

static void *queue_thread(void *number) {
    uint64_t seed = (uintptr_t)number + 1, sum = 0;
    for (int i = 0; i < BATCHES_EACH; i++) {
        if ((uintptr_t)number < PRODUCERS) produce(&seed);
        else sum += consume();
    }
    return (void *)sum;
}

uint64_t queue(void) { return in_threads(2 * PRODUCERS, queue_thread); }

/* False sharing: threads are given neighbouring blocks, free them, then write hard to blocks of
 * their own. An allocator that lets them keep one cache line is slow. */
enum { WRITERS = 2, WRITER_BLOCKS = 500000, WRITES_EACH = 200 };
static void *neighbours[WRITERS];

static void *writing_thread(void *number) {
    uintptr_t sum = 0;
    release(neighbours[(uintptr_t)number]);
    for (int block = 0; block < WRITER_BLOCKS; block++) {
        volatile uint64_t *counter = escape(malloc(sizeof *counter));
        *counter = 0;
        for (int write = 0; write < WRITES_EACH; write++) *counter += write;
        sum += *counter;
        release((void *)counter);
    }
    return (void *)sum;
}

uint64_t false_sharing(void) {
    for (int i = 0; i < WRITERS; i++) neighbours[i] = malloc(sizeof(uint64_t));
    return in_threads(WRITERS, writing_thread);
}
